"""What a reader is told first: the best mean that the run has, and what to do about trouble."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from stheta import notation
from stheta.ensemble.grid import Place, described
from stheta.errors import quoted
from stheta.measures.stationarity import UNSETTLED, Finding
from stheta.model.stable import poles
from stheta.study.settings import Study
from stheta.verdicts import advice
from stheta.verdicts.claim import Tables
from stheta.verdicts.settling import unsettled_reason

_MOST_FAILED = 0.1  # of the paths; beyond it a mean says more of who survives than of the law
_REMEDIES = {
    "overflow": "For overflow, use a smaller h, or an implicit step with theta at least 0.5; if "
    "that does not help, the equation itself blows up.",
    "no_root": "For no_root, use a smaller h.",
    "left_domain": "For left_domain, a step overshot to where a coefficient is undefined, which a "
    "smaller h seldom cures. Give the model a `domain`, or extend the formula with max or if.",
}
_AT_POLES = (
    " The drift divides by {}: no step can land where that is 0. If the drift only jumps there, "
    "write the jump with sign(), or smooth it by adding a small number to the denominator."
)


class Headline(NamedTuple):
    averages: list[dict[str, Any]]
    warnings: list[str]
    notes: list[str]


def of_run(study: Study, tables: Tables) -> Headline:
    told = Headline([], [], [])
    if "failures" in tables:
        settling = tables["stationarity"]
        told.warnings.extend(_about_failures(study, tables["failures"]))
        told.warnings.extend(_about_settling(settling, Finding.COLLAPSING))
        told.warnings.extend(_about_settling(settling, Finding.LEAKING))
        told.warnings.extend(_about_settling(settling, *UNSETTLED))
        for remark in _about_settling(settling, Finding.UNCONFINED):
            if line := advice.for_angles(study):
                told.warnings.append(f"{remark} For an angle, {line}.")
            else:
                told.notes.append(remark)
    if (boundary := tables.get("boundary")) is not None:
        cells = boundary[boundary.role == "cell"]
        low, high = (f"{100 * share:.3g}%" for share in cells.share_outside.agg(["min", "max"]))
        share = low if low == high else f"Up to {high}" if low == "0%" else f"From {low} to {high}"
        if cells.share_outside.any():
            told.notes.append(f"{share} of a cell's steps left the domain; see boundary.csv.")
    if (refusals := tables.get("law_refusals")) is not None:
        count, reason = f"{len(refusals)} of {len(study.cells)}", refusals.reason.iloc[0]
        told.notes.append(f"The true W_p is not given in {count} cells; in the first, {reason}.")
    beside: dict[tuple[str, str], list[str]] = {}
    if "observables" in tables:
        for name, rows in tables["observables"].groupby("name"):
            told.averages.append(best := _soundest(study, rows))
            # A clean headline must not hide that the table holds doubted rows beside it.
            doubted = rows[(rows.h == best["h"]) & (rows.warning != "")].to_dict("records")
            if best["h"] and not doubted:  # then it says why it is not the equation's own
                doubted = rows[(rows.h == 0) & (rows.warning != "")].to_dict("records")
            if doubted and not best["warning"]:
                h = None if doubted[0]["h"] == best["h"] else 0
                place, why = described({**doubted[0], "h": h}), doubted[0]["warning"]
                beside.setdefault((place, why), []).append(f"'{name}'")
    for (place, why), names in beside.items():
        told.warnings.append(f"At {place}, the mean of {notation.listed(names)} is doubted: {why}.")
    return told


def _soundest(study: Study, rows: pd.DataFrame) -> dict[str, Any]:
    """The featured cell's row, unless another has fewer faults or is under half as wide."""
    featured = study.place(study.featured(), without="h")

    def is_void(row: dict[str, Any]) -> bool:
        return row["paths_failed"] > _MOST_FAILED * study.paths or not math.isfinite(row["value"])

    def faults(row: dict[str, Any]) -> tuple:
        doubts = len(row["warning"].split("; ")) if row["warning"] else 0
        is_featured = all(value in (None, row[key]) for key, value in featured.items())
        width = (row["high"] - row["low"]) / (2 if is_featured else 1)
        return is_void(row), row["paths_failed"] > 0, row["h"], doubts, width

    best = min(rows.to_dict("records"), key=faults)
    return best | dict.fromkeys(("value", "low", "high"), math.nan) if is_void(best) else best


def _about_failures(study: Study, rows: pd.DataFrame) -> Iterator[str]:
    if counts := {name: count for name in _REMEDIES if (count := rows[name].sum())}:
        causes = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        remedies = dict(_REMEDIES)
        if pole := next((pole for b in study.sde.b for pole in poles(b)), None):
            remedies["no_root"] += _AT_POLES.format(quoted(str(pole).replace("**", "^")))
        # Where only explicit steps overflow, a boundary is not to blame.
        suspect = rows[(rows.ok < study.paths) & ((rows.theta >= 0.5) | (rows.left_domain > 0))]
        if line := advice.for_boundaries(study) if len(suspect) else "":
            remedies["left_domain"] = (
                "For left_domain, a step overshot to where a coefficient is undefined."
            )
            line = f" If the states have a boundary, {line}."
        yield (
            f"Paths failed in {(rows.ok < study.paths).sum()} of {len(rows)} ensembles ({causes}). "
            "Measurements there describe the surviving paths only. "
            + " ".join(remedies[name] for name in counts)
            + line
        )


def _about_settling(rows: pd.DataFrame, *findings: Finding) -> Iterator[str]:
    if found := [row for row in rows.itertuples() if row.finding in findings]:
        some = f", as at {described(found[0]._asdict())}" if len(found) < len(rows) else ""
        yield f"In {len(found)} of {len(rows)} cells{some}: {unsettled_reason(found)}"


def about_fold(place: Place, excess: float, point: list[float]) -> str:
    return (
        f"At {described({**place, 'x0': None})} the implicit equation can have several roots near "
        f"{notation.brief_point(notation.point(point))}, and the solver takes the one that "
        f"Newton's method reaches from the last state. Keep h below {place['h'] / excess:.3g}."
    )
