"""W_p from the law at each time to the stationary law, for which the horizon's stands."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stheta.analyses.analysis import Analysis, Rows, Source, Table
from stheta.ensemble.grid import Cell
from stheta.measures import fits
from stheta.measures.estimate import Estimate, alive, head, squared_length
from stheta.measures.sampled import REPEATS, Design, stands_out
from stheta.study.settings import Study, start_pairs

RATES = Table(
    "mixing_rates",
    "Decay rates of W_p to the stationary law",
    "p rate low high fit_from fit_to start_gap",
)
CURVES = Table(
    "mixing",
    "W_p from the law at each time to the law at the horizon",
    "p time value low high floor resolved sample_size repeats",
)
LIMITS = Table(
    "limits",
    "W_p between the laws that two starts reach, on separate paths",
    "y0 p value low high floor distinct sample_size repeats",
)
_MAX_TIMES = 20


class Sampled(NamedTuple):
    final: np.ndarray
    curves: Estimate  # (p, time); the last time gives the floor
    is_whole: bool  # every time is compared with the horizon, so one failure spoils them all


def reduce(study: Study, source: Source) -> Iterator[Rows]:
    design = Design.within(study.paths, study.sde, 500, 64)
    chosen, powers = _chosen_times(len(study.times)), np.array(study.powers)

    def sampled(cell: Cell) -> Sampled:
        sample = head(source.states(cell), max(design.paths, 1), chosen).swapaxes(0, 1)
        curves = Estimate.stack([design.distances(at, sample[-1], study.powers) for at in sample])
        return Sampled(sample[-1], curves, not any(map(np.any, source.read(cell, "status"))))

    for cells in study.along("x0"):
        found = {cell: sampled(cell) for cell in cells}
        for cell in cells:
            yield from _curves(study, cell, np.array(study.times)[chosen], found[cell], design)
        for first, second in start_pairs(cells):
            a, b = found[first], found[second]
            distance, floor = design.distances(a.final, b.final, study.powers), a.curves[:, -1]
            distinct = stands_out(distance, floor) & (a.is_whole and b.is_whole)
            distinct &= distance.value > _tiny(first, second) ** powers
            measured = (*distance.positive_interval(), floor.value, distinct, design.size, REPEATS)
            yield LIMITS.rows(study.place(first), study.place(second)["x0"], powers, *measured)


def _tiny(*cells: Cell) -> float:
    """A distance that rounding, or a start all but forgotten, explains where there is no noise."""
    return 1e-9 * float(np.abs([cell.x0 for cell in cells]).max())


def _chosen_times(count: int) -> np.ndarray:
    """All the saved times, or a choice that thins out as the distance nears its floor."""
    if count <= _MAX_TIMES:
        return np.arange(count)
    thinning = np.geomspace(_MAX_TIMES // 2, count - 1, _MAX_TIMES // 2).round().astype(int)
    return np.union1d(np.arange(_MAX_TIMES // 2), thinning)


def _curves(
    study: Study, cell: Cell, times: np.ndarray, found: Sampled, design: Design
) -> Iterator[Rows]:
    mapped = cell.implicit_map(np.vstack([cell.x0, alive(found.final)]))
    start_gap = squared_length(mapped[1:] - mapped[0]).mean() if len(mapped) > 1 else np.nan
    for i, p in enumerate(study.powers):
        curve, floor = found.curves[i], found.curves[i][-1:]
        resolved = stands_out(curve, floor) & (curve.value > _tiny(cell) ** p) & found.is_whole
        measured = (*curve.positive_interval(), floor.value[0], resolved, design.size, REPEATS)
        yield CURVES.rows(study.place(cell), p, times, *measured)
        # Near the horizon the distance to its law falls to 0, whatever the true rate.
        rate = fits.decay_rate(times, curve, resolved & (times <= study.horizon / 2))
        yield RATES.rows(study.place(cell), p, *rate, start_gap)


ANALYSIS = Analysis(
    reduce, [RATES, CURVES, LIMITS], ("powers",), seconds_per_cell=0.12, passes=0, rank=40
)
