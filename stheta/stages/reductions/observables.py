"""Stationary means of the user's formulas, in each cell and for the equation itself."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from stheta import notation
from stheta.ensemble.settings import Ensemble
from stheta.measures import averages
from stheta.measures.estimate import Estimate, Means
from stheta.measures.stationarity import burn_in_index
from stheta.model.numeric import evaluate
from stheta.stages.reductions.common import Row, Source, Tables, with_limits
from stheta.study.settings import Study

_TAIL_SAMPLE = 65536


class Series(NamedTuple):
    """One observable in one cell."""

    means: Estimate  # (time,)
    undefined: np.ndarray  # for each time, the living paths on which the formula has no value
    failed: int
    tail_index: float


def reduce(study: Study, source: Source) -> Tables:
    rows = []
    for theta, x0 in product(study.thetas, study.starts):
        by_step = [list(_series(study, study.cell(theta, h, x0), source)) for h in study.steps]
        for name, series in zip(study.observables, zip(*by_step, strict=True), strict=True):
            rows += [
                {"theta": theta, "h": h, "x0": notation.point(x0), "name": name, **row}
                for h, row in _averages(study, series)
            ]
    return {"observables": rows}


def _series(study: Study, cell: Ensemble, source: Source) -> Iterator[Series]:
    formulas = [study.sde.expression(formula) for formula in study.observables.values()]
    means = [Means(cell.paths) for _ in formulas]
    finals: list[list[np.ndarray]] = [[] for _ in formulas]
    living = np.zeros(len(cell.times), dtype=int)
    for index, states in enumerate(source.states(cell)):
        is_alive = ~np.isnan(states[..., 0])
        living += is_alive.sum(axis=0)
        for formula, mean, final in zip(formulas, means, finals, strict=True):
            values = evaluate([formula], study.sde.symbols, states)[..., 0]
            values[~(is_alive & np.isfinite(values))] = np.nan
            mean.add(values)
            if index * cell.chunk < _TAIL_SAMPLE:
                final.append(values[:, -1].copy())
    for mean, final in zip(means, finals, strict=True):
        tail = averages.tail_index(np.concatenate(final)[:_TAIL_SAMPLE])
        yield Series(mean.estimate(), living - mean.counts, cell.paths - living[-1], tail)


def _averages(study: Study, by_step: tuple[Series, ...]) -> Iterator[tuple[float, Row]]:
    """A row for each step, then one for h = 0."""
    times = np.array(study.times)
    burn_ins = [burn_in_index(series.means, times) for series in by_step]

    def average(series: Series, first: int) -> Estimate:
        # Whole paths are resampled, so the correlation between times is allowed for.
        usable = not series.undefined[first:].any()
        return series.means[first:].map(lambda m: m.mean(axis=-1) * (1 if usable else np.nan))

    def remarks(used: slice, first: int) -> Row:
        group = by_step[used]
        tail = np.fmin.reduce([series.tail_index for series in group])
        warnings = {
            "the formula has no finite value on some paths": any(
                s.undefined[first:].any() for s in group
            ),
            "failed paths are left out, which biases the mean": any(s.failed for s in group),
            "still moving at the horizon: lengthen it": not all(ok for _, ok in burn_ins[used]),
            "only the horizon is saved, so stationarity is untested": len(times) == 2,
            "the tails are too heavy for the limits to hold": tail < averages.HEAVY_BELOW,
        }
        return {
            "burn_in": times[first],
            "times_averaged": len(times) - first,
            "tail_index": tail,
            "warning": "; ".join(text for text, applies in warnings.items() if applies),
        }

    for k, (h, series, (first, _)) in enumerate(zip(study.steps, by_step, burn_ins, strict=True)):
        limits = with_limits("value", average(series, first).limits())
        yield h, {**limits, "bias": np.nan, **remarks(slice(k, k + 1), first)}
    if len(study.steps) > 1:
        first = max(index for index, _ in burn_ins[-3:])  # the same times, so that noise cancels
        means = Estimate.stack([average(series, first) for series in by_step])
        yield (
            0.0,
            {
                **averages.extrapolate(study.steps, means)._asdict(),
                **remarks(slice(-3, None), first),
            },
        )
