"""W_p between each cell and its reference at the horizon, its slope in h, and the strong error."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stheta import notation
from stheta.ensemble.settings import Ensemble
from stheta.measures import dual, fits
from stheta.measures.estimate import Estimate, Means, head, squared_length
from stheta.measures.sampled import REPEATS, Design, saturation, stands_out
from stheta.solver.limits import AGREEMENT
from stheta.stages.reductions.common import Row, Source, Tables, rate_columns, with_limits
from stheta.study.settings import Point, Study, coordinates

MIN_REFERENCE_RATIO = 4  # steps closer to the reference's are left out of the fits
_MAX_LEARNING_PATHS = 32768


class Measured(NamedTuple):
    """An estimator in one cell, for each p."""

    estimate: Estimate
    resolved: np.ndarray
    paths: int
    saturation: float = np.nan


def reduce(study: Study, source: Source) -> Tables:
    tables: Tables = defaultdict(list)
    for x0 in study.starts:
        reference = _Reference(study, x0, source)
        for theta in study.thetas:
            by_step = []
            for h in study.steps:
                cell = study.cell(theta, h, x0)
                measured, error, failed = reference.compare(cell)
                by_step.append(measured)
                tables["distances"] += _distance_rows(study, cell, measured, failed)
                limits = [np.sqrt(column) for column in error.positive_limits()]
                tables["strong_error"] += [
                    {**coordinates(cell), "time": time, **with_limits("rms", limits, k)}
                    for k, time in enumerate(study.times)
                ]
            if len(study.steps) >= fits.MIN_POINTS:
                tables["rates"] += _rate_rows(study, theta, x0, by_step)
    return tables


class _Reference:
    def __init__(self, study: Study, x0: Point, source: Source) -> None:
        self.study, self.source, self.ensemble = study, source, study.reference(x0)
        self.powers = np.array(study.powers)
        self.design = Design.within(study.paths, 4096 if study.sde.n == 1 else 200)
        self.learning = min(study.paths // 3, _MAX_LEARNING_PATHS)
        # Late times add to what the learning paths teach, and cannot make the bound wrong.
        self.late = np.flatnonzero(np.array(study.times) >= 0.7 * study.horizon)[-3:]
        self.sample = self._late_sample(self.ensemble)
        final = self.sample[:, -1]
        self.floor = self.design.distances(final, final, study.powers)
        self.tolerance = (AGREEMENT * np.abs(final).max()) ** self.powers

    def _late_sample(self, ensemble: Ensemble) -> np.ndarray:
        return head(
            self.source.states(ensemble), max(self.learning, self.design.paths, 1), self.late
        )

    def compare(self, cell: Ensemble) -> tuple[dict[str, Measured], Estimate, int]:
        """The estimators, the mean-square error over time, and the paths failed in either run."""
        study, sample = self.study, self._late_sample(cell)
        tests = dual.learn(sample[: self.learning], self.sample[: self.learning], study.powers)
        square, upper, lower = (Means(study.paths) for _ in range(3))
        seen = 0
        for x, y in zip(self.source.states(cell), self.source.states(self.ensemble), strict=True):
            gap = squared_length(x - y)
            square.add(gap)
            upper.add(gap[:, -1:] ** (self.powers / 2))
            fresh = (np.arange(seen, seen + len(x)) >= self.learning) & np.isfinite(gap[:, -1])
            gains = np.full((len(x), len(tests)), np.nan)
            if fresh.any():
                gains[fresh] = np.transpose([f(x[fresh, -1]) - f(y[fresh, -1]) for f in tests])
            lower.add(gains)
            seen += len(x)
        failed = study.paths - int(upper.counts[0])

        def bound(means: Means) -> Measured:
            estimate = means.estimate()
            clear = estimate.value > np.maximum(4 * estimate.error, self.tolerance)
            return Measured(estimate, clear & (failed == 0), int(means.counts[0]))

        empirical = self.design.distances(sample[:, -1], self.sample[:, -1], study.powers)
        size = self.design.size
        measured = {
            "coupling": bound(upper)._replace(
                saturation=saturation(sample[:, -1], self.sample[:, -1])
            ),
            "dual": bound(lower),
            "empirical": Measured(
                empirical, stands_out(empirical, self.floor) & (failed == 0), size
            ),
            "floor": Measured(self.floor, np.zeros(len(self.powers), dtype=bool), size),
        }
        return measured, square.estimate(), failed


def _distance_rows(
    study: Study, cell: Ensemble, measured: dict[str, Measured], failed: int
) -> list[Row]:
    rows = []
    for name, (estimate, resolved, paths, _) in measured.items():
        limits = estimate.limits() if name == "dual" else estimate.positive_limits()
        rows += [
            {
                **coordinates(cell),
                "p": p,
                "estimator": name,
                **with_limits("value", limits, i),
                "resolved": resolved[i],
                "sample_size": paths,
                "repeats": REPEATS if name in ("empirical", "floor") else 1,
                "paths_failed": failed,
            }
            for i, p in enumerate(study.powers)
        ]
    return rows


def _rate_rows(
    study: Study, theta: float, x0: Point, by_step: list[dict[str, Measured]]
) -> list[Row]:
    steps, reference_step = np.array(study.steps), study.reference(x0).h
    allowed = steps >= MIN_REFERENCE_RATIO * reference_step * (1 - 1e-9)
    rows = []
    for name in ("coupling", "dual", "empirical"):
        values = Estimate.stack([cell[name].estimate for cell in by_step])
        resolved = np.array([cell[name].resolved for cell in by_step]).T & allowed
        for i, p in enumerate(study.powers):
            # The claim is about small h, and the coupling is precise enough to use only those.
            fitted = np.flatnonzero(resolved[i])[-fits.MIN_POINTS :]
            if name != "coupling":
                fitted = fits.leading_run(resolved[i])
            slope, bias, saturated = fits.NO_SLOPE, np.nan, np.nan
            if len(fitted) >= fits.MIN_POINTS:
                slope = fits.log_slope(np.log(steps[fitted]), values[i][fitted])
                bias = fits.reference_bias(steps[fitted], slope.value, reference_step)
                saturated = by_step[fitted[-1]]["coupling"].saturation
            widened = fits.Slope(slope.value, slope.low - bias, slope.high)
            place = {"theta": theta, "x0": notation.point(x0), "p": p, "estimator": name}
            rows.append(
                {**place, **rate_columns(widened, steps[fitted], bias), "saturation": saturated}
            )
    return rows
