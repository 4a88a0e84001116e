"""The verdict on W_p(π_h, π) <= C h^(p/2), and on whether that rate is sharp."""

import math

from stheta.notation import interval, step
from stheta.theory.verdicts import CONSISTENT, INCONCLUSIVE, VIOLATED, Circumstances, Row, Verdict

# A slope over finite steps only tends to the rate, so one within a tenth of p/2 agrees with it.
SLACK = 0.1
_SATURATED = 0.25  # of the distance between independent paths
_NAMES = {"law": "the true distance", "coupling": "the upper bound", "dual": "the lower bound"}


def _fitted(rates: dict[str, Row]) -> dict[str, Row]:
    return {
        name: rates[name]
        for name in _NAMES
        if name in rates and not math.isnan(rates[name]["slope"])
    }


def sharpness(rates: dict[str, Row], p: float) -> str:
    """An upper bound can only show that the rate is not sharp, and a lower one that it is."""
    fits = _fitted(rates)
    for name in ("law", "coupling"):
        if name in fits and fits[name]["low"] > p / 2 * (1 + 3 * SLACK):
            return "not sharp"
    for name in ("law", "dual"):
        if (
            name in fits
            and (1 - 2 * SLACK) * p / 2
            <= fits[name]["low"]
            <= fits[name]["high"]
            <= (1 + 2 * SLACK) * p / 2
        ):
            return "sharp"
    return "undecided"


def rate(rates: dict[str, Row], p: float, given: Circumstances) -> Verdict:
    """`rates` holds the fitted slope of each estimator."""
    fits, claimed = _fitted(rates), p / 2
    slopes = [
        f"{interval(fit['slope'], fit['low'], fit['high'])} for {_NAMES[name]} "
        f"(h from {step(fit['h_min'])} to {step(fit['h_max'])})"
        for name, fit in fits.items()
        if name != "dual" or "law" not in fits
    ]
    measured = f"The slope in h is {', and '.join(slopes)}." if slopes else ""
    if obstacle := given.obstacle(measured, needs_stationarity=True):
        return obstacle
    against = f"{measured} The claim is at least p/2 = {claimed:g}."
    enough = (1 - SLACK) * claimed
    slow = [name for name in ("law", "dual") if name in fits and fits[name]["high"] < enough]
    if any(fits[name]["low"] >= enough for name in ("law", "coupling") if name in fits):
        remark = {"sharp": " The rate is sharp.", "not sharp": " It is not sharp over these steps."}
        return given.verdict(CONSISTENT, against + remark.get(sharpness(rates, p), ""))
    saturation = fits.get("law", {}).get("law_saturation", 0)
    if not (fits["coupling"]["saturation"] if "coupling" in fits else saturation) < _SATURATED:
        reason = "Even the finest step's error is as wide as the law itself. Use smaller steps."
        return given.verdict(INCONCLUSIVE, f"{against} {reason}")
    if "law" in slow or (slow and "coupling" in fits):
        return given.verdict(
            VIOLATED, f"{against} {_NAMES[slow[0]].capitalize()} falls more slowly."
        )
    if set(fits) == {"law"}:
        return given.verdict(INCONCLUSIVE, f"{against} Its error decides nothing. Add other steps.")
    if fits:
        reason = "A slow or uncertain upper bound decides nothing. Use more paths or smaller steps."
        return given.verdict(INCONCLUSIVE, f"{against} {reason}")
    return given.verdict(
        INCONCLUSIVE,
        "Fewer than three steps are resolved. Each needs enough paths, an error above rounding, "
        "and a reference at least 4 times as fine: use more paths or a finer reference.",
    )
