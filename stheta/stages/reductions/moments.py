"""Moments and failures over time, and whether each cell has forgotten its start."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from stheta import notation
from stheta.ensemble.settings import Ensemble
from stheta.measures.estimate import head
from stheta.measures.folds import find_fold
from stheta.measures.stationarity import Finding
from stheta.model.structure import confined_view, plain_view, unconfined
from stheta.solver.limits import STATUS_NAMES
from stheta.stages.reductions.common import Row, Source, Tables, with_limits
from stheta.stages.reductions.settling import Moments, Settling, survey
from stheta.study.settings import Study, coordinates


def reduce(study: Study, source: Source) -> Tables:
    tables: Tables = defaultdict(list)
    for theta, h in product(study.thetas, study.steps):
        cells = [study.cell(theta, h, x0) for x0 in study.starts]
        surveyed = survey(study, cells, plain_view(study.sde), source)
        for cell, found in zip(cells, (each.moments for each in surveyed), strict=True):
            tables["moments"] += _moment_rows(cell, found)
            limits, precise = found.mean_square.positive_limits(), found.mean_square.is_precise()
            tables["second_moments"] += [
                {
                    **coordinates(cell),
                    "time": time,
                    **with_limits("mean_square", limits, k),
                    "resolved": precise[k],
                }
                for k, time in enumerate(cell.times)
            ]
            tables["failures"].append(_failure_row(cell, "cell", source))
        tables["stationarity"] += _stationarity_rows(study, cells, surveyed, source)
        tables["folds"] += _fold_rows(cells, source)
    tables["failures"] += [_failure_row(each, "reference", source) for each in study.references()]
    return tables


def _moment_rows(cell: Ensemble, moments: Moments) -> list[Row]:
    names = ("mean", "mean_low", "mean_high", "variance", "variance_low", "variance_high")
    columns = np.stack([*moments.mean.limits(), *moments.variance.positive_limits()], axis=-1)
    place = coordinates(cell)
    return [
        {
            **place,
            "time": time,
            "component": component,
            **dict(zip(names, columns[k, i].tolist(), strict=True)),
            "paths_ok": moments.paths_ok[k],
            "paths_failed": cell.paths - moments.paths_ok[k],
        }
        for k, time in enumerate(cell.times)
        for i, component in enumerate(cell.sde.state)
    ]


def _failure_row(ensemble: Ensemble, role: str, source: Source) -> Row:
    counts, first = np.zeros(len(STATUS_NAMES), dtype=int), np.nan
    for status, failed_at in source.failures(ensemble):
        counts += np.bincount(status, minlength=len(STATUS_NAMES))
        first = np.fmin(first, np.fmin.reduce(failed_at))
    by_status = dict(zip(STATUS_NAMES, counts, strict=True))
    return {**coordinates(ensemble), "role": role, **by_status, "first_failure": first}


def _stationarity_rows(
    study: Study, cells: list[Ensemble], surveyed: list[Settling], source: Source
) -> Iterator[Row]:
    """A state that nothing confines never settles, so the others are then judged without it."""
    unsettled, sde = (Finding.MOVING, Finding.DISAGREEING), study.sde
    loose = [sde.state[i] for i in unconfined(sde)]
    rest: Sequence[Settling | None] = [None] * len(cells)
    if loose and any(each.finding in unsettled for each in surveyed):
        view = confined_view(sde)
        rest = survey(study, cells, view, source) if view.states else rest
    for cell, found, confined in zip(cells, surveyed, rest, strict=True):
        if loose and found.finding in unsettled:
            found = Settling(found.moments, Finding.UNCONFINED, detail=notation.listed(loose))
            if confined and confined.finding != Finding.STATIONARY:
                found = confined
        yield {
            **coordinates(cell),
            "finding": found.finding,
            "suggested_horizon": found.suggested_horizon,
            "detail": found.detail,
        }


def _fold_rows(cells: list[Ensemble], source: Source) -> Iterator[Row]:
    cell = cells[0]
    times = np.unique(np.linspace(0, len(cell.times) - 1, 8).astype(int))
    visited = np.concatenate([head(source.states(each), 256, times) for each in cells])
    if fold := find_fold(cell.sde, cell.theta * cell.h, visited.reshape(-1, cell.sde.n)):
        yield {"theta": cell.theta, "h": cell.h, **fold._asdict()}
