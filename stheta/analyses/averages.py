"""Stationary means of the user's formulas, in each cell and for the equation itself."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
import sympy

from stheta.analyses import doubts
from stheta.analyses.analysis import Source
from stheta.analyses.controlled import narrowed
from stheta.analyses.doubts import Average, Exact, LateLaw, Observable, Series
from stheta.analyses.settling import survey
from stheta.ensemble.grid import Cell, Point
from stheta.errors import LawError
from stheta.laws.line import exact_law
from stheta.laws.plane.stationary import exact_plane_law, sample_of_wells
from stheta.laws.scalar import as_function
from stheta.measures import extrapolation, tails
from stheta.measures.estimate import Estimate, Means
from stheta.measures.stationarity import Finding, burn_in_index
from stheta.model.numeric import evaluate
from stheta.model.sde import SDE
from stheta.model.stable import stable
from stheta.model.structure import View, is_bounded, view_for
from stheta.study.settings import Study

_UNRESOLVED = 1e-2  # of the mean of |f|, in the last 1e-12 of the law's mass or at a pole
_FEWEST_CARRIERS = 30  # a tail index of 1.5 gives about 6, and this many 6% of the time


def averages(study: Study, source: Source) -> list[Average]:
    observables = [
        Observable(
            name, study.sde, stable(formula), view_for(study.sde, formula), is_bounded(formula)
        )
        for name, (_, formula) in study.observables.items()
    ]
    laws = _late_laws(study, {each.view for each in observables}, source)
    found: list[Average] = []
    for cells in study.by_reference():
        exact = _exact_means(study.sde, cells[0].x0, tuple(observables)) if study.has_laws else {}
        for line in study.along("h", among=cells):
            read = line + [
                each for each in study.references if replace(each, h=line[0].h) == line[0]
            ]
            by_step = [list(_series(study, cell, observables, source)) for cell in read]
            for each, series in zip(observables, zip(*by_step, strict=True), strict=True):
                own = [laws[each.view, cell] for cell in line]
                found += _averages(each, series, own, exact.get(each.name, Exact()), study.paths)
    doubts.add_disagreements(study, [each for each in found if each.extrapolated])
    found = [narrowed(study, each, source) if each.extrapolated else each for each in found]
    doubts.add_disagreements(study, [each for each in found if each.control])
    return found


def _late_laws(study: Study, views: set[View], source: Source) -> dict[tuple[View, Cell], LateLaw]:
    late, laws = np.array(study.times) >= study.horizon / 2, {}
    for view, cells in product(views, study.along("x0")):
        for cell, found in zip(cells, survey(study, cells, view, source), strict=True):
            moments = found.moments.features()[late].map(lambda m: m.mean(axis=1))
            laws[view, cell] = LateLaw(moments, found.finding, found.detail)
    return laws


@lru_cache(maxsize=16)  # pilots ask again and again
def _exact_means(sde: SDE, x0: Point, observables: tuple[Observable, ...]) -> dict[str, Exact]:
    """By quadrature, where it converges: a check that no sampling can give."""
    if sde.n > 2:
        return {}
    try:
        law = exact_law(sde, x0[0]) if sde.n == 1 else exact_plane_law(sde, x0).law
    except LawError:
        wells = sample_of_wells(sde, x0) if sde.n == 2 else None
        return {each.name: Exact(wells=wells) for each in observables}
    means = {}
    for name, _, formula, *_ in observables:
        mean, error = law.mean(_as_function(sde, formula))
        size, doubt = law.mean(_as_function(sde, sympy.Abs(formula, evaluate=False)))
        if sde.n == 1 and (size == math.inf or doubt > _UNRESOLVED * size):
            means[name] = Exact(diverges=True)  # in the plane, the grid may be to blame
        elif 0 < size < math.inf and error <= _UNRESOLVED * size:
            decimals = -math.ceil(math.log10(error + 1e-13 * size))
            means[name] = Exact(round(mean, decimals) + 0.0, error + 10.0**-decimals)
    return means


def _as_function(sde: SDE, formula: sympy.Expr) -> Callable[[np.ndarray], np.ndarray]:
    if sde.n == 1:
        return as_function(sde, formula)
    return lambda points: evaluate([formula], sde.symbols, points)[..., 0]


def _series(
    study: Study, cell: Cell, observables: list[Observable], source: Source
) -> Iterator[Series]:
    means = [Means(study.paths) for _ in observables]
    samples: list[list[np.ndarray]] = [[] for _ in observables]
    late = np.array(study.times) >= study.times[-1] / 2
    living = np.zeros(len(study.times), dtype=int)
    for states in source.states(cell):
        is_alive = ~np.isnan(states[..., 0])
        living += is_alive.sum(axis=0)
        for observable, mean, kept in zip(observables, means, samples, strict=True):
            values = observable.values(states)
            values[~(is_alive & np.isfinite(values))] = np.nan
            mean.add(values)
            if sum(map(len, kept)) < tails.SAMPLE:
                kept.append(values[:, late].ravel())
    for observable, mean, kept in zip(observables, means, samples, strict=True):
        sample = np.concatenate(kept)[: tails.SAMPLE]
        is_random = any(g != 0 for i in observable.view.states for g in cell.sde.g[i])
        tail, is_rare = tails.tail_index(sample), tails.is_nearly_constant(sample)
        if observable.is_bounded:  # what looks like a heavy tail is then a rare event
            is_rare |= tail < tails.HEAVY_BELOW and tails.carriers(sample) < _FEWEST_CARRIERS
            tail = math.nan
        is_rare &= is_random and not observable.formula.is_number
        estimate, failed = mean.estimate(), int(study.paths - living[-1])
        burn_in = burn_in_index(estimate, np.array(study.times))
        undefined = living - mean.counts
        yield Series(cell, estimate, undefined, failed, tail, is_rare, *burn_in)


def _averages(
    observable: Observable,
    series: tuple[Series, ...],
    laws: list[LateLaw],
    exact: Exact,
    paths: int,
) -> Iterator[Average]:
    """One for each step, then one for h = 0. `series` may end with the reference's."""
    cells, reference = series[: len(laws)], series[len(laws) :]
    for cell, law in zip(cells, laws, strict=True):
        found = doubts.about_cells([cell], [law], cell.burn_in, observable.view)
        found += doubts.about_wells(observable, law, exact) if not found else ()
        yield Average(observable, [cell], cell.burn_in, exact, found)
    if len(cells) < 2:
        return
    # Coarse steps that lose paths are left out, where two finer ones keep them all.
    spoilt = max((k + 1 for k, cell in enumerate(cells) if cell.failed), default=0)
    if len(cells) - spoilt >= 2:
        cells, laws = cells[spoilt:], laws[spoilt:]
    steps = [each.cell.h for each in cells]
    first = max(each.burn_in for each in cells[-3:])  # the same times, so that noise cancels
    means = Estimate.stack([each.average(first) for each in cells])
    moments = Estimate.stack([law.moments for law in laws])
    limit = extrapolation.extrapolate(steps, means, moments)
    found = doubts.about_cells(cells[-3:], laws[-3:], first, observable.view)
    if exact.diverges and doubts.RARE_EVENTS not in found:  # those lie in the far tail anyway
        found = [doubt for doubt in found if doubt != doubts.HEAVY_TAILS] + [doubts.DIVERGENT]
    if laws[-1].finding not in (Finding.COLLAPSING, Finding.LEAKING):  # no step would mend it
        found += doubts.about_steps(cells[-1].cell, steps, means, limit)
        found += doubts.about_law(cells[-1].cell, observable.view, laws[-2], laws[-1])
        unseen = tails.FEW / paths if doubts.RARE_EVENTS in found else 0
        found += doubts.against_exact(limit, exact, unseen)
        found += doubts.about_wells(observable, laws[-1], exact)
        for fine in reference:
            found += doubts.against_reference(steps, means, limit, fine, first)
    yield Average(observable, cells[-4:], first, exact, found, limit, means[-4:], moments)
