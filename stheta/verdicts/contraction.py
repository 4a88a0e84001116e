"""This claim says that paths from two starts contract exponentially when they share their noise."""

from collections.abc import Iterator

import numpy as np

from stheta.ensemble.grid import Place
from stheta.measures.estimate import squared_length
from stheta.verdicts.claim import (
    Claim,
    Evidence,
    Judgement,
    TableRow,
    Tables,
    Verdict,
    describe_decay_rate,
    describe_ratio_to_guarantee,
    judge_unless_under_bound,
)


def with_bounds(evidence: Evidence) -> Tables:
    """Return the contraction tables with the theory's bound on E|X - Y|² and its decay rate added.

    The bound is proportional to |G(x0) - G(y0)|², where G(x) = x - θh b(x).
    """
    bounds = []
    for (cell, y0), rows in evidence.grouped_rows("contraction", "y0").items():
        other_cell = evidence.cell_of(rows[0], x0=y0)
        mapped_x0, mapped_y0 = cell.implicit_map(np.array([cell.x0, other_cell.x0]))
        initial_gap = float(squared_length(mapped_x0 - mapped_y0))
        bounds += evidence.guarantee.contraction_bounds(
            cell, [row.time for row in rows], initial_gap
        )
    rates = evidence.with_guaranteed_rates("contraction_rates", factor=lambda fit: 1)
    return {
        "contraction": evidence.tables["contraction"].assign(bound=bounds),
        "contraction_rates": rates,
    }


def judge(evidence: Evidence) -> Iterator[tuple[Place, Judgement]]:
    """Yield the coordinates of each pair of starts, with the verdict on their contraction."""
    fits = evidence.grouped_rows("contraction_rates", "y0")
    for (cell, y0), rows in evidence.grouped_rows("contraction", "y0").items():
        [fit] = fits[cell, y0]
        obstacles = evidence.obstacles([cell, evidence.cell_of(fit, x0=y0)])
        measured = describe_decay_rate("E|X-Y|²", fit)
        judgement = obstacles.judgement(measured, needs_stationarity=False)
        if judgement is None:
            judgement = evidence.noting_unproved_assumptions(_judge_contraction(rows, fit))
        yield {**evidence.study.cell_columns(cell), "y0": y0}, judgement


def _judge_contraction(rows: list[TableRow], fit: TableRow) -> Judgement:
    """Return the verdict on whether E|X - Y|² is under its bound at every saved time.

    `rows` has one row for each time. The fitted decay rate `fit` is only quoted in the reason.
    """
    judgement = judge_unless_under_bound(rows, quantity="E|X-Y|²", constant_names="beta")
    if judgement is not None:
        return judgement
    decay = describe_decay_rate("E|X-Y|²", fit)
    if decay:
        about_rate = f"{decay} {describe_ratio_to_guarantee(fit)}"
    else:
        about_rate = "To fit its decay rate, save more early times or use more paths."
    reason = f"E|X-Y|² is under its bound at every saved time. {about_rate}"
    return Judgement(Verdict.CONSISTENT, reason)


CLAIM = Claim(
    name="contraction",
    statement="Paths from different starts contract exponentially",
    why_untested="the test needs two starts",
    table="contraction",
    judge=judge,
    figure="contraction",
    with_bounds=with_bounds,
    rank=40,
)
