"""Joins the reductions with the theory: bounds beside the measurements, and a verdict on each."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

import stheta
from stheta import notation
from stheta.ensemble.schema import versions
from stheta.measures.estimate import squared_length
from stheta.solver.limits import STATUS_NAMES
from stheta.stages.reductions.common import Row, Tables
from stheta.study.settings import Study, coordinates
from stheta.theory import rate, verdicts
from stheta.theory.bounds import Guarantee, implicit_map, several_roots_warning
from stheta.theory.verdicts import Circumstances, Verdict

_CELL = ("theta", "h", "x0")
_UNSETTLED = ("still moving", "starts disagree")


def theory_of(study: Study, check: dict[str, Any]) -> dict[str, Any]:
    """The check, with what follows from it for this study's grid."""
    guarantee = Guarantee.from_check(check)
    warnings = [several_roots_warning(check, study.thetas[-1], study.steps[0])]
    if why := guarantee.why_outside(study.thetas[0], study.steps[0]):
        whole = guarantee.why_outside(study.thetas[-1], study.steps[-1])
        warnings.append(
            f"{'The study' if whole else 'Part of the grid'} is outside the theory: {whole or why}."
        )
    if check["out_of_time"]:
        warnings.append("The check ran out of time, so it may have proved less than it could.")
    return {
        **check,
        "theory": [guarantee.for_theta(theta) for theta in study.thetas],
        "warnings": [warning for warning in warnings if warning],
    }


def description(study: Study) -> dict[str, Any]:
    """The study's settings with every default filled in, under the keys of a study file."""
    reference = {"h": study.reference_step, "theta": study.reference_theta}
    return {
        "model": {key: value for key, value in study.sde.to_dict().items() if value},
        "theta": list(study.thetas),
        "h": list(study.steps),
        "x0": [list(x0) if study.sde.n > 1 else x0[0] for x0 in study.starts],
        "horizon": study.horizon,
        "paths": study.paths,
        "seed": study.seed,
        "save_at": list(study.times),
        "p": list(study.powers),
        "reference": reference if study.reference_step else "none",
        "observables": study.observables,
        "chunk": study.chunk,
        "figures": {"times": list(study.density_times), "compare_at": study.compare_at},
    }


def conclude(study: Study, check: dict[str, Any], tables: Tables) -> dict[str, Any]:
    """Add the bounds and the verdicts to `tables`, and return the summary."""
    judge = _Judge(study, Guarantee.from_check(check), tables)
    judge.doubt_unsettled_averages()
    checks = [*judge.moment_bounds(), *judge.contractions(), *judge.mixing(), *judge.rates()]
    tables["verdicts"] = checks
    theory = theory_of(study, check)
    return {
        "study": study.name,
        "stheta": stheta.__version__,
        "checks": checks,
        "averages": _headline_averages(study, tables),
        **theory,
        "warnings": [*theory["warnings"], *_run_warnings(study, tables)],
        "settings": description(study),
        "versions": versions(),
    }


def _headline_averages(study: Study, tables: Tables) -> list[Row]:
    """For each observable its row of smallest h, at the featured theta and the first start."""
    place = (study.featured_theta(), notation.point(study.starts[0]))
    rows = _grouped(tables.get("observables", []), "theta", "x0")[place]
    return [min(group, key=lambda row: row["h"]) for group in _grouped(rows, "name").values()]


def _run_warnings(study: Study, tables: Tables) -> Iterator[str]:
    failures = tables["failures"]
    if causes := [
        f"{count:,} {name}"
        for name in STATUS_NAMES[1:]
        if (count := sum(r[name] for r in failures))
    ]:
        affected = sum(row["ok"] < study.paths for row in failures)
        yield (
            f"Paths failed in {affected} of {len(failures)} ensembles ({', '.join(causes)}). "
            "Measurements there describe the surviving paths only."
        )
    rows = tables["stationarity"]
    if moving := [row for row in rows if row["finding"] in _UNSETTLED]:
        yield f"In {len(moving)} of {len(rows)} cells: {verdicts.unsettled_reason(moving)}"
    if refusals := tables.get("law_refusals"):
        yield (
            f"The true W_p is not given in {len(refusals)} of {len(rows)} cells; in the first, "
            f"{refusals[0]['reason']}."
        )


def _grouped(rows: list[Row], *keys: str) -> dict[tuple, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return groups


class _Judge:
    def __init__(self, study: Study, guarantee: Guarantee, tables: Tables) -> None:
        self.study, self.guarantee, self.tables = study, guarantee, tables
        self.starts = {notation.point(x0): x0 for x0 in study.starts}
        self.failures = _grouped(tables["failures"], *_CELL)
        self.stationarity = _grouped(tables["stationarity"], *_CELL)

    def _rows(self, table: str, *keys: str) -> dict[tuple, list[Row]]:
        return _grouped(self.tables.get(table, []), *keys)

    def _mapped(self, theta: float, h: float, start: str) -> np.ndarray:
        return implicit_map(self.study.sde, theta, h, np.array(self.starts[start]))

    def _given(self, cells: list[tuple], *references: tuple) -> Circumstances:
        failed = sum(
            self.study.paths - self.failures[each][0]["ok"] for each in (*cells, *references)
        )
        unsettled = verdicts.unsettled_reason([self.stationarity[cell][0] for cell in cells])
        return Circumstances(
            self.guarantee, self.guarantee.why_outside(*cells[0][:2]), failed, unsettled
        )

    def _guaranteed(self, fit: Row, factor: float) -> None:
        outside = self.guarantee.why_outside(fit["theta"], fit["h"])
        fit["guaranteed"] = math.nan if outside else factor * self.guarantee.rho_tilde(fit["theta"])
        fit["ratio"] = fit["rate"] / fit["guaranteed"]

    def doubt_unsettled_averages(self) -> None:
        """An observable's own series can look settled while the law is not."""
        for row in self.tables.get("observables", []):
            steps = [row["h"]] if row["h"] else self.study.steps[-3:]
            cells = [self.stationarity[row["theta"], h, row["x0"]][0] for h in steps]
            if any(cell["finding"] in _UNSETTLED for cell in cells):
                doubts = (row["warning"], "the law has not forgotten x0")
                row["warning"] = "; ".join(filter(None, doubts))

    def moment_bounds(self) -> Iterator[Row]:
        for cell, rows in self._rows("second_moments", *_CELL).items():
            start = float(squared_length(self._mapped(*cell)))
            for row in rows:
                row["bound"] = self.guarantee.second_moment(
                    row["theta"], row["h"], row["time"], start
                )
            yield _check("moment-bound", rows[0], verdicts.moment_bound(rows, self._given([cell])))

    def contractions(self) -> Iterator[Row]:
        fits = self._rows("contraction_rates", *_CELL, "y0")
        for (theta, h, x0, y0), rows in self._rows("contraction", *_CELL, "y0").items():
            gap = float(squared_length(self._mapped(theta, h, x0) - self._mapped(theta, h, y0)))
            for row in rows:
                row["bound"] = self.guarantee.contraction(theta, h, row["time"], gap)
            [fit] = fits[theta, h, x0, y0]
            self._guaranteed(fit, 1)
            given = self._given([(theta, h, x0), (theta, h, y0)])
            yield _check("contraction", fit, verdicts.contraction(rows, fit, given))

    def mixing(self) -> Iterator[Row]:
        fits, limits = (
            self._rows("mixing_rates", *_CELL, "p"),
            self._rows("limits", "theta", "h", "p"),
        )
        for (theta, h, x0, p), rows in self._rows("mixing", *_CELL, "p").items():
            [fit] = fits[theta, h, x0, p]
            gap = fit.pop("start_gap")
            for row in rows:  # W_p <= (E|X - Y|²)^(p/2), for Y started in the stationary law
                row["bound"] = self.guarantee.contraction(theta, h, row["time"], gap) ** (p / 2)
            self._guaranteed(fit, p / 2)
            others = [row for row in limits[theta, h, p] if x0 in (row["x0"], row["y0"])]
            yield _check(
                "mixing", fit, verdicts.mixing(rows, fit, others, self._given([(theta, h, x0)]))
            )

    def rates(self) -> Iterator[Row]:
        study = self.study
        for (theta, x0, p), rows in self._rows("rates", "theta", "x0", "p").items():
            fits = {row["estimator"]: row for row in rows}
            references = (
                [tuple(coordinates(study.reference(self.starts[x0])).values())]
                if study.reference_step
                else []
            )
            # The fits use the finest steps, so trouble in coarser cells does not touch the verdict.
            given = self._given([(theta, h, x0) for h in study.steps[-3:]], *references)
            check = _check("rate", rows[0], rate.rate(fits, p, given))
            yield {**check, "sharpness": rate.sharpness(fits, p)}


def _check(name: str, row: Row, verdict: Verdict) -> Row:
    place = {key: row[key] for key in (*_CELL, "y0", "p") if key in row}
    return {"name": name, **place, **verdict._asdict()}
