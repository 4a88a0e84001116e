"""The verdict on W_p(π_h, π) <= C h^(p/2), and on whether that rate is sharp."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from stheta.ensemble.grid import Cell, Place
from stheta.notation import interval, step
from stheta.verdicts.claim import Caveats, Claim, Evidence, Judgement, Verdict

# A slope over finite steps only tends to the rate, so one within a tenth of p/2 agrees with it.
SLACK = 0.1
_SATURATED = 0.25  # of the distance between independent paths
_NAMES = {"law": "the true distance", "coupling": "the upper bound", "dual": "the lower bound"}
Fits = dict[str, Any]  # the rows that have a slope, by estimator


def judge(evidence: Evidence) -> Iterator[tuple[Place, Judgement]]:
    for (cell, p), rows in evidence.groups("rates", "p").items():
        fits = {k: r for k in _NAMES for r in rows if r.estimator == k and r.slope == r.slope}
        # The lower bound is fitted from the coarsest steps on; trouble there costs only itself.
        if "dual" in fits and _caveats(evidence, cell, [fits["dual"]]).obstacle("", True):
            del fits["dual"]
        slopes = [
            f"{interval(fit.slope, fit.low, fit.high)} for {_NAMES[name]} "
            f"(h from {step(fit.h_min)} to {step(fit.h_max)})"
            for name, fit in fits.items()
            if name != "dual" or "law" not in fits
        ]
        measured = f"The slope in h is {', and '.join(slopes)}." if slopes else ""
        found = _caveats(evidence, cell, fits.values(), "dual").obstacle(measured, True)
        found = found or evidence.qualified(_judged(fits, p, measured))
        place = {**evidence.study.place(cell, without="h"), "p": p}
        yield place, found._replace(sharpness=_sharpness(fits, p))


def _caveats(evidence: Evidence, cell: Cell, fits: Iterable[Any], skipped: str = "") -> Caveats:
    """In the cells that the fits used; with no fit, in the three that one would use."""
    study, ranges = evidence.study, [(f.h_min, f.h_max) for f in fits if f.estimator != skipped]
    used = [h for h in study.steps if any(low <= h <= high for low, high in ranges)]
    cells = [replace(cell, h=h) for h in used or study.steps[-3:]]
    if not study.reference_step:  # the law alone, which no path enters
        return Caveats(evidence.guarantee.why_outside(cells[0]))
    return evidence.caveats(cells, study.reference(cell))


def _sharpness(fits: Fits, p: float) -> str:
    """An upper bound can only show that the rate is not sharp, and a lower one that it is."""
    if any(fits[k].low > p / 2 * (1 + 3 * SLACK) for k in ("law", "coupling") if k in fits):
        return "not sharp"
    least, most = (1 - 2 * SLACK) * p / 2, (1 + 2 * SLACK) * p / 2
    is_sharp = any(
        least <= fits[k].low <= fits[k].high <= most for k in ("law", "dual") if k in fits
    )
    return "sharp" if is_sharp else "undecided"


def _judged(fits: Fits, p: float, measured: str) -> Judgement:
    if not fits:
        return Judgement(
            Verdict.INCONCLUSIVE,
            "Fewer than three steps are resolved. Each needs enough paths, an error above "
            "rounding, and a reference at least 4 times as fine: use more paths or a finer "
            "reference.",
        )
    against, enough = f"{measured} The claim is at least p/2 = {p / 2:g}.", (1 - SLACK) * p / 2
    slow = [name for name in ("law", "dual") if name in fits and fits[name].high < enough]
    if any(fits[name].low >= enough for name in ("law", "coupling") if name in fits):
        remark = {"sharp": " The rate is sharp.", "not sharp": " It is not sharp over these steps."}
        return Judgement(Verdict.CONSISTENT, against + remark.get(_sharpness(fits, p), ""))
    saturation = fits["law"].law_saturation if "law" in fits else 0
    reason = "A slow or uncertain upper bound decides nothing. Use more paths or smaller steps."
    if not (fits["coupling"].saturation if "coupling" in fits else saturation) < _SATURATED:
        reason = "Even the finest step's error is as wide as the law itself. Use smaller steps."
    elif "law" in slow or (slow and "coupling" in fits):
        reason = f"{_NAMES[slow[0]].capitalize()} falls more slowly."
        return Judgement(Verdict.VIOLATED, f"{against} {reason}")
    elif set(fits) == {"law"}:
        reason = "Its error decides nothing. Add other steps."
    return Judgement(Verdict.INCONCLUSIVE, f"{against} {reason}")


_STATEMENT = "The invariant law converges at least like h^(p/2)"
CLAIM = Claim("rate", _STATEMENT, "it needs three steps and a reference", "rates", judge, rank=20)
