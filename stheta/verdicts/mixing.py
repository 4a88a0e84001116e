"""This claim says that a method's law converges exponentially in W_p to a unique invariant law."""

import math
from collections.abc import Iterator

from stheta.ensemble.grid import Cell, Place
from stheta.notation import format_interval
from stheta.verdicts.claim import (
    Claim,
    Evidence,
    Judgement,
    TableRow,
    Tables,
    Verdict,
    conservative_lower_limit,
    describe_decay_rate,
    describe_ratio_to_guarantee,
)

_BOUND_ALLOWANCE = 1.1  # a factor on the bound, which is itself estimated from a sample


def with_bounds(evidence: Evidence) -> Tables:
    """Return the mixing tables with the theory's bound on W_p and its decay rate added.

    By Jensen's inequality W_p <= (E|X - Y|²)^(p/2), where Y starts in the invariant law and shares
    X's noise. So the contraction bound applies with the power p/2, and its decay rate with the
    factor p/2.
    """
    fits = evidence.grouped_rows("mixing_rates", "p")
    bounds = []
    for (cell, p), rows in evidence.grouped_rows("mixing", "p").items():
        times = [row.time for row in rows]
        mean_squares = evidence.guarantee.contraction_bounds(
            cell, times, fits[cell, p][0].start_gap
        )
        bounds += [mean_square ** (p / 2) if p <= 1 else math.nan for mean_square in mean_squares]
    rates = evidence.with_guaranteed_rates(
        "mixing_rates", factor=lambda fit: fit.p / 2 if fit.p <= 1 else math.nan
    )
    return {
        "mixing": evidence.tables["mixing"].assign(bound=bounds),
        "mixing_rates": rates.drop(columns="start_gap"),
    }


def judge(evidence: Evidence) -> Iterator[tuple[Place, Judgement]]:
    """Yield the coordinates of each cell and p, with the verdict on its exponential convergence."""
    fits = evidence.grouped_rows("mixing_rates", "p")
    disagreement = _disagreement_between_starts(evidence)
    for (cell, p), rows in evidence.grouped_rows("mixing", "p").items():
        if p > 1:  # the theory makes no claim there
            continue
        [fit] = fits[cell, p]
        measured = describe_decay_rate("W_p to the stationary law", fit)
        judgement = evidence.obstacles([cell]).judgement(measured, needs_stationarity=True)
        if judgement is None:
            judgement = _judge_mixing(rows, fit, measured, disagreement.get((cell, p)))
            judgement = evidence.noting_unproved_assumptions(judgement)
        yield {**evidence.study.cell_columns(cell), "p": p}, judgement


def _disagreement_between_starts(evidence: Evidence) -> dict[tuple[Cell, float], bool]:
    """Return, by (cell, p), whether the law at the horizon differs from that of another start.

    The result is empty for a study with one start.
    """
    disagrees: dict[tuple[Cell, float], bool] = {}
    for (first, y0, p), [row] in evidence.grouped_rows("limits", "y0", "p").items():
        for cell in (first, evidence.cell_of(row, x0=y0)):
            disagrees[cell, p] = disagrees.get((cell, p)) or row.distinct
    return disagrees


def _judge_mixing(
    rows: list[TableRow], fit: TableRow, measured: str, starts_disagree: bool | None
) -> Judgement:
    """Return the verdict on whether W_p to the invariant law decays as fast as theory guarantees.

    `rows` has W_p and its bound at each time, `fit` has its decay rate, and `measured` is the
    sentence on that rate. `starts_disagree` is None if there is no other start to compare with.
    """
    if math.isnan(fit.guaranteed):
        reason = "The check of the assumptions found no value for beta, so no rate is guaranteed."
        return Judgement(Verdict.INCONCLUSIVE, f"{reason} {measured}".strip())
    for row in rows:
        if _clearly_exceeds_bound(row):
            value = format_interval(row.value, row.low, row.high)
            reason = f"At t = {row.time:g}, W_p is {value}, above its bound {row.bound:.3g}."
            return Judgement(Verdict.VIOLATED, reason)
    if starts_disagree:
        reason = (
            "At the horizon, the laws from different starts still differ. Lengthen the horizon."
        )
        return Judgement(Verdict.INCONCLUSIVE, reason)

    agreement = ""
    if starts_disagree is not None:
        agreement = " The starts reach one law, within sampling error."
    if fit.low >= fit.guaranteed:
        reason = f"{measured} {describe_ratio_to_guarantee(fit)}{agreement}"
        return Judgement(Verdict.CONSISTENT, reason)
    if not math.isnan(fit.rate):
        reason = (
            f"{measured} That does not clearly reach the guaranteed rate {fit.guaranteed:.3g}. "
            "Use more paths, or a start further from equilibrium."
        )
        return Judgement(Verdict.INCONCLUSIVE, reason)

    minimum_rate = _minimum_decay_rate(rows)
    if minimum_rate >= fit.guaranteed:
        reason = (
            "W_p falls to the level of sampling noise too soon for a fit. That takes a rate of at "
            f"least {minimum_rate:.3g}, against the guaranteed {fit.guaranteed:.3g}.{agreement}"
        )
        return Judgement(Verdict.CONSISTENT, reason)
    reason = (
        "W_p is above sampling noise at fewer than three early times, so no decay rate can be "
        "fitted. Save more early times, or use a start further from equilibrium."
    )
    return Judgement(Verdict.INCONCLUSIVE, reason)


def _clearly_exceeds_bound(row: TableRow) -> bool:
    """Return whether an empirical W_p exceeds its bound by more than sampling can explain.

    Each of the two samples adds at most the sampling noise, `row.floor`, to the true distance.
    """
    if not row.resolved:
        return False
    lower_limit = conservative_lower_limit(row.value, row.low) - 2 * row.floor
    return lower_limit > _BOUND_ALLOWANCE * row.bound


def _minimum_decay_rate(rows: list[TableRow]) -> float:
    """Return a lower limit on W_p's average decay rate until it falls to the sampling noise.

    `rows` has W_p at each time from 0. The rate is log(W_p(0) / W_p(t)) / t at the first unresolved
    time t, from the least favourable confidence limits. It is NaN if those give no such limit.
    """
    initial = rows[0]
    first_unresolved = next(row for row in rows if not row.resolved)
    has_limits = initial.low > 0 and 0 < first_unresolved.high < math.inf
    if first_unresolved is initial or not has_limits:
        return math.nan
    return math.log(initial.low / first_unresolved.high) / first_unresolved.time


CLAIM = Claim(
    name="mixing",
    statement="The law converges exponentially to one invariant law",
    why_untested="the test needs the mixing analysis, and a p of at most 1",
    table="mixing",
    judge=judge,
    figure="mixing",
    with_bounds=with_bounds,
    rank=30,
)
