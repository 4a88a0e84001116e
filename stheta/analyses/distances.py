"""This analysis estimates W_p between each cell and its reference, and the slope of W_p in h.

Here W_p = min E|X - Y|^p over all couplings, with no root taken, for the cell's state X and the
reference's state Y at the horizon. For p > 1 the p-th root is taken, and the lower bound is that of
W_1. It has four estimators:

- `coupling`: E|X - Y|^p under the synchronous coupling, which is an upper bound;
- `dual`: E f(X) - E f(Y) for a p-Hölder function f, a lower bound by Kantorovich duality;
- `empirical`: optimal transport between independent samples of X and of Y;
- `floor`: the same between two samples of Y, which shows the sampling noise in `empirical`.

The analysis also gives the strong error, (E|X - Y|²)^(1/2), at every saved time.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stheta.analyses.analysis import (
    REFERENCE_SETTINGS,
    Analysis,
    EnsembleReader,
    Rows,
    Table,
    cells_and_references,
)
from stheta.ensemble.grid import Cell
from stheta.measures import dual, fits
from stheta.measures.estimate import BatchMeans, Estimate, first_paths, squared_length
from stheta.measures.sampled import REPEATS, SubsampleDesign, exceeds_noise_floor, saturation
from stheta.solver.constants import COUPLED_PATH_TOLERANCE
from stheta.study.settings import Study

RATES = Table(
    "rates",
    title="Slopes of log W_p against log h",
    columns=f"p estimator {fits.RATE_COLUMNS} saturation",
)
DISTANCES = Table(
    "distances",
    title="W_p between each cell and the reference at the horizon; law: the stationary laws",
    columns="p estimator value low high resolved sample_size repeats paths_failed",
)
STRONG_ERROR = Table(
    "strong_error",
    title="Root-mean-square error against the reference",
    columns="time rms low high",
)
MIN_REFERENCE_RATIO = 4  # steps closer to the reference's are left out of the fits
_RESOLVED_STANDARD_ERRORS = 4  # by which a bound must exceed 0 to count as resolved
# Exact transport is far cheaper on the line than elsewhere.
_MAX_SAMPLE_ON_LINE = 4096
_MAX_SAMPLE_ELSEWHERE = 200
# The dual function is fitted to the last few saved times, if they are late in the run. Times before
# the horizon add training data, and cannot make the bound invalid.
_MAX_TRAINING_PATHS = 32768
_MAX_TRAINING_TIMES = 3
_EARLIEST_TRAINING_TIME = 0.7  # as a fraction of the horizon


class DistanceEstimate(NamedTuple):
    """This holds what one estimator of W_p gives for one cell."""

    estimate: Estimate  # shaped (p,)
    is_resolved: np.ndarray  # shaped (p,): whether it is clearly more than noise and rounding
    sample_size: int
    # For `coupling` only: the error relative to the law's width, which is 1 for unrelated paths.
    saturation: float = np.nan


class CellErrors(NamedTuple):
    """This holds the errors of one cell against its reference."""

    distances: dict[str, DistanceEstimate]  # by the name of the estimator
    mean_square: Estimate  # E|X - Y|², shaped (time,)
    paths_failed: int  # by the horizon, in the cell or in the reference


def reduce(study: Study, source: EnsembleReader) -> Iterator[Rows]:
    """Yield each cell's W_p and strong error against its reference, and the slopes of W_p in h."""
    for cells in study.groups_by_reference():
        reference = _Reference(study, study.reference(cells[0]), source)
        for cells_by_step in study.groups_along("h", among=cells):
            errors_by_step = []
            for cell in cells_by_step:
                errors = reference.errors_of(cell)
                errors_by_step.append(errors)
                yield from _error_rows(study, cell, errors)
            if len(cells_by_step) >= fits.MIN_POINTS:
                yield from _slope_rows(study, cells_by_step[0], errors_by_step)


class _Reference:
    """This wraps a fine-step reference ensemble, to compare cells on the same noise with it."""

    def __init__(self, study: Study, cell: Cell, source: EnsembleReader) -> None:
        """Read a sample of the reference `cell`, and measure the sampling floor of W_p on it."""
        self.study = study
        self.source = source
        self.cell = cell
        self.powers = np.array(study.wasserstein_exponents)
        self.dual_powers = np.minimum(self.powers, 1)
        self.design = SubsampleDesign.largest_for(
            study.paths, study.sde, _MAX_SAMPLE_ON_LINE, _MAX_SAMPLE_ELSEWHERE
        )
        self.training_paths = min(study.paths // 3, _MAX_TRAINING_PATHS)
        is_late = np.array(study.times) >= _EARLIEST_TRAINING_TIME * study.horizon
        self.late_time_indices = np.flatnonzero(is_late)[-_MAX_TRAINING_TIMES:]
        self.sample = self._late_sample(cell)
        final_states = self.sample[:, -1]
        self.sampling_floor = self.design.distances(
            final_states, final_states, study.wasserstein_exponents
        )
        # The solver's tolerance alone can explain a smaller W_p.
        self.rounding_error = COUPLED_PATH_TOLERANCE * np.abs(final_states).max()

    def _late_sample(self, cell: Cell) -> np.ndarray:
        """Return the cell's first paths at the last few saved times, shaped (path, time, state).

        There are enough paths both to fit the dual function and for the empirical W_p.
        """
        paths = max(self.training_paths, self.design.paths, 1)
        return first_paths(self.source.states(cell), paths, self.late_time_indices)

    def errors_of(self, cell: Cell) -> CellErrors:
        """Return the four estimates of W_p, and the mean-square error, against this reference."""
        sample = self._late_sample(cell)
        # A function of the embedded points is periodic in each angle, as a dual function must be.
        embedded = cell.sde.domain.embed_angles(sample)
        embedded_reference = cell.sde.domain.embed_angles(self.sample)
        dual_functions = dual.fit_test_functions(
            embedded[: self.training_paths],
            embedded_reference[: self.training_paths],
            self.dual_powers.tolist(),
        )
        squared_errors, upper, lower = self._coupled_means(cell, dual_functions)
        paths_failed = self.study.paths - int(upper.counts[0])
        all_survived = paths_failed == 0

        relative_error = saturation(embedded[:, -1], embedded_reference[:, -1])
        empirical = self.design.distances(
            sample[:, -1], self.sample[:, -1], self.study.wasserstein_exponents
        )
        coupling = self._bound(upper, self.powers, all_survived)
        rooted = coupling.estimate.map(lambda m: m ** (self.dual_powers / self.powers))
        distances = {
            "coupling": coupling._replace(estimate=rooted, saturation=relative_error),
            "dual": self._bound(lower, self.dual_powers, all_survived),
            "empirical": DistanceEstimate(
                estimate=empirical,
                is_resolved=exceeds_noise_floor(empirical, self.sampling_floor) & all_survived,
                sample_size=self.design.size,
            ),
            "floor": DistanceEstimate(
                estimate=self.sampling_floor,
                is_resolved=np.zeros(len(self.powers), dtype=bool),
                sample_size=self.design.size,
            ),
        }
        return CellErrors(distances, squared_errors.estimate(), paths_failed)

    def _coupled_means(
        self, cell: Cell, dual_functions: Sequence[Callable[[np.ndarray], np.ndarray]]
    ) -> tuple[BatchMeans, BatchMeans, BatchMeans]:
        """Return three means over the paths X of the cell and Y of the reference, on shared noise.

        They are those of |X - Y|² at each saved time, and of |X - Y|^p and f(X) - f(Y) at the
        horizon for each p, where f is the dual function for p. The last leaves out the paths that f
        was fitted to, so that it estimates a lower bound on W_p.
        """
        domain = cell.sde.domain
        squared_errors = BatchMeans(self.study.paths)
        upper = BatchMeans(self.study.paths)
        lower = BatchMeans(self.study.paths)
        first_path = 0
        for x, y in zip(self.source.states(cell), self.source.states(self.cell), strict=True):
            squared_error = squared_length(domain.difference(x, y))
            squared_errors.add(squared_error)
            upper.add(squared_error[:, -1:] ** (self.powers / 2))

            is_held_out = np.arange(first_path, first_path + len(x)) >= self.training_paths
            is_used = is_held_out & np.isfinite(squared_error[:, -1])
            differences = np.full((len(x), len(dual_functions)), np.nan)
            if is_used.any():
                final_x = domain.embed_angles(x[is_used, -1])
                final_y = domain.embed_angles(y[is_used, -1])
                by_power = [f(final_x) - f(final_y) for f in dual_functions]
                differences[is_used] = np.transpose(by_power)
            lower.add(differences)
            first_path += len(x)
        return squared_errors, upper, lower

    def _bound(self, means: BatchMeans, powers: np.ndarray, all_survived: bool) -> DistanceEstimate:
        """Return the bounds that these means over paths give, in lengths to the given powers.

        It is resolved if no path failed, and it clearly exceeds both its Monte Carlo error and what
        the solver's tolerance explains.
        """
        estimate = means.estimate()
        noise_level = np.maximum(
            _RESOLVED_STANDARD_ERRORS * estimate.standard_error, self.rounding_error**powers
        )
        is_resolved = (estimate.value > noise_level) & all_survived
        return DistanceEstimate(estimate, is_resolved, sample_size=int(means.counts[0]))


def _error_rows(study: Study, cell: Cell, errors: CellErrors) -> Iterator[Rows]:
    """Yield one cell's rows of W_p for each estimator, and of its strong error over time."""
    place = study.cell_columns(cell)
    for estimator, distance in errors.distances.items():
        if estimator == "dual":  # which can be negative, and so has no interval on a log scale
            value, low, high = distance.estimate.interval()
        else:
            value, low, high = distance.estimate.log_scale_interval()
        yield DISTANCES.rows(
            place,
            p=np.array(study.wasserstein_exponents),
            estimator=estimator,
            value=value,
            low=low,
            high=high,
            resolved=distance.is_resolved,
            sample_size=distance.sample_size,
            repeats=REPEATS if estimator in ("empirical", "floor") else 1,
            paths_failed=errors.paths_failed,
        )
    rms, low, high = np.sqrt(errors.mean_square.log_scale_interval())
    yield STRONG_ERROR.rows(place, time=np.array(study.times), rms=rms, low=low, high=high)


def _slope_rows(study: Study, cell: Cell, errors_by_step: list[CellErrors]) -> Iterator[Rows]:
    """Yield the least-squares slope of log W_p against log h, for each estimator and each p.

    `errors_by_step` is for the cell's scheme, theta and start, from the coarsest step to the
    finest. The slope is NaN if too few steps are resolved.
    """
    steps = np.array(study.steps)
    reference_step = study.reference_error_step
    is_far_from_reference = steps >= MIN_REFERENCE_RATIO * reference_step * (1 - 1e-9)
    place = study.cell_columns(cell, without="h")
    for estimator in ("coupling", "dual", "empirical"):
        by_step = [errors.distances[estimator] for errors in errors_by_step]
        values = Estimate.stack([distance.estimate for distance in by_step])  # (p, step)
        is_resolved = np.array([distance.is_resolved for distance in by_step]).T
        is_usable = is_resolved & is_far_from_reference
        for i, p in enumerate(study.wasserstein_exponents):
            if estimator == "coupling":
                # The claim is about small h, and only this estimator is precise enough there.
                fitted = np.flatnonzero(is_usable[i])[-fits.MIN_POINTS :]
            else:
                fitted = fits.first_true_run(is_usable[i])
            rate = fits.Rate()
            finest_saturation = np.nan
            if len(fitted) >= fits.MIN_POINTS:
                rate = fits.sampled_rate(steps[fitted], values[i][fitted], reference_step)
                finest_saturation = errors_by_step[fitted[-1]].distances["coupling"].saturation
            yield RATES.rows(place, *rate, p=p, estimator=estimator, saturation=finest_saturation)


ANALYSIS = Analysis(
    reduce,
    tables=[RATES, DISTANCES, STRONG_ERROR],
    settings=("wasserstein_exponents", *REFERENCE_SETTINGS),
    cells_to_read=cells_and_references,
    applies=lambda study: bool(study.reference_step),
    seconds_per_cell=0.1,
    rank=20,
)
