"""This analysis measures how fast each method's law converges in W_p to its invariant law.

The law at the horizon stands for the invariant law. Distances are between empirical laws of
disjoint sets of paths, so the distance from the horizon's law to itself shows the sampling noise,
which is called the floor.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stheta.analyses.analysis import Analysis, EnsembleReader, Rows, Table
from stheta.ensemble.grid import Cell
from stheta.measures import fits
from stheta.measures.estimate import Estimate, first_paths, squared_length, surviving_paths
from stheta.measures.sampled import REPEATS, SubsampleDesign, exceeds_noise_floor
from stheta.study.settings import Study, start_pairs

RATES = Table(
    "mixing_rates",
    title="Decay rates of W_p to the stationary law",
    columns="p rate low high fit_from fit_to start_gap",
)
CURVES = Table(
    "mixing",
    title="W_p from the law at each time to the law at the horizon",
    columns="p time value low high floor resolved sample_size repeats",
)
LIMITS = Table(
    "limits",
    title="W_p between the laws that two starts reach, on separate paths",
    columns="y0 p value low high floor distinct sample_size repeats",
)
_MAX_TIMES = 20
# Exact transport is far cheaper on the line than elsewhere.
_MAX_SAMPLE_ON_LINE = 500
_MAX_SAMPLE_ELSEWHERE = 64


class MixingCurves(NamedTuple):
    """This holds one cell's W_p from its law at each time to its law at the horizon."""

    times: np.ndarray
    distances: Estimate  # shaped (p, time); the last time gives the sampling floor
    final_states: np.ndarray  # the sample at the horizon, shaped (path, state)
    all_survived: bool  # every time is compared with the horizon, so one failure biases them all


def reduce(study: Study, source: EnsembleReader) -> Iterator[Rows]:
    """Yield W_p to the final law over time with its decay rate, and W_p between the starts."""
    design = SubsampleDesign.largest_for(
        study.paths, study.sde, _MAX_SAMPLE_ON_LINE, _MAX_SAMPLE_ELSEWHERE
    )
    for cells in study.groups_along("x0"):
        curves = {cell: _mixing_curves(study, cell, design, source) for cell in cells}
        for cell in cells:
            yield from _curve_and_rate_rows(study, cell, curves[cell], design)
        for first, second in start_pairs(cells):
            yield _final_law_distance_rows(study, first, second, curves, design)


def _mixing_curves(
    study: Study, cell: Cell, design: SubsampleDesign, source: EnsembleReader
) -> MixingCurves:
    """Return the empirical W_p between the cell's law at some saved times and at the horizon."""
    time_indices = _thinned_time_indices(len(study.times))
    by_time = first_paths(source.states(cell), max(design.paths, 1), time_indices).swapaxes(0, 1)
    final_states = by_time[-1]
    distances = [
        design.distances(states, final_states, study.wasserstein_exponents) for states in by_time
    ]
    return MixingCurves(
        times=np.array(study.times)[time_indices],
        distances=Estimate.stack(distances),
        final_states=final_states,
        all_survived=not any(np.any(status) for status in source.read(cell, "status")),
    )


def _thinned_time_indices(time_count: int) -> np.ndarray:
    """Return the indices of at most `_MAX_TIMES` of the saved times, including the first and last.

    All early times are kept. Later ones, at which W_p nears its sampling floor, are geometrically
    spaced.
    """
    if time_count <= _MAX_TIMES:
        return np.arange(time_count)
    half = _MAX_TIMES // 2
    later = np.geomspace(half, time_count - 1, half).round().astype(int)
    return np.union1d(np.arange(half), later)


def _negligible_distance(*cells: Cell) -> float:
    """Return a distance that is negligible beside the size of the cells' starts.

    An equation without noise has no sampling floor. There a smaller distance is rounding error, or
    the last trace of the start.
    """
    return 1e-9 * float(np.abs([cell.x0 for cell in cells]).max())


def _initial_mean_square_gap(cell: Cell, final_states: np.ndarray) -> float:
    """Return E|G(Y) - G(x0)|² over the states Y at the horizon; NaN if all paths have failed.

    Here G(x) = x - θh b(x). The theory's bound on W_p to the invariant law starts from this value.
    """
    mapped = cell.implicit_map(np.vstack([cell.x0, surviving_paths(final_states)]))
    if len(mapped) == 1:
        return np.nan
    return squared_length(mapped[1:] - mapped[0]).mean()


def _curve_and_rate_rows(
    study: Study, cell: Cell, curves: MixingCurves, design: SubsampleDesign
) -> Iterator[Rows]:
    """Yield, for each p, a cell's W_p to its final law over time, and the rate of its decay."""
    place = study.cell_columns(cell)
    start_gap = _initial_mean_square_gap(cell, curves.final_states)
    for i, p in enumerate(study.wasserstein_exponents):
        curve = curves.distances[i]
        floor = curve[-1:]
        is_above_rounding = curve.value > _negligible_distance(cell) ** min(p, 1)
        is_resolved = exceeds_noise_floor(curve, floor) & is_above_rounding & curves.all_survived
        value, low, high = curve.log_scale_interval()
        yield CURVES.rows(
            place,
            p=p,
            time=curves.times,
            value=value,
            low=low,
            high=high,
            floor=floor.value[0],
            resolved=is_resolved,
            sample_size=design.size,
            repeats=REPEATS,
        )
        # Near the horizon the distance to the horizon's law falls to 0, whatever the true rate.
        is_fitted = is_resolved & (curves.times <= study.horizon / 2)
        decay_fit = fits.decay_rate(curves.times, curve, is_fitted)
        yield RATES.rows(place, *decay_fit, p=p, start_gap=start_gap)


def _final_law_distance_rows(
    study: Study,
    first: Cell,
    second: Cell,
    curves: dict[Cell, MixingCurves],
    design: SubsampleDesign,
) -> Rows:
    """Return the rows of W_p between the laws at the horizon of two cells that differ only in x0.

    The laws count as distinct if no path failed, and W_p is clearly above sampling noise and
    rounding error.
    """
    powers = np.array(study.wasserstein_exponents)
    distance = design.distances(
        curves[first].final_states, curves[second].final_states, study.wasserstein_exponents
    )
    floor = curves[first].distances[:, -1]
    all_survived = curves[first].all_survived and curves[second].all_survived
    is_above_rounding = distance.value > _negligible_distance(first, second) ** np.minimum(
        powers, 1
    )
    value, low, high = distance.log_scale_interval()
    return LIMITS.rows(
        study.cell_columns(first),
        y0=study.cell_columns(second)["x0"],
        p=powers,
        value=value,
        low=low,
        high=high,
        floor=floor.value,
        distinct=exceeds_noise_floor(distance, floor) & all_survived & is_above_rounding,
        sample_size=design.size,
        repeats=REPEATS,
    )


ANALYSIS = Analysis(
    reduce,
    tables=[RATES, CURVES, LIMITS],
    settings=("wasserstein_exponents",),
    applies=lambda study: study.is_long_run,
    seconds_per_cell=0.12,
    passes=0,
    rank=40,
)
