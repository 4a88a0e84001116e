"""`stationary_mean`: reads the request, and words the answer."""

import math
import time
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from stheta import notation
from stheta.accuracy.pilot import CURABLE, Pilot, enlarged, explore, first_plan
from stheta.accuracy.plan import Clock, Outcome, study_keys
from stheta.accuracy.refinement import Refined, refine, work_for
from stheta.analyses.doubts import OVERSHOOT, Average, Doubt, Kind
from stheta.ensemble.settings import read_seed
from stheta.errors import InputError, at
from stheta.laws.plane.guide import may_have_several_wells
from stheta.measures.extrapolation import disagree
from stheta.model import values
from stheta.model.formula import as_text
from stheta.model.sde import SDE, require_sde
from stheta.schemes import theta
from stheta.study.reading import read_observables, read_starts
from stheta.study.settings import Study
from stheta.verdicts import advice

_NO_MEAN_BELOW = 1.25  # a tail index of 1, and three standard errors of a pilot's estimate


def stationary_mean(
    sde: SDE, observables: Any, x0: Any, tolerance: float, seconds: float = 60, seed: int = 0
) -> pd.DataFrame:
    """The means of formulas under the equation's stationary law, each to within `tolerance`.

    `observables` has formulas by name, and `x0` one start or several, both as in a study.
    `tolerance` is the half-width of the 95% confidence interval, which allows for the step's bias.
    The step, burn-in, horizon and number of paths are found by trial, on Dask; no file is written.

    Returns a DataFrame by name, with `value`, `low`, `high` and `warning`. If `seconds` do not
    suffice, the interval is wider and the warning says what the tolerance would take; otherwise a
    seed always gives the same answer. Where no stationary mean is found, the numbers are NaN and
    the warning says why. `attrs["settings"]` has the study keys that were chosen.
    """
    request = _request(require_sde(sde), observables, x0, seed)
    with at("tolerance"):
        tolerance = values.positive(tolerance)
    with at("seconds"):
        clock = Clock(time.monotonic() + values.positive(seconds))
    with np.errstate(all="ignore"):  # failed paths are NaN by design, and are counted
        pilot = explore(first_plan(request), request, clock)
        if ready := _ready(pilot):
            pilot = enlarged(pilot, request, clock, work_for(pilot, ready, tolerance))
        refusals = {name: "; ".join(_refusals(pilot, name)) for name in pilot.limits}
        ready = _ready(pilot)
        found = (
            refine(request, pilot, ready, tolerance, clock) if ready else Refined(pilot.study, {})
        )
    rows = {name: (math.nan, math.nan, math.nan, why) for name, why in refusals.items()}
    for name, outcome in found.outcomes.items():
        warning = "; ".join(_warnings(outcome, found, tolerance))
        is_void = outcome.is_refuted or outcome.has(Kind.NO_MEAN)
        interval = (math.nan,) * 3 if is_void else outcome.limit.interval()
        rows[name] = (*interval, warning)
    frame = pd.DataFrame.from_dict(rows, "index", columns=["value", "low", "high", "warning"])
    frame.index.name, frame.attrs["settings"] = "name", study_keys(found.study)
    return frame


def _request(sde: SDE, observables: Any, x0: Any, seed: Any) -> Study:
    """A study with nothing chosen yet."""
    with at("observables"):
        if not isinstance(observables, Mapping) and observables is not None:
            observables = {text: text for text in values.each(observables, as_text)}
        if not (formulas := read_observables(observables, sde)):
            raise InputError('there are none. Give formulas by name, as in {"size": "x^2"}.')
    with at("x0"):
        starts = read_starts(x0, sde)
    with at("seed"):
        seed = read_seed(seed)
    # The law of two states takes longer than most answers, so it is asked only about wells.
    has_laws = sde.n == 1 or (sde.n == 2 and any(may_have_several_wells(sde, x) for x in starts))
    grid = {"scheme": (theta.SCHEME,), "theta": (), "h": (), "x0": tuple(starts)}
    return Study("", "", sde, grid, (), 0, seed, 0, (), None, 1, formulas, (), 0, has_laws)


def _ready(pilot: Pilot) -> list[Average]:
    """For each observable that is not refused, the start with the narrowest interval."""
    return [
        min(starts, key=lambda each: each.extrapolated.margin() if each.extrapolated else 0)
        for name, starts in pilot.limits.items()
        if not any(_refusals(pilot, name))
    ]


def _refusals(pilot: Pilot, name: str) -> Iterator[str]:
    """Why the pilots give no number."""
    starts = pilot.limits[name]
    doubts = list(dict.fromkeys(doubt for each in starts for doubt in each.doubts))
    limits = {notation.point(a.series[0].cell.x0): a.extrapolated for a in starts if a.extrapolated}
    pairs = (pair for pair in combinations(limits.items(), 2) if disagree(pair[0][1], pair[1][1]))
    tail = np.median([series.tail_index for each in starts for series in each.series])
    if failed := [doubt for doubt in doubts if doubt.kind == Kind.FAILED]:
        yield _worded(failed[0], pilot.study)
    elif any(each.moments and not np.isfinite(each.moments.value).all() for each in starts):
        yield "the paths grow without bound, so there is no stationary law"
    elif hopeless := [doubt for doubt in doubts if doubt.kind == Kind.NO_MEAN]:
        yield f"no stationary mean can be given, as {hopeless[0]}"
    elif not all(math.isfinite(limit.margin()) for limit in limits.values()):
        yield "the formula's variance is beyond double precision: rescale it"
    elif pilot.kinds(name) & set(CURABLE):
        if Kind.UNSETTLED in pilot.kinds(name) and (pair := next(pairs, None)):
            each = (f"x0 = {notation.brief_point(k)} gives {v.estimate.value:.4g}" for k, v in pair)
            yield f"the starts disagree: {' and '.join(each)}"
        yield _worded(next(doubt for doubt in doubts if doubt.kind in CURABLE), pilot.study)
    elif tail < _NO_MEAN_BELOW and not math.isfinite(starts[0].exact.value):
        yield f"with a tail index of {tail:.1f} there may be no mean: average a tamer formula"


def _worded(doubt: Doubt, study: Study) -> str:
    """The caller chooses no step or horizon, so the remedy differs from a study's."""
    if doubt == OVERSHOOT:
        return (
            f"{doubt.cause}, even at h = {notation.step(study.steps[0])}: extend it with abs or max"
        )
    if doubt.kind == Kind.FAILED:
        line = advice.for_boundaries(study)
        remedy = f"if the states have a boundary, {line}" if line else "it may blow up"
        return f"paths of the equation fail even at h = {notation.step(study.steps[0])}: {remedy}"
    if doubt.kind in (Kind.UNSETTLED, Kind.CONTRADICTED):
        return (
            f"{doubt.cause} (t = {study.horizon:g}): there may be no single stationary law, or it "
            "needs more `seconds`"
        )
    if doubt.kind == Kind.COARSE:
        return f"{doubt.cause}: allow more `seconds`"
    return f"{doubt.cause}: lower the tolerance" if doubt.kind == Kind.RARE else str(doubt)


def _warnings(outcome: Outcome, found: Refined, tolerance: float) -> Iterator[str]:
    yield from (_worded(doubt, found.study) for doubt in outcome.doubts)
    if outcome.is_refuted:
        return
    if (margin := outcome.limit.margin()) > tolerance and found.seconds_needed:
        yield (
            f"time ran out at ±{margin:.2g}: the tolerance would take about "
            f"{notation.duration(found.seconds_needed)} more"
        )
    elif margin > tolerance and not outcome.doubts:
        yield f"±{margin:.2g} is as far as rounding or the other formulas allow: ask for no less"
    elif found.seconds_needed:
        yield "time ran out, so this seed may give another value: allow more `seconds`"
