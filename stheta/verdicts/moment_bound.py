"""This claim says that the second moment E|X|² stays under the theory's explicit bound."""

import math
from collections.abc import Iterator

from stheta.ensemble.grid import Place
from stheta.notation import format_interval
from stheta.verdicts.claim import (
    Claim,
    Evidence,
    Judgement,
    TableRow,
    Tables,
    Verdict,
    judge_unless_under_bound,
)


def with_bounds(evidence: Evidence) -> Tables:
    """Return the table of second moments with the theory's bound on E|X|² added to each row."""
    bounds = []
    for (cell,), rows in evidence.grouped_rows("second_moments").items():
        bounds += evidence.guarantee.second_moment_bounds(cell, [row.time for row in rows])
    return {"second_moments": evidence.tables["second_moments"].assign(bound=bounds)}


def judge(evidence: Evidence) -> Iterator[tuple[Place, Judgement]]:
    """Yield the coordinates of each cell, with the verdict on its bound for E|X|²."""
    for (cell,), rows in evidence.grouped_rows("second_moments").items():
        final = rows[-1]
        # The second moment of an angle depends on where its circle is cut, and is not quoted.
        is_meaningful = math.isfinite(final.mean_square) and not cell.sde.domain.periods
        measured = f"{_describe_final_second_moment(final)}." if is_meaningful else ""
        judgement = evidence.obstacles([cell]).judgement(measured, needs_stationarity=False)
        if judgement is None:
            judgement = evidence.noting_unproved_assumptions(_judge_second_moment(rows))
        yield evidence.study.cell_columns(cell), judgement


def _describe_final_second_moment(row: TableRow) -> str:
    """Return a sentence, without its full stop, on E|X|² in the row for the horizon."""
    sentence = f"At the horizon E|X|² is {format_interval(row.mean_square, row.low, row.high)}"
    if not row.resolved:
        sentence += ", or far more, since a few paths dominate the estimate"
    return sentence


def _judge_second_moment(rows: list[TableRow]) -> Judgement:
    """Return the verdict on whether E|X|² is under its bound in the rows of all saved times."""
    judgement = judge_unless_under_bound(rows, quantity="E|X|²", constant_names="c1 and alpha")
    if judgement is not None:
        return judgement
    final = rows[-1]
    reason = (
        f"{_describe_final_second_moment(final)}, against a bound of {final.bound:.3g}; it is "
        "under the bound at every saved time."
    )
    return Judgement(Verdict.CONSISTENT, reason)


CLAIM = Claim(
    name="moment-bound",
    statement="The second moment stays under its explicit bound",
    why_untested="the moments analysis failed",
    table="second_moments",
    judge=judge,
    figure="second-moment",
    with_bounds=with_bounds,
    rank=50,
)
