"""The verdict on the exponential contraction of paths that share their noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stheta.ensemble.grid import Place
from stheta.measures.estimate import squared_length
from stheta.verdicts import claim
from stheta.verdicts.claim import Claim, Evidence, Judgement, Tables, Verdict


def with_bounds(evidence: Evidence) -> Tables:
    bounds = []
    for (cell, y0), rows in evidence.groups("contraction", "y0").items():
        x, y = cell.implicit_map(np.array([cell.x0, evidence.cell(rows[0], x0=y0).x0]))
        gap = float(squared_length(x - y))
        bounds += evidence.guarantee.contraction(cell, [row.time for row in rows], gap)
    return {
        "contraction": evidence.tables["contraction"].assign(bound=bounds),
        "contraction_rates": evidence.with_guarantee("contraction_rates", lambda fit: 1),
    }


def judge(evidence: Evidence) -> Iterator[tuple[Place, Judgement]]:
    fits = evidence.groups("contraction_rates", "y0")
    for (cell, y0), rows in evidence.groups("contraction", "y0").items():
        [fit] = fits[cell, y0]
        caveats = evidence.caveats([cell, evidence.cell(fit, x0=y0)])
        obstacle = caveats.obstacle(claim.decay("E|X-Y|²", fit), needs_stationarity=False)
        place = {**evidence.study.place(cell), "y0": y0}
        yield place, obstacle or evidence.qualified(_judged(rows, fit))


def _judged(rows: list[Any], fit: Any) -> Judgement:
    rate = "To fit its rate, save more early times or use more paths."
    if measured := claim.decay("E|X-Y|²", fit):
        rate = f"{measured} {claim.margin(fit)}"
    reason = f"E|X-Y|² is under its bound at every saved time. {rate}"
    return claim.against_bound(rows, "E|X-Y|²", "beta") or Judgement(Verdict.CONSISTENT, reason)


_STATEMENT = "Paths from different starts contract exponentially"
CLAIM = Claim(
    "contraction", _STATEMENT, "it needs two starts", "contraction", judge, with_bounds, 40
)
