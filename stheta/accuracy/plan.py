"""The settings of one trial, and what a trial finds."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stheta.analyses.doubts import Doubt, Kind
from stheta.measures.estimate import Estimate
from stheta.measures.extrapolation import Extrapolated
from stheta.model.sde import SDE
from stheta.schemes import theta
from stheta.schemes.step import Method
from stheta.study.settings import Study

WINDOWS = 64  # equal parts of the horizon, between which a transient is looked for
_STIFF = 8  # h times a rate, beyond which theta = 1/2 takes many steps to damp it


class Plan(NamedTuple):
    """Both lengths are powers of two, so that every step fits and all share their noise."""

    h: float  # the coarsest of three
    horizon: float
    paths: int  # from each start
    trial: int = 0  # each has noise of its own

    @property
    def steps(self) -> tuple[float, ...]:
        return self.h, self.h / 2, self.h / 4

    @property
    def work(self) -> float:
        return self.paths * sum(self.horizon / h for h in self.steps)

    def study(self, request: Study, saves: int = WINDOWS) -> Study:
        # Theta = 1/2 does not damp oscillations, and is of second order in the drift.
        is_stiff = self.h * jacobian_norms(request.sde, np.array(request.grid["x0"])).max() > _STIFF
        grid = {**request.grid, "theta": (1.0 if is_stiff else 0.5,), "h": self.steps}
        times = tuple(np.linspace(0, self.horizon, saves + 1).tolist())
        seed = int(np.random.SeedSequence([request.seed, self.trial]).generate_state(1, "u8")[0])
        return replace(
            request, grid=grid, times=times, paths=self.paths, chunk=self.paths, seed=seed
        )


class Outcome(NamedTuple):
    """For one observable."""

    limit: Extrapolated
    means: Estimate  # for each step
    burn_in: float  # as a share of the horizon
    doubts: list[Doubt]
    is_refuted: bool = False  # by a later round that has doubts itself

    def has(self, *kinds: Kind) -> bool:
        return any(doubt.kind in kinds for doubt in self.doubts)


@dataclass
class Clock:
    """It only ever cuts the work short, so a seed gives one answer where there is time."""

    deadline: float
    pace: float = 0.0  # seconds for a unit of a plan's work, in the last trial

    def allows(self, work: float, share: float = 1) -> bool:
        return self.pace * work < share * (self.deadline - time.monotonic())


@np.errstate(all="ignore")
def jacobian_norms(sde: SDE, points: np.ndarray) -> np.ndarray:
    """Bounds on the drift's rates that do not depend on the states' units; 0 where undefined."""
    sizes = np.abs(Method(sde, theta.SCHEME, 1, 1).jacobians(points))
    sizes[~np.isfinite(sizes)] = 0
    return np.abs(np.linalg.eigvals(sizes)).max(axis=1)


def power_of_two_below(x: float) -> float:
    return 2.0 ** math.floor(math.log2(x))


def study_keys(study: Study) -> dict[str, Any]:
    starts = [list(x0) if study.sde.n > 1 else x0[0] for x0 in study.grid["x0"]]
    return {
        "theta": study.grid["theta"][0],
        "h": list(study.steps),
        "x0": starts,
        "horizon": study.horizon,
        "paths": study.paths,
        "seed": study.seed,
        "save_at": {"every": study.times[1]},
    }
