"""W_p between each cell and its reference at the horizon, its slope in h, and the strong error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stheta.analyses.analysis import REFERENCE, Analysis, Rows, Source, Table, cells_and_references
from stheta.ensemble.grid import Cell
from stheta.measures import dual, fits
from stheta.measures.estimate import Estimate, Means, head, squared_length
from stheta.measures.sampled import REPEATS, Design, saturation, stands_out
from stheta.solver.constants import AGREEMENT
from stheta.study.settings import Study

RATES = Table(
    "rates", "Slopes of log W_p against log h", f"p estimator {fits.RATE_COLUMNS} saturation"
)
DISTANCES = Table(
    "distances",
    "W_p between each cell and the reference at the horizon; law: the stationary laws",
    "p estimator value low high resolved sample_size repeats paths_failed",
)
STRONG = Table("strong_error", "Root-mean-square error against the reference", "time rms low high")
MIN_REFERENCE_RATIO = 4  # steps closer to the reference's are left out of the fits
_MAX_LEARNING_PATHS = 32768


class Measured(NamedTuple):
    """An estimator in one cell, for each p."""

    estimate: Estimate
    resolved: np.ndarray
    paths: int
    saturation: float = np.nan


def reduce(study: Study, source: Source) -> Iterator[Rows]:
    times, powers = np.array(study.times), np.array(study.powers)
    for cells in study.by_reference():
        reference = _Reference(study, study.reference(cells[0]), source)
        for line in study.along("h", among=cells):
            by_step = []
            for cell in line:
                measured, error, failed = reference.compare(cell)
                by_step.append(measured)
                for name, (found, resolved, paths, _) in measured.items():
                    interval = found.interval() if name == "dual" else found.positive_interval()
                    counts = (paths, REPEATS if name in ("empirical", "floor") else 1, failed)
                    yield DISTANCES.rows(
                        study.place(cell), powers, name, *interval, resolved, *counts
                    )
                yield STRONG.rows(study.place(cell), times, *np.sqrt(error.positive_interval()))
            if len(line) >= fits.MIN_POINTS:
                yield from _rates(study, line[0], by_step)


class _Reference:
    def __init__(self, study: Study, cell: Cell, source: Source) -> None:
        self.study, self.source, self.cell = study, source, cell
        self.powers = np.array(study.powers)
        self.design = Design.within(study.paths, study.sde, 4096, 200)
        self.learning = min(study.paths // 3, _MAX_LEARNING_PATHS)
        # Late times add to what the learning paths teach, and cannot make the bound wrong.
        self.late = np.flatnonzero(np.array(study.times) >= 0.7 * study.horizon)[-3:]
        self.sample = self._late_sample(self.cell)
        final = self.sample[:, -1]
        self.floor = self.design.distances(final, final, study.powers)
        self.tolerance = (AGREEMENT * np.abs(final).max()) ** self.powers

    def _late_sample(self, cell: Cell) -> np.ndarray:
        return head(self.source.states(cell), max(self.learning, self.design.paths, 1), self.late)

    def compare(self, cell: Cell) -> tuple[dict[str, Measured], Estimate, int]:
        """The estimators, the mean-square error over time, and the paths failed in either run."""
        study, sample = self.study, self._late_sample(cell)
        domain = cell.sde.domain  # a test function of the embedded points respects an angle's wrap
        own, other = domain.embedded(sample), domain.embedded(self.sample)
        tests = dual.learn(own[: self.learning], other[: self.learning], study.powers)
        square, upper, lower = (Means(study.paths) for _ in range(3))
        seen = 0
        for x, y in zip(self.source.states(cell), self.source.states(self.cell), strict=True):
            gap = squared_length(domain.difference(x, y))
            square.add(gap)
            upper.add(gap[:, -1:] ** (self.powers / 2))
            fresh = (np.arange(seen, seen + len(x)) >= self.learning) & np.isfinite(gap[:, -1])
            gains = np.full((len(x), len(tests)), np.nan)
            if fresh.any():
                a, b = domain.embedded(x[fresh, -1]), domain.embedded(y[fresh, -1])
                gains[fresh] = np.transpose([f(a) - f(b) for f in tests])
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
            "coupling": bound(upper)._replace(saturation=saturation(own[:, -1], other[:, -1])),
            "dual": bound(lower),
            "empirical": Measured(
                empirical, stands_out(empirical, self.floor) & (failed == 0), size
            ),
            "floor": Measured(self.floor, np.zeros(len(self.powers), dtype=bool), size),
        }
        return measured, square.estimate(), failed


def _rates(study: Study, cell: Cell, by_step: list[dict[str, Measured]]) -> Iterator[Rows]:
    steps, reference_step = np.array(study.steps), study.reference(cell).h
    allowed = steps >= MIN_REFERENCE_RATIO * reference_step * (1 - 1e-9)
    for name in ("coupling", "dual", "empirical"):
        values = Estimate.stack([each[name].estimate for each in by_step])
        resolved = np.array([each[name].resolved for each in by_step]).T & allowed
        for i, p in enumerate(study.powers):
            # The claim is about small h, and the coupling is precise enough to use only those.
            fitted = np.flatnonzero(resolved[i])[-fits.MIN_POINTS :]
            if name != "coupling":
                fitted = fits.leading_run(resolved[i])
            rate, saturated = fits.Rate(), np.nan
            if len(fitted) >= fits.MIN_POINTS:
                rate = fits.sampled_rate(steps[fitted], values[i][fitted], reference_step)
                saturated = by_step[fitted[-1]]["coupling"].saturation
            yield RATES.rows(study.place(cell, without="h"), p, name, *rate, saturated)


ANALYSIS = Analysis(
    reduce,
    [RATES, DISTANCES, STRONG],
    ("powers", *REFERENCE),
    reads=cells_and_references,
    applies=lambda study: bool(study.reference_step),
    seconds_per_cell=0.1,
    rank=20,
)
