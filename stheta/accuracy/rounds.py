"""Runs of a size fixed beforehand, reduced chunk by chunk on Dask."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import dask
import numpy as np

from stheta.accuracy.plan import WINDOWS, Clock, Outcome, Plan, power_of_two_below
from stheta.analyses import controlled, doubts
from stheta.analyses.doubts import Average, Doubt, Kind, Observable
from stheta.ensemble.schema import compute_chunk
from stheta.ensemble.settings import Ensemble
from stheta.measures import extrapolation, tails
from stheta.measures.control import Control
from stheta.measures.estimate import BATCHES, Estimate, Means
from stheta.measures.stationarity import LOOK_BACK
from stheta.solver.constants import BLOCK
from stheta.study.settings import Study

_STEPS_BETWEEN_SAVES = 8  # of the coarsest; averaging then costs about as much as stepping
_NUMBERS_ON_A_PATH = 2**15
_NUMBERS_IN_A_TASK = 2**20
_WORK_IN_A_TASK = 2**25  # path-steps times states: about a tenth of a second
_TAIL_TIMES = 56  # spread over what is kept; the later half are used
_MOST_TASKS = 64  # at a time, which bounds the memory
_SECONDS_BETWEEN_LOOKS = 0.5  # at the clock
DISAGREEMENT = Doubt("the starts disagree", "lengthen the horizon", Kind.UNSETTLED)


class Part(NamedTuple):
    """What is kept of one chunk."""

    means: np.ndarray  # (path, observable, start, step, window)
    failed: int
    sample: np.ndarray  # (observable, value), late at the finest step, to judge the tails by


class Round(NamedTuple):
    study: Study  # with the paths that there was time for
    outcomes: dict[str, Outcome]


def run_round(plan: Plan, request: Study, pilots: Sequence[Average], clock: Clock) -> Round | None:
    """`pilots` has each observable's control variate. None if time ran out with too few paths."""
    n, starts = request.sde.n, len(request.grid["x0"])
    saves = min(plan.horizon / plan.h / _STEPS_BETWEEN_SAVES, _NUMBERS_ON_A_PATH / n)
    study = plan.study(request, max(WINDOWS, int(power_of_two_below(saves))))
    fitting = min(
        _NUMBERS_IN_A_TASK / max(n * len(study.times), 3 * WINDOWS * starts * len(pilots)),
        _WORK_IN_A_TASK * plan.paths / (plan.work * n * starts),
        plan.paths / 4,
    )
    chunk = max(BLOCK, int(power_of_two_below(fitting)))
    count = math.ceil(plan.paths / max(chunk, BATCHES)) * max(1, BATCHES // chunk)
    # The starts take turns with the chunks, so that their paths are independent.
    whole = replace(study, paths=count * chunk * starts, chunk=chunk)
    lines = [list(map(whole.ensemble, line)) for line in whole.along("h")]
    task = partial(_window_means, lines, [(each.observable, each.control) for each in pilots])
    means, done, failed, began = Means(plan.paths), 0, 0, time.monotonic()
    samples: list[np.ndarray] = []
    for part in _in_order(task, count, clock):
        means.add(part.means)
        done, failed = done + chunk, failed + part.failed
        if len(samples) * part.sample.shape[1] < tails.SAMPLE:
            samples.append(part.sample)
        if failed:
            break
    clock.pace = (time.monotonic() - began) / plan._replace(paths=max(done, 1)).work
    if done < controlled.FEWEST_PATHS and not failed:
        return None
    estimate, outcomes = means.estimate(), {}
    for k, pilot in enumerate(pilots):
        found = [doubts.FAILED_PATHS] if failed else []
        found += [] if failed else doubts.about_undefined((done - means.counts[k]).sum(axis=(0, 2)))
        tail = tails.tail_index(np.concatenate([each[k] for each in samples]))
        if tail < tails.HEAVY_BELOW and not pilot.observable.is_bounded:
            found.append(doubts.HEAVY_TAILS)
        outcomes[pilot.observable.name] = _judged(plan, pilot, estimate[k], found)
    return Round(replace(study, paths=done), outcomes)


def _in_order(task: partial, count: int, clock: Clock) -> Iterator[Part]:
    """The results of task(0), task(1), ... for as long as there is time."""
    first, size = 0, 2
    while first < count and (began := time.monotonic()) < clock.deadline:
        indices = range(first, min(first + size, count))
        yield from dask.compute(*map(dask.delayed(task), indices))
        first += size
        if time.monotonic() - began < _SECONDS_BETWEEN_LOOKS / 2:
            size = min(2 * size, _MOST_TASKS)


@np.errstate(all="ignore")
def _window_means(
    lines: Sequence[Sequence[Ensemble]],
    terms: Sequence[tuple[Observable, Control | None]],
    index: int,
) -> Part:
    chunk, failed = lines[0][0].chunk, 0
    # The burn-in is at least a quarter of the horizon, and depends on its later half only.
    skipped, kept = (len(lines[0][0].times) - 1) // 8, WINDOWS - WINDOWS // 8
    result = np.empty((chunk, len(terms), len(lines), 3, kept))
    for start, line in enumerate(lines):
        for step, ensemble in enumerate(line):
            paths = compute_chunk(ensemble, index * len(lines) + start)
            states = np.ascontiguousarray(paths["state"][:, skipped + 1 :])
            failed += int(np.count_nonzero(paths["status"]))
            for k, (observable, control) in enumerate(terms):
                values = observable.values(states) - (control.at(states) if control else 0)
                result[:, k, start, step] = values.reshape(chunk, kept, -1).mean(axis=2)
    late = states[:, :: -states.shape[1] // _TAIL_TIMES][:, : _TAIL_TIMES // 2]
    sample = np.array([observable.values(late).ravel() for observable, _ in terms])
    return Part(np.where(np.isfinite(result), result, np.nan), failed, sample)


def _judged(plan: Plan, pilot: Average, means: Estimate, found: list[Doubt]) -> Outcome:
    """`means` is shaped (start, step, window)."""
    control, times = pilot.control, np.linspace(0, plan.horizon, WINDOWS + 1)
    pooled = means.map(lambda m: m.mean(axis=1))
    burn_in, has_settled = controlled.settling_of([pooled[k] for k in range(3)], times, 0)

    def by_step(series: Estimate) -> Estimate:
        return controlled.late_means([series[k] for k in range(3)], len(times) - burn_in, control)

    def limit_of(series: Estimate) -> extrapolation.Extrapolated:
        return controlled.limit_of(plan.steps, by_step(series), control, None)

    limit, each_start = limit_of(pooled), [limit_of(means[k]) for k in range(len(means.value))]
    if not has_settled or burn_in > LOOK_BACK * WINDOWS:
        found.append(doubts.STILL_MOVING)
    if any(extrapolation.disagree(*pair) for pair in combinations(each_start, 2)):
        found.append(DISAGREEMENT)
    batches = by_step(pooled).replicates[1:, -1]
    if is_rare := pilot.series[-1].is_rare and tails.carriers(batches) < tails.FEW:
        found.append(doubts.RARE_EVENTS)
    found += (doubt for doubt in pilot.doubts if doubt.kind == Kind.MISSED)
    found += doubts.against_exact(limit, pilot.exact, is_rare * tails.FEW / plan.paths)
    return Outcome(limit, by_step(pooled), burn_in / WINDOWS, found)
