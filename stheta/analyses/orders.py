"""This analysis gives the strong and the weak error against the step size, and their orders.

Both are paired differences from the reference on shared noise, as in Higham (2001), and allow for
the reference's own error. That is seen by running the reference's method at the two finest steps of
the grid.
"""

import math
from collections.abc import Iterator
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
from stheta.analyses.paired_errors import Comparisons, compare_with_reference
from stheta.analyses.study_observables import observables_of
from stheta.ensemble.grid import Cell, Place
from stheta.means.estimator import transient_of_series
from stheta.measures import extrapolation, tails
from stheta.measures.estimate import Estimate
from stheta.measures.extrapolation import Extrapolated
from stheta.measures.fits import MIN_POINTS
from stheta.measures.orders import Order, sampled_order
from stheta.model.sde import SDE
from stheta.model.smoothness import has_smooth_coefficients
from stheta.solver.constants import COUPLED_PATH_TOLERANCE
from stheta.study.settings import Study

ORDERS = Table(
    "orders",
    title="Strong and weak orders of convergence in h",
    columns=f"kind name {' '.join(Order._fields)} estimator",
)
WEAK_ERROR = Table(
    "weak_error",
    title="The scheme's mean less the equation's",
    columns="name estimator value low high resolved paths_needed averaged_from reason",
)
FINAL_STRONG_ERROR = Table("final_strong_error", title=None, columns="value low high resolved")

_RESOLVED_STANDARD_ERRORS = 4  # by which an error must differ from 0
_PLANNED_STANDARD_ERRORS = 6  # for `paths_needed`, so that a rerun very likely passes that test
_MAX_REFERENCE_SHARE = 0.25  # of a resolved error, that the reference's own may make up
_FEWEST_CONTRIBUTORS = 10  # batches that make up the variance, for a normal interval to hold
_UNSEEN_EVENTS = 3  # the rule of three, for a difference that seldom occurs

_FAILED = "some paths failed"
_UNDEFINED = "the observable is not finite on some paths"
_UNKNOWN_REFERENCE = "the reference's own error is unknown; use a finer or more stable reference"
_ROUNDING = "the error is at the level of rounding"
_COARSE_REFERENCE = "the reference's own error is too large; use a finer reference"
_RARE = "a few paths make up the difference; use more paths"
_NOISE = "the error is within the Monte Carlo noise; use more paths"


class _WeakError(NamedTuple):
    """This is one observable's weak error in one cell."""

    estimate: Estimate
    half_width: float  # of its 95% interval, with all allowances
    reference_allowance: float  # for what remains of the reference's own error
    reason: str  # why it is not resolved; empty if it is


def reduce(study: Study, source: EnsembleReader) -> Iterator[Rows]:
    """Yield each cell's strong and weak errors, and their orders for each method and start."""
    observables = observables_of(study)
    for cells in study.groups_by_reference():
        comparisons = compare_with_reference(study, cells, observables, source)
        for cells_by_step in study.groups_along("h", among=cells):
            yield from _strong_rows(study, cells_by_step, comparisons)
            for k, observable in enumerate(observables):
                yield from _weak_rows(study, cells_by_step, comparisons, k, observable.name)


def order_rows(sde: SDE, place: Place, order: Order, **columns: str | None) -> Rows:
    """Return an order's row, with what the equation's smoothness says of its interval."""
    if has_smooth_coefficients(sde):
        order = order.widened_to_half_integers()
    return ORDERS.rows(place, *order, **columns)


def _strong_rows(study: Study, cells: list[Cell], comparisons: Comparisons) -> Iterator[Rows]:
    """Yield the root-mean-square errors at the horizon, for several h, and their order."""
    errors = [comparisons.errors[cell] for cell in cells]
    mean_squares = Estimate.stack([each.mean_square for each in errors])
    rms = mean_squares.map(np.sqrt)
    allowances = _strong_allowances(study, comparisons, rms.value)
    has_survived = np.array([not each.paths_failed for each in errors])
    is_resolved = (
        has_survived
        & (mean_squares.value > _RESOLVED_STANDARD_ERRORS * mean_squares.standard_error)
        & (rms.value > COUPLED_PATH_TOLERANCE * comparisons.largest_state)
        & (allowances < _MAX_REFERENCE_SHARE * rms.value)
    )
    value, low, high = np.where(has_survived, rms.log_scale_interval(), np.nan)
    place = study.cell_columns(cells[0], without="h")
    steps = np.array(study.steps)
    yield FINAL_STRONG_ERROR.rows(
        {**place, "h": steps}, value, low - allowances, high + allowances, is_resolved
    )
    if len(cells) >= MIN_POINTS:
        order = sampled_order(steps, rms, allowances, is_resolved)
        yield order_rows(cells[0].sde, place, order, kind="strong", name=None, estimator="coupled")


def _strong_allowances(study: Study, comparisons: Comparisons, rms: np.ndarray) -> np.ndarray:
    """Return what the reference's own error may add to each measured strong error; NaN if unknown.

    The mean-square error of the reference's method is fitted as a h + b h². The first term is a
    martingale, which a coarser step shares or is orthogonal to, so it adds to the square of an
    error. The second may line up with that error, and so adds to the error itself.
    """
    step = study.reference_error_step
    if not step:
        return np.zeros(len(rms))
    probes = [comparisons.errors[probe] for probe in comparisons.probes]
    if not probes or any(each.paths_failed for each in probes):
        return np.full(len(rms), np.nan)
    gaps = np.array([probe.h - step for probe in comparisons.probes])
    ratios = np.array([each.mean_square.value for each in probes]) / gaps  # a + b · gap
    a, b = ratios[-1], ratios[-1] / gaps[-1]  # with one probe, either term may be the whole
    if len(probes) == 2:
        b = np.clip((ratios[0] - ratios[1]) / (gaps[0] - gaps[1]), 0, b)
        a = max(0.0, a - b * gaps[-1])
    martingale = np.fmin(a * step / (2 * rms), math.sqrt(a * step))
    return martingale + math.sqrt(b) * step


def _weak_rows(
    study: Study, cells: list[Cell], comparisons: Comparisons, k: int, name: str
) -> Iterator[Rows]:
    """Yield the weak errors of observable number k in cells that differ in h, and their order."""
    times = comparisons.times
    series = [comparisons.errors[cell].differences[:, k] for cell in cells]
    # All steps are averaged over the same times, so that their noise stays correlated.
    transients = [transient_of_series(each, times) for each in series]
    visible = [each for each in transients if each.last_visible > -math.inf]
    first = max((each.burn_in_index(times) for each in visible), default=0)
    to_equation = _reference_correction(study, comparisons, k, first)
    errors = [_weak_error(study, comparisons, cell, k, first, to_equation) for cell in cells]

    steps = np.array(study.steps)
    estimates = Estimate.stack([each.estimate for each in errors])
    is_resolved = np.array([not each.reason for each in errors])
    allowances = np.array([each.reference_allowance for each in errors])
    order = sampled_order(steps, estimates, allowances, is_resolved)
    for index, (cell, error) in enumerate(zip(cells, errors, strict=True)):
        value = error.estimate.value
        yield WEAK_ERROR.rows(
            study.cell_columns(cell),
            name=name,
            estimator="coupled",
            value=value,
            low=value - error.half_width,
            high=value + error.half_width,
            resolved=not error.reason,
            paths_needed=_paths_needed(study, errors, index, order),
            averaged_from=times[first],
            reason=error.reason,
        )
    if len(cells) >= MIN_POINTS:
        place = study.cell_columns(cells[0], without="h")
        yield order_rows(cells[0].sde, place, order, kind="weak", name=name, estimator="coupled")


def _time_average(comparisons: Comparisons, cell: Cell, k: int, first: int) -> Estimate:
    """Return a cell's paired difference in observable k, averaged from the time `first` on."""
    return comparisons.errors[cell].differences[first:, k].map(lambda m: m.mean(axis=1))


def _reference_correction(
    study: Study, comparisons: Comparisons, k: int, first: int
) -> Extrapolated | None:
    """Return the equation's mean less the reference's, or None if the probes cannot show it.

    The means of the reference's method at the probes' steps and at its own are extrapolated to 0.
    """
    any_cell = next(iter(comparisons.errors))
    zero = _time_average(comparisons, any_cell, k, first).map(np.zeros_like)
    if not study.reference_error_step:
        return Extrapolated(zero, bias=0.0, order=math.nan)
    errors = comparisons.errors
    probes = comparisons.probes
    if not probes or any(errors[p].paths_failed or not errors[p].is_defined[k] for p in probes):
        return None
    means = [_time_average(comparisons, probe, k, first) for probe in probes]
    steps = [*(probe.h for probe in probes), study.reference_error_step]
    return extrapolation.extrapolate(steps, Estimate.stack([*means, zero]))


def _weak_error(
    study: Study,
    comparisons: Comparisons,
    cell: Cell,
    k: int,
    first: int,
    to_equation: Extrapolated | None,
) -> _WeakError:
    """Return a cell's weak error in observable k, which is NaN if it cannot be estimated."""
    errors = comparisons.errors[cell]
    difference = _time_average(comparisons, cell, k, first)
    if errors.paths_failed or not errors.is_defined[k] or to_equation is None:
        reason = _UNKNOWN_REFERENCE if errors.is_defined[k] else _UNDEFINED
        missing = difference.map(lambda m: np.full_like(m, np.nan))
        return _WeakError(missing, math.nan, math.nan, _FAILED if errors.paths_failed else reason)

    estimate = difference - to_equation.estimate
    size = abs(estimate.value)
    low, high = comparisons.observable_ranges[:, k]
    rounding = COUPLED_PATH_TOLERANCE * max(abs(low), abs(high))
    batches = estimate.replicates[1:]
    is_rounding = 0 < size + estimate.standard_error < rounding
    is_noiseless = not any(study.sde.noises_of)
    is_rare = not (is_rounding or is_noiseless) and tails.variance_contributors(batches) < min(
        _FEWEST_CONTRIBUTORS, len(batches) / _FEWEST_CONTRIBUTORS
    )
    noise = estimate.half_width() + estimate.skewness_allowance()
    if is_rare:
        noise += _UNSEEN_EVENTS * (high - low) / study.paths
    reason = ""
    if is_rounding or (is_noiseless and size <= rounding):
        reason = _ROUNDING
    elif not size > _RESOLVED_STANDARD_ERRORS / 2 * noise:
        reason = _RARE if is_rare else _NOISE
    elif to_equation.bias > _MAX_REFERENCE_SHARE * size:
        reason = _COARSE_REFERENCE
    half_width = math.hypot(noise, to_equation.bias, rounding)
    return _WeakError(estimate, half_width, to_equation.bias, reason)


def _paths_needed(study: Study, errors: list[_WeakError], index: int, order: Order) -> int | None:
    """Return about how many paths would resolve a weak error; None if more paths are not the cure.

    The error's size is predicted from the nearest resolved step, at the fitted order or at order 1
    if that is more, since coarse steps often show too low an order. With no such step it is taken
    as measured, but at least as large as its standard error.
    """
    error = errors[index]
    standard_error = max(error.estimate.standard_error, error.half_width / 2)
    if error.reason not in (_NOISE, _RARE) or not 0 < standard_error < math.inf:
        return None
    resolved = [k for k, each in enumerate(errors) if not each.reason]
    size = max(abs(error.estimate.value), standard_error)
    if resolved:
        nearest = min(resolved, key=lambda k: abs(k - index))
        slope = order.slope if order.slope > 1 else 1
        step_ratio = study.steps[index] / study.steps[nearest]
        predicted = abs(errors[nearest].estimate.value) * step_ratio**slope
        size = min(predicted, abs(error.estimate.value) + error.half_width)
    paths = study.paths * max(2, (_PLANNED_STANDARD_ERRORS * standard_error / size) ** 2)
    return int(float(f"{min(paths, 1e18):.2g}"))


ANALYSIS = Analysis(
    reduce,
    tables=[ORDERS, WEAK_ERROR, FINAL_STRONG_ERROR],
    settings=("observables", "is_long_run", "seed", "chunk", *REFERENCE_SETTINGS),
    cells_to_read=cells_and_references,
    applies=lambda study: bool(study.reference_step),
    seconds_per_cell=0.02,
    rank=15,
)
