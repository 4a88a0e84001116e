"""Short runs, judged as a study's are, until the step is stable and the horizon long enough."""

import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import dask
import numpy as np

from stheta.accuracy.plan import WINDOWS, Clock, Plan, jacobian_norms, power_of_two_below
from stheta.analyses.analysis import Source
from stheta.analyses.averages import averages
from stheta.analyses.doubts import FAILED_PATHS, Average, Kind
from stheta.ensemble.schema import compute_chunk
from stheta.model.sde import SDE
from stheta.study.settings import Study

CURABLE = (Kind.FAILED, Kind.UNSETTLED, Kind.CONTRADICTED, Kind.COARSE)
_GROWTH = 4  # of the horizon, and at most of the work, from one pilot to the next
_MOST_PILOTS = 30  # enough for time scales 1e18 apart
_MOST_FAILURES = 4  # pilots that lose paths; by then the step is 64 times as small
_LONG_WORK = 20  # times the larger pilot's, which then adds little if it gains nothing
_RATE_TIMES_STEP = 0.5
_STEPS = (2.0**-200, 2.0**19)


class Pilot(NamedTuple):
    plan: Plan
    study: Study
    limits: dict[str, list[Average]]  # by name, for each start

    def kinds(self, name: str) -> set[Kind]:
        return {doubt.kind for each in self.limits[name] for doubt in each.doubts}


def first_plan(request: Study) -> Plan:
    h = _step_for(jacobian_norms(request.sde, np.array(request.grid["x0"])).max(), 1 / 8)
    return Plan(h, WINDOWS * h, 1024 if request.sde.n <= 16 else 512)


def enlarged(pilot: Pilot, request: Study, clock: Clock, work_ahead: float) -> Pilot:
    """Before long work, a larger one. A small sample's tails can look heavier than they are, and
    the control variate that they allow can be a hundred times as weak."""
    h, horizon, paths, trial = pilot.plan
    plan = Plan(h, _GROWTH * horizon, 2 * paths, trial + 1)
    if work_ahead < _LONG_WORK * plan.work or not clock.allows(plan.work):
        return pilot
    larger = explore(plan, request, clock)
    lacks = (larger.kinds(name) - pilot.kinds(name) for name in pilot.limits)
    return pilot if any(kinds.intersection(CURABLE) for kinds in lacks) else larger


def explore(plan: Plan, request: Study, clock: Clock) -> Pilot:
    """The first pilot with no doubt that a setting could cure, or else the last."""
    sde, ceiling, failures = request.sde, _STEPS[1], 0
    while True:
        pilot, late = _run(plan, request, clock)
        needs = [pilot.kinds(name).intersection(CURABLE) for name in pilot.limits]
        kinds, horizon = set().union(*needs), plan.horizon
        h = _step_for(_fastest_rate(sde, late), plan.h)
        if Kind.FAILED in kinds:
            h = ceiling = plan.h / _GROWTH
            failures += 1
        elif h < plan.h / 2:
            pass  # too coarse for where the paths went, whatever the doubts say
        elif Kind.UNSETTLED in kinds:
            horizon *= _GROWTH
        elif kinds:
            h = ceiling = plan.h / 2
            horizon *= 2 if Kind.CONTRADICTED in kinds else 1
        else:
            return pilot
        h = max(min(h, ceiling, horizon / WINDOWS), _STEPS[0])
        horizon = min(horizon, _GROWTH * h * plan.horizon / plan.h)
        plan = Plan(h, horizon, plan.paths, plan.trial + 1)
        # An observable that is ready keeps most of the time for itself.
        has_time = clock.allows(plan.work, 1 if all(needs) else 1 / 4)
        if not has_time or failures == _MOST_FAILURES or plan.trial >= _MOST_PILOTS:
            return pilot


def _run(plan: Plan, request: Study, clock: Clock) -> tuple[Pilot, Sequence[np.ndarray]]:
    """Also gives each start's last states."""
    study = plan.study(request)
    compute_chunk(Plan(plan.h, plan.h, 1).study(request, 1).ensembles()[0], 0)  # compiles, untimed
    began = time.monotonic()
    tasks = [dask.delayed(partial(compute_chunk, each))(0) for each in study.ensembles()]
    chunks = dict(zip(study.cells, dask.compute(*tasks), strict=True))
    clock.pace = (time.monotonic() - began) / plan.work
    limits: dict[str, list[Average]] = {name: [] for name in study.observables}
    for average in averages(study, Source(lambda cell, name: iter([chunks[cell][name]]))):
        if average.extrapolated:
            if len(average.series) < len(plan.steps):  # a study would do without the coarsest
                average.doubts.append(FAILED_PATHS)
            limits[average.observable.name].append(average)
    late = [chunks[line[-1]]["state"][:, -1] for line in study.along("h")]
    return Pilot(plan, study, limits), late


def _step_for(rate: float, otherwise: float) -> float:
    if not 0 < rate < np.inf:
        return otherwise
    return power_of_two_below(np.clip(_RATE_TIMES_STEP / rate, *_STEPS))


def _fastest_rate(sde: SDE, late: Sequence[np.ndarray]) -> float:
    """Of the drift, at all but a twentieth of the points; or of the noise."""
    rates = [0.0]
    for points in late:
        points = points[np.isfinite(points).all(axis=1)]
        if len(points) > 1:
            few = points[: max(8, min(256, 2**22 // sde.n**3))]  # eigenvalues cost n³
            rates += [np.quantile(jacobian_norms(sde, few), 0.95), *_noise_rates(sde, points, few)]
    return max(rates)


def _noise_rates(sde: SDE, points: np.ndarray, few: np.ndarray) -> np.ndarray:
    """In crossing the law, and in changing its own size, which shows under heavy tails too.

    The slopes are taken between pairs of points, as that of a square root has no bound.
    """
    noise = sde.diffusion_at(few)
    crossing = np.median((noise**2).sum(axis=2), axis=0) / (2 * points.var(axis=0))
    rise, run = (np.diff(noise, axis=0) ** 2).sum(axis=2), np.diff(few, axis=0) ** 2
    rates = np.append(crossing, np.quantile(rise, 0.75, axis=0) / np.quantile(run, 0.75, axis=0))
    return rates[np.isfinite(rates)]
