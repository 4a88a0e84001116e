"""Moments and failures over time, and whether each cell has forgotten its start."""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from stheta.ensemble.settings import Ensemble
from stheta.ensemble.times import common_multiple
from stheta.measures import stationarity
from stheta.measures.estimate import Estimate, Means, head, squared_length
from stheta.solver.limits import STATUS_NAMES
from stheta.stages.reductions.common import Row, Source, Tables, with_limits
from stheta.study.settings import Study, coordinates


class Moments(NamedTuple):
    mean: Estimate  # (time, component)
    variance: Estimate
    mean_square: Estimate  # (time,)
    paths_ok: np.ndarray

    def features(self) -> Estimate:
        return Estimate(np.concatenate([self.mean.replicates, self.variance.replicates], axis=2))

    def scale(self) -> np.ndarray:
        """The size of each feature, against which rounding is judged."""
        size = np.sqrt(np.nan_to_num(self.mean_square.value[[0, -1]]).max())
        return np.repeat([size, 1e-6 * size**2], self.mean.value.shape[1])


def reduce(study: Study, source: Source) -> Tables:
    tables: Tables = defaultdict(list)
    for theta, h in product(study.thetas, study.steps):
        cells = [study.cell(theta, h, x0) for x0 in study.starts]
        moments = [_moments(cell, source) for cell in cells]
        for cell, found in zip(cells, moments, strict=True):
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
        tables["stationarity"] += _stationarity_rows(study, cells, moments, source)
    tables["failures"] += [_failure_row(each, "reference", source) for each in study.references()]
    return tables


def _moments(cell: Ensemble, source: Source) -> Moments:
    first, second, square = Means(cell.paths), Means(cell.paths), Means(cell.paths)
    centre = None
    for states in source.states(cell):
        if centre is None:  # about a typical value, so that the variance does not cancel
            centre = np.nan_to_num(np.sort(states[:63], axis=0)[min(len(states), 63) // 2])
        deviation = states - centre
        first.add(deviation)
        second.add(deviation * deviation)
        square.add(squared_length(states))
    mean, count = first.estimate(), first.counts
    variance = second.estimate().map(lambda m: (m - mean.replicates**2) * count / (count - 1))
    return Moments(mean.map(lambda m: m + centre), variance, square.estimate(), count[:, 0])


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
    study: Study, cells: list[Ensemble], moments: list[Moments], source: Source
) -> list[Row]:
    times = np.array(study.times)
    earlier = stationarity.earlier_index(times)

    def drift(cell: Ensemble, found: Moments) -> stationarity.Memory | None:
        if not earlier:
            return None
        sample = head(source.states(cell), 4096, [earlier, -1])
        surviving = stationarity.persistence(sample[:, 0], sample[:, 1])
        return stationarity.drift_in_time(found.features(), times, found.scale(), surviving)

    drifts = list(map(drift, cells, moments))
    steady = [found for found, memory in zip(moments, drifts, strict=True) if memory is None]
    rows = []
    for cell, found, memory in zip(cells, moments, drifts, strict=True):
        finding = "still moving" if memory else "stationary"
        for other in steady if memory is None else ():
            pair = (found.features(), other.features())
            if memory := stationarity.gap_between_starts(*pair, times, found.scale()):
                finding = "starts disagree"
                break
        if found.paths_ok[-1] < 16:
            finding, memory = "too few paths", None
        elif not memory and not earlier and len(steady) < 2:
            finding = "too few saved times"
        suggestion = np.nan
        if memory:
            unit = common_multiple(study.steps)
            suggestion = stationarity.sufficient_horizon(memory, study.horizon, study.paths, unit)
        rows.append({**coordinates(cell), "finding": finding, "suggested_horizon": suggestion})
    return rows
