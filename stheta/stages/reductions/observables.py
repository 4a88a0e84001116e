"""Stationary means of the user's formulas, in each cell and for the equation itself."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stheta import notation
from stheta.ensemble.settings import Ensemble
from stheta.errors import LawError
from stheta.measures import averages
from stheta.measures.estimate import Estimate, Means
from stheta.measures.law import exact_law
from stheta.measures.scalar import as_function
from stheta.measures.stationarity import burn_in_index
from stheta.model.numeric import evaluate
from stheta.stages.reductions.common import Row, Source, Tables, with_limits
from stheta.study.settings import Point, Study

_TAIL_SAMPLE = 2**18  # values from the later half of the run


class Series(NamedTuple):
    """One observable in one cell."""

    means: Estimate  # (time,)
    undefined: np.ndarray  # for each time, the living paths on which the formula has no value
    failed: int
    tail_index: float
    is_nearly_constant: bool


def reduce(study: Study, source: Source) -> Tables:
    rows = []
    for x0 in study.starts:
        exact = _exact_means(study, x0)
        for theta in study.thetas:
            by_step = [list(_series(study, study.cell(theta, h, x0), source)) for h in study.steps]
            for name, series in zip(study.observables, zip(*by_step, strict=True), strict=True):
                rows += [
                    {"theta": theta, "h": h, "x0": notation.point(x0), "name": name, **row}
                    for h, row in _averages(study, series, *exact.get(name, (np.nan, np.nan)))
                ]
    return {"observables": rows}


def _exact_means(study: Study, x0: Point) -> dict[str, tuple[float, float]]:
    """For one state, by quadrature, where it converges: a check that no sampling can give."""
    if study.sde.n > 1:
        return {}
    try:
        law = exact_law(study.sde, x0[0])
    except LawError:
        return {}
    means = {}
    for name, formula in study.observables.items():
        function = as_function(study.sde, study.sde.expression(formula))
        mean, error = law.mean(function)
        if error <= 1e-2 * law.mean(lambda x, f=function: np.abs(f(x)))[0]:  # type: ignore[misc]
            means[name] = (mean, error)
    return means


def _series(study: Study, cell: Ensemble, source: Source) -> Iterator[Series]:
    formulas = [study.sde.expression(formula) for formula in study.observables.values()]
    means = [Means(cell.paths) for _ in formulas]
    samples: list[list[np.ndarray]] = [[] for _ in formulas]
    late = np.array(cell.times) >= cell.times[-1] / 2
    living = np.zeros(len(cell.times), dtype=int)
    for index, states in enumerate(source.states(cell)):
        is_alive = ~np.isnan(states[..., 0])
        living += is_alive.sum(axis=0)
        for formula, mean, kept in zip(formulas, means, samples, strict=True):
            values = evaluate([formula], study.sde.symbols, states)[..., 0]
            values[~(is_alive & np.isfinite(values))] = np.nan
            mean.add(values)
            if index * cell.chunk * late.sum() < _TAIL_SAMPLE:
                kept.append(values[:, late].ravel())
    for mean, kept in zip(means, samples, strict=True):
        sample = np.concatenate(kept)[:_TAIL_SAMPLE]
        shape = (averages.tail_index(sample), averages.is_nearly_constant(sample))
        yield Series(mean.estimate(), living - mean.counts, cell.paths - living[-1], *shape)


def _averages(
    study: Study, by_step: tuple[Series, ...], exact: float, exact_error: float
) -> Iterator[tuple[float, Row]]:
    """A row for each step, then one for h = 0."""
    times = np.array(study.times)
    burn_ins = [burn_in_index(series.means, times) for series in by_step]

    def average(series: Series, first: int) -> Estimate:
        # Whole paths are resampled, so the correlation between times is allowed for.
        usable = not series.undefined[first:].any()
        return series.means[first:].map(lambda m: m.mean(axis=-1) * (1 if usable else np.nan))

    def remarks(used: slice, first: int, others: dict[str, bool]) -> Row:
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
            "nearly all paths give one value, so the limits miss rare events": any(
                s.is_nearly_constant for s in group
            ),
            **others,
        }
        return {
            "exact": exact,
            "burn_in": times[first],
            "times_averaged": len(times) - first,
            "tail_index": tail,
            "warning": "; ".join(text for text, applies in warnings.items() if applies),
        }

    for k, (h, series, (first, _)) in enumerate(zip(study.steps, by_step, burn_ins, strict=True)):
        limits = with_limits("value", average(series, first).limits())
        yield h, {**limits, "bias": np.nan, **remarks(slice(k, k + 1), first, {})}
    if len(study.steps) > 1:
        first = max(index for index, _ in burn_ins[-3:])  # the same times, so that noise cancels
        means = Estimate.stack([average(series, first) for series in by_step])
        found = averages.extrapolate(study.steps, means)
        gap = abs(found.value - exact) - 3 * exact_error
        doubts = {
            "the steps are too coarse to extrapolate from: add smaller ones": averages.too_coarse(
                study.steps, means
            ),
            f"quadrature gives {exact:.6g}: the horizon is too short or h too coarse": gap
            > found.high - found.low,
        }
        yield 0.0, {**found._asdict(), **remarks(slice(-3, None), first, doubts)}
