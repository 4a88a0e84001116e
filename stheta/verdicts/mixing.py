"""The verdict on the law's exponential convergence to one invariant law."""

import math
from collections.abc import Iterator
from typing import Any

from stheta.ensemble.grid import Place
from stheta.notation import interval
from stheta.verdicts import claim
from stheta.verdicts.claim import Claim, Evidence, Judgement, Tables, Verdict


def with_bounds(evidence: Evidence) -> Tables:
    """W_p <= (E|X - Y|²)^(p/2), for Y started in the stationary law."""
    fits, bounds = evidence.groups("mixing_rates", "p"), []
    for (cell, p), rows in evidence.groups("mixing", "p").items():
        times, gap = [row.time for row in rows], fits[cell, p][0].start_gap
        bounds += [square ** (p / 2) for square in evidence.guarantee.contraction(cell, times, gap)]
    rates = evidence.with_guarantee("mixing_rates", lambda fit: fit.p / 2)
    curves = evidence.tables["mixing"].assign(bound=bounds)
    return {"mixing": curves, "mixing_rates": rates.drop(columns="start_gap")}


def judge(evidence: Evidence) -> Iterator[tuple[Place, Judgement]]:
    fits = evidence.groups("mixing_rates", "p")
    distinct: dict[tuple, bool] = {}
    for (cell, y0, p), [row] in evidence.groups("limits", "y0", "p").items():
        for each in (cell, evidence.cell(row, x0=y0)):
            distinct[each, p] = distinct.get((each, p)) or row.distinct
    for (cell, p), rows in evidence.groups("mixing", "p").items():
        [fit] = fits[cell, p]
        measured = claim.decay("W_p to the stationary law", fit)
        found = evidence.caveats([cell]).obstacle(measured, needs_stationarity=True)
        found = found or evidence.qualified(_judged(rows, fit, measured, distinct.get((cell, p))))
        yield {**evidence.study.place(cell), "p": p}, found


def _judged(rows: list[Any], fit: Any, measured: str, is_distinct: bool | None) -> Judgement:
    """`is_distinct` compares the law at the horizon with those from other starts, if any."""
    if math.isnan(fit.guaranteed):
        reason = f"The check found no beta, so no rate is guaranteed. {measured}"
        return Judgement(Verdict.INCONCLUSIVE, reason.strip())
    for row in rows:
        # Sampling adds at most a floor's worth on each side, and the bound is itself estimated.
        if row.resolved and claim.far_below(row, row.value) - 2 * row.floor > 1.1 * row.bound:
            found = interval(row.value, row.low, row.high)
            reason = f"At t = {row.time:g}, W_p is {found}, above its bound {row.bound:.3g}."
            return Judgement(Verdict.VIOLATED, reason)
    if is_distinct:
        reason = "The starts have not reached one law. Lengthen the horizon."
        return Judgement(Verdict.INCONCLUSIVE, reason)
    agreement = "" if is_distinct is None else " The starts reach one law, within sampling error."
    if fit.low >= fit.guaranteed:
        return Judgement(Verdict.CONSISTENT, f"{measured} {claim.margin(fit)}{agreement}")
    if measured:
        reason = f"{measured} That does not clearly reach the guaranteed {fit.guaranteed:.3g}."
        return Judgement(Verdict.INCONCLUSIVE, f"{reason} Use more paths, or start further out.")
    if (least := _least_rate(rows)) >= fit.guaranteed:
        reason = (
            f"W_p meets the sampling floor too soon for a fit, so at rate {least:.3g} or more, "
            f"against the guaranteed {fit.guaranteed:.3g}."
        )
        return Judgement(Verdict.CONSISTENT, reason + agreement)
    reason = "W_p meets the sampling floor within three saved times."
    return Judgement(Verdict.INCONCLUSIVE, f"{reason} Save more early times, or start further out.")


def _least_rate(rows: list[Any]) -> float:
    """A rate that W_p must have had, on average, to fall from its start to the floor."""
    start, landed = rows[0], next(row for row in rows if not row.resolved)
    if landed is start or not 0 < landed.high < math.inf or not start.low > 0:
        return math.nan
    return math.log(start.low / landed.high) / landed.time


_STATEMENT = "The law converges exponentially to one invariant law"
CLAIM = Claim("mixing", _STATEMENT, "its analysis failed", "mixing", judge, with_bounds, rank=30)
