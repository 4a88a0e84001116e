"""Plans each round from the one before, until one that was planned for the tolerance meets it.

A round's size never depends on its own paths, so stopping does not bias its mean.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from stheta.accuracy.pilot import CURABLE, Pilot
from stheta.accuracy.plan import Clock, Outcome, Plan
from stheta.accuracy.rounds import run_round
from stheta.analyses.controlled import FEWEST_PATHS
from stheta.analyses.doubts import Average, Kind
from stheta.ensemble.settings import MAX_PATHS
from stheta.measures import tails
from stheta.measures.extrapolation import polynomial_at
from stheta.study.settings import Study

_NARROWING = 4  # from one round to the next, so that all before the last cost a fifteenth of it
# The shares of the aim, in quadrature. They leave room for the error of a margin from 128 batches.
_SAMPLING, _BIAS = 0.75, 0.45
_MOST_HALVINGS = 3  # of the step in one round, as its order is only estimated
_MOST_DOUBTED = 6  # rounds, after which no setting is going to help
_FEWEST_PLANNED = 1024  # paths


class Refined(NamedTuple):
    study: Study
    outcomes: dict[str, Outcome]
    seconds_needed: float = 0.0  # for the tolerance, if time ran out


def _outcomes(pilot: Pilot, averages: Sequence[Average]) -> dict[str, Outcome]:
    outcomes = {}
    for each in averages:
        assert each.extrapolated and each.means
        burn_in = pilot.study.times[each.burn_in] / pilot.plan.horizon
        outcomes[each.observable.name] = Outcome(
            each.extrapolated, each.means, burn_in, each.doubts
        )
    return outcomes


def _goals(averages: Sequence[Average], tolerance: float) -> dict[str, float]:
    """No round can get under a control variate's resolution, so none is planned to."""
    return {
        each.observable.name: max(tolerance, 3 * each.control.resolution if each.control else 0)
        for each in averages
    }


def work_for(pilot: Pilot, averages: Sequence[Average], tolerance: float) -> float:
    return _planned(pilot.plan, _outcomes(pilot, averages), _goals(averages, tolerance)).work


def refine(
    request: Study, pilot: Pilot, averages: Sequence[Average], tolerance: float, clock: Clock
) -> Refined:
    goals, latest = _goals(averages, tolerance), _outcomes(pilot, averages)
    best, study, plan, doubted = dict(latest), pilot.study, pilot.plan, 0
    while doubted < _MOST_DOUBTED:
        excess = max(_excess(latest[name], goal, plan) for name, goal in goals.items())
        rounds_after = max(0, math.ceil(math.log(max(excess, 1), _NARROWING)) - 1)
        full = _planned(plan, latest, goals)
        plan = _planned(plan, latest, goals, _NARROWING**rounds_after, _MOST_HALVINGS)
        plan = plan._replace(paths=min(plan.paths, MAX_PATHS // 2 // len(request.grid["x0"])))
        has_time = clock.allows(plan._replace(paths=FEWEST_PATHS).work)
        found = run_round(plan, request, averages, clock) if has_time else None
        if found is None:
            return Refined(study, best, clock.pace * full.work)
        latest, is_whole = found.outcomes, found.study.paths >= plan.paths
        for name, outcome in latest.items():
            if outcome.has(*CURABLE, Kind.NO_MEAN):  # the interval before it is the safer one
                gap = outcome.limit.estimate.value - best[name].limit.estimate.value
                is_refuted = not abs(gap) <= 2 * best[name].limit.margin()
                best[name] = best[name]._replace(doubts=outcome.doubts, is_refuted=is_refuted)
            elif (
                is_whole or best[name].doubts or outcome.limit.margin() < best[name].limit.margin()
            ):
                best[name], study = outcome, found.study
        if any(outcome.has(*CURABLE) for outcome in latest.values()):
            doubted += 1
        elif not is_whole:
            return Refined(study, best, clock.pace * full.work)
        elif not rounds_after and all(_excess(latest[k], v, plan) <= 1 for k, v in goals.items()):
            break
    return Refined(study, best)


def _excess(outcome: Outcome, goal: float, plan: Plan) -> float:
    """The margin over the goal."""
    if outcome.has(*CURABLE, Kind.NO_MEAN):
        return 0
    return math.hypot(_sampling_margin(outcome, plan), outcome.limit.bias) / goal


def _sampling_margin(outcome: Outcome, plan: Plan) -> float:
    """An event that fewer than ten paths have seen may have up to that probability."""
    return max(
        outcome.limit.estimate.margin(), tails.FEW / plan.paths if outcome.has(Kind.RARE) else 0
    )


def _planned(
    last: Plan,
    outcomes: Mapping[str, Outcome],
    goals: Mapping[str, float],
    slack: float = 1,
    most_halvings: int = 60,
) -> Plan:
    """For margins of `slack` times the goals. After a doubt, only its cure is tried."""
    following, found = last._replace(trial=last.trial + 1), outcomes.values()
    if any(each.has(*CURABLE) for each in found):
        finer = any(each.has(Kind.FAILED, Kind.CONTRADICTED) for each in found)
        longer = any(each.has(Kind.UNSETTLED, Kind.CONTRADICTED) for each in found)
        return following._replace(h=last.h / 2**finer, horizon=last.horizon * 2**longer)
    longer = any(each.burn_in > 0.5 for each in found)
    paths, halvings = float(_FEWEST_PLANNED), 0
    for name, outcome in outcomes.items():
        if outcome.has(Kind.NO_MEAN):
            continue
        aim, limit, means = slack * goals[name], outcome.limit, outcome.means
        ratio = min(_sampling_margin(outcome, last) / (_SAMPLING * aim), 1e100)
        paths = max(paths, last.paths * (ratio if outcome.has(Kind.RARE) else ratio**2) / 2**longer)
        correction = polynomial_at(0, last.steps, means) - polynomial_at(
            0, last.steps[1:], means[1:]
        )
        if (bias := limit.bias - correction.margin()) > _BIAS * aim:  # less what is only noise
            # The last correction is of second order. A bias above it is of the first at best.
            order = 2 if limit.bias < 1.5 * abs(correction.value) else 1
            halvings = max(halvings, math.ceil(math.log2(bias / (_BIAS * aim)) / order))
    h = last.h / 2 ** min(halvings, most_halvings)
    return following._replace(h=h, horizon=last.horizon * 2**longer, paths=math.ceil(paths))
