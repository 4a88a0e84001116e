"""Holds the measurements of one cell against the claims about moments, contraction and mixing."""

import math
from typing import Any, NamedTuple

from stheta.notation import counted, exact, interval
from stheta.theory.bounds import Guarantee

Row = dict[str, Any]

CONSISTENT, VIOLATED = "consistent", "violated"
INCONCLUSIVE, OUTSIDE = "inconclusive", "outside-theory"
UNSETTLED = ("still moving", "starts disagree")


class Verdict(NamedTuple):
    verdict: str
    reason: str


class Circumstances(NamedTuple):
    """What limits every claim about some cells."""

    guarantee: Guarantee
    outside: str
    failed: int
    unknown: str  # why failures and stationarity are not known
    unsettled: str  # why the horizon's law may not be the stationary one

    def obstacle(self, measured: str, needs_stationarity: bool) -> Verdict | None:
        failures = f"{counted(self.failed, 'path')} failed" if self.failed else ""
        if self.outside:
            found = f"{failures}." if failures else measured
            return Verdict(OUTSIDE, f"The theory does not apply: {self.outside}. {found}".strip())
        if self.unknown:
            return Verdict(INCONCLUSIVE, self.unknown)
        if failures:
            return Verdict(INCONCLUSIVE, f"{failures}. See failures.csv, and the warning on them.")
        if needs_stationarity and self.unsettled:
            return Verdict(INCONCLUSIVE, self.unsettled)
        return None

    def verdict(self, verdict: str, reason: str) -> Verdict:
        if unproved := self.guarantee.unproved:
            reason += f" Not proved, only unrefuted: {', '.join(unproved)}."
        return Verdict(verdict, reason)


def unsettled_reason(rows: list[Row]) -> str:
    """From rows of the stationarity table; empty if all are stationary."""
    findings = {row["finding"] for row in rows} - {"stationary"}
    if not findings:
        return ""
    details = {row["finding"]: row["detail"] for row in rows}
    if where := details.get("collapsing"):
        return (
            f"The law collapses, as at extinction: {where}. It has no stationary density; if that "
            "is not meant, check the strength of the noise and the calculus."
        )
    if findings == {"unconfined"}:
        names = details["unconfined"]
        return f"Nothing confines {names}, so only formulas periodic there have a stationary mean."
    if "too few paths" in findings:
        return "Too few paths to tell whether the law has settled. Use more."
    if findings.isdisjoint(UNSETTLED):
        return "Only the horizon is saved, so stationarity cannot be tested. Save more times."
    horizons = [row["suggested_horizon"] for row in rows if row["finding"] in UNSETTLED]
    if any(map(math.isnan, horizons)):
        return "The law still depends on x0, with no sign of settling. Try a far longer horizon."
    return f"The horizon is too short to forget x0. A horizon of {exact(max(horizons))} should do."


def _far_below(row: Row, name: str) -> float:
    """A lower limit at about four standard errors, as many times and cells are tested at once."""
    return row["low"] ** 2 / row[name] if 0 < row[name] < 1e150 else row["low"]


def _against_bound(rows: list[Row], what: str, constants: str) -> Verdict | None:
    """None if the mean square is under its bound at every time."""
    if any(math.isnan(row["bound"]) for row in rows):
        return Verdict(INCONCLUSIVE, f"The check found no {constants}, so there is no bound.")
    for row in rows:
        if _far_below(row, "mean_square") > max(row["bound"] * (1 + 1e-9), row.get("floor", 0)):
            found = interval(row["mean_square"], row["low"], row["high"])
            return Verdict(
                VIOLATED,
                f"At t = {row['time']:g}, {what} is {found}, above its bound {row['bound']:.3g}.",
            )
    for row in rows:
        at_floor = row["mean_square"] <= row.get("floor", -1)
        if not (row["high"] <= row["bound"] * (1 + 1e-9) or at_floor):
            return Verdict(
                INCONCLUSIVE,
                f"At t = {row['time']:g}, the limits of {what} reach its bound. Use more paths.",
            )
    return None


def moment_bound(rows: list[Row], given: Circumstances) -> Verdict:
    last = rows[-1]
    measured = ""
    if math.isfinite(last["mean_square"]):
        measured = (
            f"At the horizon E|X|² is {interval(last['mean_square'], last['low'], last['high'])}."
        )
    if obstacle := given.obstacle(measured, needs_stationarity=False):
        return obstacle
    if trouble := _against_bound(rows, "E|X|²", "c1 and alpha"):
        return given.verdict(*trouble)
    reason = (
        f"{measured[:-1]}, against a bound of {last['bound']:.3g}; it is under the bound at every "
        "saved time."
    )
    return given.verdict(CONSISTENT, reason)


def _decay(what: str, fit: Row) -> str:
    if math.isnan(fit["rate"]):
        return ""
    found = interval(fit["rate"], fit["low"], fit["high"])
    return f"{what} decays at rate {found} for t from {fit['fit_from']:g} to {fit['fit_to']:g}."


def _margin(fit: Row) -> str:
    return f"That is {fit['ratio']:.3g} times the guaranteed {fit['guaranteed']:.3g}."


def contraction(rows: list[Row], fit: Row, given: Circumstances) -> Verdict:
    measured = _decay("E|X-Y|²", fit)
    if obstacle := given.obstacle(measured, needs_stationarity=False):
        return obstacle
    if trouble := _against_bound(rows, "E|X-Y|²", "beta"):
        return given.verdict(*trouble)
    rate = (
        f"{measured} {_margin(fit)}"
        if measured
        else "To fit its rate, save more early times or use more paths."
    )
    return given.verdict(CONSISTENT, f"E|X-Y|² is under its bound at every saved time. {rate}")


def _least_rate(rows: list[Row]) -> float:
    """A rate that W_p must have had, on average, to fall from its start to the floor."""
    start, landed = rows[0], next(row for row in rows if not row["resolved"])
    if landed is start or not 0 < landed["high"] < math.inf or not start["low"] > 0:
        return math.nan
    return math.log(start["low"] / landed["high"]) / landed["time"]


def mixing(rows: list[Row], fit: Row, limits: list[Row], given: Circumstances) -> Verdict:
    """`limits` compares this start's law at the horizon with those of the other starts."""
    measured = _decay("W_p to the stationary law", fit)
    if obstacle := given.obstacle(measured, needs_stationarity=True):
        return obstacle
    if math.isnan(fit["guaranteed"]):
        return given.verdict(
            INCONCLUSIVE, f"The check found no beta, so no rate is guaranteed. {measured}".strip()
        )
    for row in rows:
        # Sampling adds at most a floor's worth on each side, and the bound is itself estimated.
        if row["resolved"] and _far_below(row, "value") - 2 * row["floor"] > 1.1 * row["bound"]:
            found = interval(row["value"], row["low"], row["high"])
            reason = f"At t = {row['time']:g}, W_p is {found}, above its bound {row['bound']:.3g}."
            return given.verdict(VIOLATED, reason)
    if any(row["distinct"] for row in limits):
        return given.verdict(
            INCONCLUSIVE, "The starts have not reached one law. Lengthen the horizon."
        )
    agreement = " The starts reach one law, within sampling error." if limits else ""
    if not measured:
        least = _least_rate(rows)
        if least >= fit["guaranteed"]:
            reason = (
                f"W_p meets the sampling floor too soon for a fit, so at rate {least:.3g} or "
                f"more, against the guaranteed {fit['guaranteed']:.3g}."
            )
            return given.verdict(CONSISTENT, reason + agreement)
        reason = (
            "W_p meets the sampling floor within three saved times. Save more early times, or "
            "start further out."
        )
        return given.verdict(INCONCLUSIVE, reason)
    if not fit["low"] >= fit["guaranteed"]:
        reason = (
            f"{measured} That does not clearly reach the guaranteed {fit['guaranteed']:.3g}. Use "
            "more paths, or start further out."
        )
        return given.verdict(INCONCLUSIVE, reason)
    return given.verdict(CONSISTENT, f"{measured} {_margin(fit)}{agreement}")
