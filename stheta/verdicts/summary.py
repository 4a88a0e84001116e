"""Joins the tables with the theory: bounds beside the measurements, and a verdict on each claim."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import stheta
from stheta.measures.folds import find_fold
from stheta.schemes import theta
from stheta.sources import declared, versions
from stheta.study.settings import Study
from stheta.theory.bounds import Guarantee
from stheta.verdicts import advice, comparison, headline
from stheta.verdicts.claim import Evidence, Tables

TITLES = {"verdicts": "A verdict for each claim and cell", "schemes": comparison.TITLE}


def theory_of(study: Study, check: dict[str, Any], tables: Tables | None = None) -> dict[str, Any]:
    """The check, with what follows from it for this study's grid.

    Before a run has tables, folds are sought between the starts and the unit cube.
    """
    guarantee, notes, warnings = Guarantee.from_check(check), [], study.flaws()
    if tables is None:
        cell = max(study.cells, key=lambda cell: cell.constants[0])
        fold = find_fold(cell, np.vstack([study.grid["x0"], np.outer([1, -1], [1] * study.sde.n)]))
        if fold:
            line = advice.for_boundaries(study)
            remedy = f" If paths cannot get there, {line} instead." if line else ""
            warnings.append(headline.about_fold(study.place(cell), *fold) + remedy)
    elif "folds" in tables:
        row = tables["folds"].loc[tables["folds"].excess.idxmax()]
        warnings.append(headline.about_fold(dict(row), row.excess, row.point))
    if reasons := list(filter(None, map(guarantee.why_outside, study.cells))):
        is_whole = len(reasons) == len(study.cells)
        subject, why = ("The study", reasons[-1]) if is_whole else ("Part of the grid", reasons[0])
        notes.append(f"{subject} is outside the theory: {why}.")
        # A bounded second moment gives tight time averages, whose limit is invariant.
        if (
            is_whole
            and not study.sde.domain
            and check["assumptions"]["dissipativity"]["status"] == "proved"
        ):
            notes[-1] += " Dissipativity is proved, so an invariant law exists."
    if check["out_of_time"]:
        warnings.append(
            "The check ran out of time, so it may have proved less than it could. A second run "
            "gives it five times as long, and `stheta check --seconds` any time."
        )
    is_covered = theta.SCHEME in study.grid["scheme"] and not study.sde.domain
    rates = list(map(guarantee.for_theta, study.grid["theta"])) if is_covered else []
    return {**check, "theory": rates, "warnings": warnings, "notes": notes}


def conclude(
    study: Study, check: dict[str, Any], tables: Tables, on_error: Callable[[str, Exception], None]
) -> tuple[dict[str, Any], Tables]:
    """The summary, and the tables with the bounds and the verdicts added."""
    claims = sorted(declared("stheta.verdicts", "CLAIM"), key=lambda claim: claim.rank)
    guarantee, checks = Guarantee.from_check(check), []
    for claim in (claim for claim in reversed(claims) if claim.table in tables):
        try:
            tables = {**tables, **claim.with_bounds(Evidence(study, guarantee, tables))}
            for place, found in claim.judge(Evidence(study, guarantee, tables)):
                judgement = {k: value for k, value in found._asdict().items() if value is not None}
                checks.append({"name": claim.name, **place, **judgement})
        except Exception as error:
            on_error(f"verdict {claim.name}", error)
    tables = {**comparison.table(study, tables), **tables}
    theory, told = theory_of(study, check, tables), headline.of_run(study, tables)
    summary = {
        "study": study.name,
        "stheta": stheta.__version__,
        "checks": checks,
        "averages": told.averages,
        **theory,
        "warnings": theory["warnings"] + told.warnings,
        "notes": theory["notes"] + told.notes,
        "claims": [{"name": c.name, "statement": c.statement, "needs": c.needs} for c in claims],
        "versions": versions(),
    }
    verdicts = pd.DataFrame(checks).drop(columns="measured", errors="ignore")
    return summary, {"verdicts": verdicts, **tables} if checks else tables
