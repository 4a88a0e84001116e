"""Stationary means of the user's formulas, in each cell and for the equation itself."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from stheta import notation
from stheta.ensemble.settings import Ensemble
from stheta.errors import LawError
from stheta.measures import extrapolation, tails
from stheta.measures.estimate import Estimate, Means
from stheta.measures.law import exact_law
from stheta.measures.scalar import as_function
from stheta.measures.stationarity import Finding, burn_in_index
from stheta.model.numeric import evaluate
from stheta.model.stable import stable
from stheta.model.structure import View, view_for
from stheta.stages.reductions import doubts
from stheta.stages.reductions.common import Row, Source, Tables
from stheta.stages.reductions.doubts import Average, Exact, LateLaw, Series
from stheta.stages.reductions.settling import survey
from stheta.study.settings import Point, Study

_TAIL_SAMPLE = 2**18  # values from the later half of the run


class Observable(NamedTuple):
    name: str
    formula: sympy.Expr  # in its stable form
    view: View


def reduce(study: Study, source: Source) -> Tables:
    expressions = {name: study.sde.expression(text) for name, text in study.observables.items()}
    observables = [Observable(k, stable(f), view_for(study.sde, f)) for k, f in expressions.items()]
    laws = _late_laws(study, {each.view for each in observables}, source)
    averages: list[Average] = []
    for x0 in study.starts:
        exact = _exact_means(study, x0, observables)
        for theta in study.thetas:
            cells = [study.cell(theta, h, x0) for h in study.steps]
            if theta == study.reference_theta and study.reference_step:
                cells.append(study.reference(x0))
            by_step = [list(_series(cell, observables, source)) for cell in cells]
            for each, series in zip(observables, zip(*by_step, strict=True), strict=True):
                own = [laws[each.view, cell] for cell in cells[: len(study.steps)]]
                averages += _averages(study, each, series, own, exact.get(each.name, Exact()))
    doubts.add_disagreements([average for average in averages if average.extrapolated])
    return {"observables": [_row(average) for average in averages]}


def _late_laws(
    study: Study, views: set[View], source: Source
) -> dict[tuple[View, Ensemble], LateLaw]:
    late, laws = np.array(study.times) >= study.horizon / 2, {}
    for view in views:
        for theta, h in ((theta, h) for theta in study.thetas for h in study.steps):
            cells = [study.cell(theta, h, x0) for x0 in study.starts]
            for cell, found in zip(cells, survey(study, cells, view, source), strict=True):
                moments = found.moments.features()[late].map(lambda m: m.mean(axis=1))
                laws[view, cell] = LateLaw(moments, found.finding, found.detail)
    return laws


def _exact_means(study: Study, x0: Point, observables: list[Observable]) -> dict[str, Exact]:
    """For one state, by quadrature, where it converges: a check that no sampling can give."""
    if study.sde.n > 1:
        return {}
    try:
        law = exact_law(study.sde, x0[0])
    except LawError:
        return {}
    means = {}
    for name, formula, _ in observables:
        mean, error = law.mean(as_function(study.sde, formula))
        size, _ = law.mean(as_function(study.sde, sympy.Abs(formula, evaluate=False)))
        if 0 < size < math.inf and error <= 1e-2 * size:  # else the mean may not exist
            decimals = -math.ceil(math.log10(error + 1e-13 * size))
            means[name] = Exact(round(mean, decimals) + 0.0, error + 10.0**-decimals)
    return means


def _series(cell: Ensemble, observables: list[Observable], source: Source) -> Iterator[Series]:
    means = [Means(cell.paths) for _ in observables]
    samples: list[list[np.ndarray]] = [[] for _ in observables]
    late = np.array(cell.times) >= cell.times[-1] / 2
    living = np.zeros(len(cell.times), dtype=int)
    for index, states in enumerate(source.states(cell)):
        is_alive = ~np.isnan(states[..., 0])
        living += is_alive.sum(axis=0)
        for observable, mean, kept in zip(observables, means, samples, strict=True):
            values = evaluate([observable.formula], cell.sde.symbols, states)[..., 0]
            values[~(is_alive & np.isfinite(values))] = np.nan
            mean.add(values)
            if index * cell.chunk * late.sum() < _TAIL_SAMPLE:
                kept.append(values[:, late].ravel())
    for observable, mean, kept in zip(observables, means, samples, strict=True):
        sample = np.concatenate(kept)[:_TAIL_SAMPLE]
        is_random = any(g != 0 for i in observable.view.states for g in cell.sde.g[i])
        is_rare = (
            is_random and not observable.formula.is_number and tails.is_nearly_constant(sample)
        )
        estimate, failed = mean.estimate(), int(cell.paths - living[-1])
        burn_in = burn_in_index(estimate, np.array(cell.times))
        undefined = living - mean.counts
        yield Series(cell, estimate, undefined, failed, tails.tail_index(sample), is_rare, *burn_in)


def _averages(
    study: Study,
    observable: Observable,
    series: tuple[Series, ...],
    laws: list[LateLaw],
    exact: Exact,
) -> Iterator[Average]:
    """One for each step, then one for h = 0. `series` may end with the reference's."""
    cells, reference = series[: len(laws)], series[len(laws) :]
    for cell, law in zip(cells, laws, strict=True):
        found = doubts.about_cells([cell], [law], cell.burn_in, observable.view)
        yield Average(observable.name, [cell], cell.burn_in, exact, found)
    if len(cells) < 2:
        return
    # Coarse steps that lose paths are left out, where two finer ones keep them all.
    spoilt = max((k + 1 for k, cell in enumerate(cells) if cell.failed), default=0)
    if len(cells) - spoilt >= 2:
        cells, laws = cells[spoilt:], laws[spoilt:]
    steps = [each.cell.h for each in cells]
    first = max(each.burn_in for each in cells[-3:])  # the same times, so that noise cancels
    means = Estimate.stack([each.average(first) for each in cells])
    limit = extrapolation.extrapolate(steps, means, Estimate.stack([law.moments for law in laws]))
    found = doubts.about_cells(cells[-3:], laws[-3:], first, observable.view)
    if laws[-1].finding != Finding.COLLAPSING:  # no step would mend that
        found += doubts.about_steps(steps, means, limit)
        found += doubts.about_law(cells[-1].cell, observable.view, laws[-2], laws[-1])
        found += doubts.against_exact(limit, exact)
        for fine in reference:
            found += doubts.against_reference(steps, means, limit, fine, first)
    yield Average(observable.name, cells[-3:], first, exact, found, limit)


def _row(average: Average) -> Row:
    finest, limit = average.series[-1], average.extrapolated
    cell, interval = finest.cell, finest.average(average.burn_in).limits()
    if limit:
        value = limit.estimate.value
        interval = (value, value - limit.margin(), value + limit.margin())
    return {
        "theta": cell.theta,
        "h": 0.0 if limit else cell.h,
        "x0": notation.point(cell.x0),
        "name": average.name,
        **dict(zip(("value", "low", "high"), interval, strict=True)),
        "bias": limit.bias if limit else np.nan,
        "exact": average.exact.value,
        "burn_in": cell.times[average.burn_in],
        "times_averaged": len(cell.times) - average.burn_in,
        "tail_index": np.fmin.reduce([each.tail_index for each in average.series]),
        "warning": "; ".join(average.doubts),
        "order": limit.order if limit else np.nan,
        "paths_failed": max(each.failed for each in average.series),
    }
