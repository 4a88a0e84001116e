"""Narrows an extrapolated mean with a control variate, where one can be trusted."""

from collections.abc import Sequence

import numpy as np

from stheta.analyses import doubts
from stheta.analyses.analysis import Source
from stheta.analyses.doubts import Average, Observable
from stheta.ensemble.grid import Cell
from stheta.measures import extrapolation
from stheta.measures.control import FEW_DEGREES, WORTHWHILE, Control, highest_degree, learn
from stheta.measures.estimate import Estimate, Means, head
from stheta.measures.extrapolation import Extrapolated
from stheta.measures.generator import coordinates_of
from stheta.measures.stationarity import burn_in_index, earlier_index
from stheta.model.domain import Rule
from stheta.model.nodes import JUMPS, KINKS, Where, parts_of
from stheta.model.sde import SDE
from stheta.model.structure import by_distance
from stheta.study.settings import Study

FEWEST_PATHS = 256
_LEARNING_POINTS = 2**15
_LEARNING_TIMES = 16  # spread out, so that each point is nearly a sample of its own
# With the term in h mostly gone, one in h^1.5 can cancel the rest of it, and three means then look
# converged. At a reflecting wall the error left was up to three times their span.
_SPANS = 3
_NO_GAIN = "nothing to gain"


def narrowed(study: Study, plain: Average, source: Source) -> Average:
    """The plain average with the reason, where it has to stay."""
    assert plain.extrapolated and plain.moments
    if plain.doubts:
        return plain._replace(fallback="the mean is doubted")
    if study.paths < FEWEST_PATHS:
        return plain._replace(fallback=f"under {FEWEST_PATHS} paths")
    control = _learnt(study, plain, source)
    if isinstance(control, str):
        return plain._replace(fallback=control)
    times, steps = np.array(study.times), [each.cell.h for each in plain.series]
    start = first_needed(times, plain.burn_in)
    series = []
    for each in plain.series:
        means = _means(study.paths, each.cell, plain.observable, control, start, source)
        if (means.counts < study.paths).any():
            return plain._replace(fallback="a coefficient has no value on some paths")
        series.append(means.estimate())
    burn_in, has_settled = settling_of(series, times, plain.burn_in)
    if not has_settled:
        return plain._replace(fallback="the horizon is too short for a narrower interval")
    by_step = late_means(series, len(times) - burn_in, control)
    limit = limit_of(steps, by_step, control, plain.moments)
    if extrapolation.disagree(limit, plain.extrapolated):
        return plain._replace(fallback="Lφ does not average to 0, as under a flux at a boundary")
    if not (gain := plain.extrapolated.margin() / limit.margin()) >= WORTHWHILE:
        return plain._replace(fallback=_NO_GAIN)
    found = list(doubts.against_exact(limit, plain.exact))
    return plain._replace(
        burn_in=burn_in, doubts=found, extrapolated=limit, means=by_step, control=control, gain=gain
    )


def first_needed(times: np.ndarray, burn_in: int) -> int:
    """A transient that is visible from half the burn-in on would lengthen it."""
    half = int(np.searchsorted(times, times[burn_in] / 2, side="right")) - 1
    return min(half, earlier_index(times))


def settling_of(series: Sequence[Estimate], times: np.ndarray, least: int) -> tuple[int, bool]:
    """The burn-in for each step's means at the last of the times, and whether they settle."""
    missing = len(times) - len(series[0].value)
    whole = (each.map(lambda m: np.pad(m, [(0, 0), (missing, 0)], "edge")) for each in series[-3:])
    burn_ins, settled = zip(*(burn_in_index(each, times) for each in whole), strict=True)
    return max(least, *burn_ins), all(settled)


def late_means(series: Sequence[Estimate], count: int, control: Control | None) -> Estimate:
    """For each step, over the last `count` times."""
    means = Estimate.stack(series)[-count:].map(lambda m: m.mean(axis=1))
    return means.map(lambda m: m[0] + control.widening * (m - m[0])) if control else means


def limit_of(
    steps: Sequence[float], means: Estimate, control: Control | None, moments: Estimate | None
) -> Extrapolated:
    limit = extrapolation.extrapolate(steps, means, moments)
    if control and _is_rough(control):
        limit = limit._replace(bias=max(limit.bias, _SPANS * np.ptp(means.value[-3:])))
    if control and limit.bias < control.resolution:  # any order would be that of rounding
        return limit._replace(bias=control.resolution, order=np.nan)
    return limit


def _is_rough(control: Control) -> bool:
    """Walls and kinks add half powers of h to the error."""
    sde, states = control.sde, {each.state for each in control.coordinates}
    parts = parts_of([entry for i in states for entry in (sde.b[i], *sde.g[i])])
    has_kinks = any(isinstance(part, KINKS) for part in parts)
    return has_kinks or any(each.walls for each in control.coordinates)


def _learnt(study: Study, plain: Average, source: Source) -> Control | str:
    observable, cell = plain.observable, plain.series[-1].cell
    spread_out = np.linspace(len(study.times) - 1, plain.burn_in, _LEARNING_TIMES)
    times = np.unique(spread_out.round().astype(int))
    sample = head(source.states(cell), _LEARNING_POINTS // len(times), times)
    periods = dict(zip(*observable.view, strict=True))
    states = by_distance(cell.sde, observable.formula)
    obstacles = {i: _obstacle(cell.sde, i, sample) for i in states}
    usable = {i: periods[i] for i in states if not obstacles[i]}
    points = sample.reshape(-1, cell.sde.n)
    if not (coordinates := list(coordinates_of(cell.sde, usable, points))):
        return next(iter(obstacles.values()), _NO_GAIN)
    if control := learn(cell.sde, coordinates, observable.values, sample):
        return control
    return "heavy tails" if highest_degree(coordinates, points) < FEW_DEGREES else _NO_GAIN


def _obstacle(sde: SDE, i: int, sample: np.ndarray) -> str:
    """Why φ may not depend on this state, if it may not."""
    x, bound = sample[..., i], sde.domain.bounds.get(i)
    if not x[:, -1].std() > 1e-9 * np.abs(x).max():
        return _NO_GAIN
    if bound and bound.rule == Rule.WITHIN and np.isin(x, bound[1:]).any():
        return f"paths reach the boundary of {sde.state[i]}"
    # Paths stick to a jump unless noise carries them over, and their drift there is not b.
    if any(isinstance(part, (*JUMPS, Where)) for part in parts_of([sde.b[i]])):
        shared = {j for k, noises in enumerate(sde.noises_of) if k != i for j in noises}
        if shared.issuperset(sde.noises_of[i]):
            return f"{sde.state[i]} may stick to a jump in its drift"
    return ""


def _means(
    paths: int, cell: Cell, observable: Observable, control: Control, start: int, source: Source
) -> Means:
    means, done = Means(paths), 0
    for states in source.states(cell):
        values = observable.values(states[:, start:]) - control.at(states[:, start:], done)
        means.add(np.where(np.isfinite(values), values, np.nan))
        done += len(states)
    return means
