"""The verdict on the explicit bound for E|X|²."""

import math
from collections.abc import Iterator
from typing import Any

from stheta.ensemble.grid import Place
from stheta.notation import interval
from stheta.verdicts.claim import Claim, Evidence, Judgement, Tables, Verdict, against_bound


def with_bounds(evidence: Evidence) -> Tables:
    groups, bound = evidence.groups("second_moments").items(), evidence.guarantee.second_moment
    bounds = [b for (cell,), rows in groups for b in bound(cell, [row.time for row in rows])]
    return {"second_moments": evidence.tables["second_moments"].assign(bound=bounds)}


def judge(evidence: Evidence) -> Iterator[tuple[Place, Judgement]]:
    for (cell,), rows in evidence.groups("second_moments").items():
        last = rows[-1]
        measured = f"At the horizon E|X|² is {interval(last.mean_square, last.low, last.high)}"
        if not last.resolved:
            measured += ", or far more, as a few paths carry it"
        is_told = math.isfinite(last.mean_square) and not cell.sde.domain.periods
        told = f"{measured}." if is_told else ""
        obstacle = evidence.caveats([cell]).obstacle(told, needs_stationarity=False)
        yield evidence.study.place(cell), obstacle or evidence.qualified(_judged(rows, measured))


def _judged(rows: list[Any], measured: str) -> Judgement:
    reason = f"against a bound of {rows[-1].bound:.3g}; it is under the bound at every saved time."
    trouble = against_bound(rows, "E|X|²", "c1 and alpha")
    return trouble or Judgement(Verdict.CONSISTENT, f"{measured}, {reason}")


_STATEMENT = "The second moment stays under its explicit bound"
CLAIM = Claim("moment-bound", _STATEMENT, "", "second_moments", judge, with_bounds, rank=50)
