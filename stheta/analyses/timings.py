"""This analysis measures the processor time of one path, for the work-precision figure.

Timings differ from run to run, so their table is internal, and is written to no CSV file.
"""

import time
from collections.abc import Iterator

import numpy as np

from stheta.analyses.analysis import Analysis, EnsembleReader, Rows, Table
from stheta.ensemble.grid import Cell
from stheta.solver.constants import BLOCK_SIZE
from stheta.study.settings import Study

TIMINGS = Table("timings", title=None, columns="seconds")
_TIMED_VALUES = 2**19  # paths × steps × states, in one run; about a millisecond or more
_ROUNDS = 5


def reduce(study: Study, _: EnsembleReader) -> Iterator[Rows]:
    """Yield the processor time that each method takes for one path from the first start.

    The methods take turns, so that a busy spell hits all alike, and each one's least time counts.
    """
    cells = study.groups_by_reference()[0]
    seconds = [[_seconds_per_path(cell, study.horizon) for cell in cells] for _ in range(_ROUNDS)]
    for cell, least in zip(cells, np.min(seconds, axis=0), strict=True):
        yield TIMINGS.rows(study.cell_columns(cell), seconds=float(least))


def _seconds_per_path(cell: Cell, horizon: float) -> float:
    """Return one timing of a path to the horizon, with its noise and without storing it.

    A long path is timed over its first steps alone.
    """
    from stheta.solver import brownian, kernel  # Numba is slow to import

    all_steps = round(horizon / cell.h)
    path_steps = max(_TIMED_VALUES // cell.sde.n, BLOCK_SIZE)
    steps = min(all_steps, path_steps // BLOCK_SIZE)
    paths = path_steps // steps // BLOCK_SIZE * BLOCK_SIZE
    deviations = brownian.scaled_tree_deviations(cell.h, cell.h)
    start_time = time.thread_time()
    kernel.integrate(cell, cell.x0, (steps,), range(paths), seed=0, tree_deviations=deviations)
    return (time.thread_time() - start_time) / paths * all_steps / steps


ANALYSIS = Analysis(
    reduce,
    tables=[TIMINGS],
    settings=("times",),
    cells_to_read=lambda study: [],
    applies=lambda study: bool(study.reference_step) and len(study.steps) > 1,
    passes=0,
)
