"""Moments and failures over time, and whether each cell has forgotten its start."""

from collections.abc import Iterator

import numpy as np

from stheta import notation
from stheta.analyses.analysis import REFERENCE, Analysis, Rows, Source, Table, cells_and_references
from stheta.analyses.settling import Moments, Settling, survey
from stheta.ensemble.grid import Cell
from stheta.measures.estimate import head
from stheta.measures.folds import find_fold
from stheta.measures.stationarity import UNSETTLED, Finding
from stheta.model.structure import confined_view, declared_view, plain_view, unconfined
from stheta.solver.constants import STATUS_NAMES
from stheta.study.settings import Study

STATIONARITY = Table(
    "stationarity", "Whether each cell has forgotten its start", "finding suggested_horizon detail"
)
MOMENTS = Table(
    "moments",
    "Means and variances over the paths that have not failed",
    "time component mean mean_low mean_high variance variance_low variance_high paths_ok "
    "paths_failed",
)
SQUARES = Table(
    "second_moments", "The mean of |X|^2 and its bound", "time mean_square low high resolved"
)
FAILURES = Table("failures", "How the paths ended", f"role {' '.join(STATUS_NAMES)} first_failure")
BOUNDARY = Table("boundary", "The steps that left the domain", "role steps_outside share_outside")
FOLDS = Table("folds", None, "excess point")


def reduce(study: Study, source: Source) -> Iterator[Rows]:
    some_times = np.unique(np.linspace(0, len(study.times) - 1, 8).astype(int))
    for cells in study.along("x0"):
        surveyed = survey(study, cells, plain_view(cells[0].sde), source)
        judged = surveyed
        if study.sde.domain.periods:
            judged = survey(study, cells, declared_view(cells[0].sde), source)
        judged = _without_unconfined(study, cells, judged, source)
        for cell, found, settling in zip(cells, surveyed, judged, strict=True):
            yield from _moments(study, cell, found.moments)
            yield STATIONARITY.rows(study.place(cell), *settling[1:])
            yield from _failures(study, cell, "cell", source)
        visited = np.concatenate([head(source.states(cell), 256, some_times) for cell in cells])
        if fold := find_fold(cells[0], visited.reshape(-1, study.sde.n)):
            yield FOLDS.rows(study.place(cells[0]), *fold)
    for reference in study.references:
        yield from _failures(study, reference, "reference", source)


def _moments(study: Study, cell: Cell, found: Moments) -> Iterator[Rows]:
    place, times, square = study.place(cell), np.array(study.times), found.mean_square
    ok = found.paths_ok[:, None]
    intervals = (*found.mean.interval(), *found.variance.positive_interval())
    columns = np.broadcast_arrays(times[:, None], cell.sde.state, *intervals, ok, study.paths - ok)
    yield MOMENTS.rows(place, *map(np.ravel, columns))
    yield SQUARES.rows(place, times, *square.positive_interval(), square.is_precise())


def _failures(study: Study, cell: Cell, role: str, source: Source) -> Iterator[Rows]:
    counts, first = np.zeros(len(STATUS_NAMES), dtype=int), np.nan
    for status, failed_at in zip(
        source.read(cell, "status"), source.read(cell, "failed_at"), strict=True
    ):
        counts += np.bincount(status, minlength=len(STATUS_NAMES))
        first = np.fmin(first, np.fmin.reduce(failed_at))
    yield FAILURES.rows(study.place(cell), role, *counts, first)
    if cell.sde.domain.has_edges:
        outside = sum(int(chunk.sum()) for chunk in source.read(cell, "steps_outside"))
        steps = study.paths * round(study.horizon / cell.h)
        yield BOUNDARY.rows(study.place(cell), role, outside, outside / steps)


def _without_unconfined(
    study: Study, cells: list[Cell], surveyed: list[Settling], source: Source
) -> list[Settling]:
    """A state that nothing confines never settles, so the others are then judged without it."""
    sde, judged = cells[0].sde, list(surveyed)
    loose = [sde.state[i] for i in unconfined(sde)]
    if not loose or all(each.finding not in UNSETTLED for each in surveyed):
        return judged
    rest = survey(study, cells, view, source) if (view := confined_view(sde)).states else None
    for k, found in enumerate(surveyed):
        if found.finding in UNSETTLED:
            named = Settling(found.moments, Finding.UNCONFINED, detail=notation.listed(loose))
            judged[k] = rest[k] if rest and rest[k].finding != Finding.STATIONARY else named
    return judged


_TABLES = [STATIONARITY, MOMENTS, SQUARES, FAILURES, BOUNDARY, FOLDS]
ANALYSIS = Analysis(reduce, _TABLES, REFERENCE, reads=cells_and_references, passes=2, rank=50)
