"""What a reader is told first: the best mean that the run has, and what to do about trouble."""

import math
from collections.abc import Iterator

from stheta import notation
from stheta.errors import quoted
from stheta.measures.folds import Fold
from stheta.measures.stationarity import Finding
from stheta.model.stable import poles
from stheta.stages.reductions.common import Row
from stheta.study.settings import Study
from stheta.theory.verdicts import unsettled_reason

_MOST_FAILED = 0.1  # of the paths; beyond it a mean says more of who survives than of the law
_REMEDIES = {
    "overflow": "For overflow, use a smaller h or a theta of at least 0.5; if that does not help, "
    "the equation itself blows up.",
    "no_root": "For no_root, use a smaller h.",
    "left_domain": "For left_domain, a step overshot to where a coefficient is undefined, which a "
    "smaller h seldom cures. Extend the formula there, as in sqrt(max(x, 0)) for sqrt(x).",
}
_AT_POLES = (
    " The drift divides by {}: no step can land where that is 0. If the drift only jumps there, "
    "write the jump with sign(), or smooth it by adding a small number to the denominator."
)


def averages(study: Study, rows: list[Row]) -> list[Row]:
    """For each observable its soundest row: at the featured theta and the first start, unless
    another has fewer faults or an interval under half as wide."""

    def is_void(row: Row) -> bool:
        return row["paths_failed"] > _MOST_FAILED * study.paths or not math.isfinite(row["value"])

    def faults(row: Row) -> tuple:
        doubts = len(row["warning"].split("; ")) if row["warning"] else 0
        return is_void(row), row["paths_failed"] > 0, row["h"], doubts

    def width(row: Row) -> float:
        is_featured = row["theta"] == study.featured_theta() and row["x0"] == first_start
        return (row["high"] - row["low"]) / (2 if is_featured else 1)

    first_start, best = notation.point(study.starts[0]), []
    for name in study.observables if rows else ():
        own = [row for row in rows if row["name"] == name]
        row = min(own, key=lambda row: (faults(row), width(row)))
        best.append(
            row | dict.fromkeys(("value", "low", "high"), math.nan) if is_void(row) else row
        )
    return best


def passed_over(headlines: list[Row], rows: list[Row]) -> Iterator[str]:
    """A clean headline must not hide that the table holds doubted rows beside it."""
    for best in (row for row in headlines if not row["warning"]):
        peers = [row for row in rows if (row["name"], row["h"]) == (best["name"], best["h"])]
        if doubted := next((row for row in peers if row["warning"]), None):
            place = f"theta = {doubted['theta']:g} and x0 = {notation.brief_point(doubted['x0'])}"
            yield f"The table's mean of {best['name']} at {place} is doubted: {doubted['warning']}."


def about_failures(study: Study, rows: list[Row]) -> Iterator[str]:
    if counts := {name: n for name in _REMEDIES if (n := sum(row[name] for row in rows))}:
        affected = sum(row["ok"] < study.paths for row in rows)
        causes = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        remedies = dict(_REMEDIES)
        if pole := next((pole for b in study.sde.b for pole in poles(b)), None):
            remedies["no_root"] += _AT_POLES.format(quoted(str(pole).replace("**", "^")))
        yield (
            f"Paths failed in {affected} of {len(rows)} ensembles ({causes}). Measurements there "
            f"describe the surviving paths only. {' '.join(map(remedies.__getitem__, counts))}"
        )


def about_settling(rows: list[Row], *findings: Finding) -> Iterator[str]:
    if found := [row for row in rows if row["finding"] in findings]:
        yield f"In {len(found)} of {len(rows)} cells: {unsettled_reason(found)}"


def about_fold(theta: float, h: float, fold: Fold) -> str:
    return (
        f"At theta = {theta:g} and h = {h:g} the implicit equation can have several roots near "
        f"{notation.brief_point(notation.point(fold.point))}, and the solver takes the one that "
        f"Newton's method reaches from the last state. Keep theta·h below {1 / fold.rate:.3g}."
    )
