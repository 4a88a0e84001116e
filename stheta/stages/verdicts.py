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
from stheta.measures.folds import Fold, find_fold
from stheta.measures.stationarity import Finding
from stheta.stages import headline
from stheta.stages.reductions.common import Row, Tables
from stheta.study.settings import Study, coordinates
from stheta.theory import rate, verdicts
from stheta.theory.bounds import Guarantee, implicit_map
from stheta.theory.verdicts import Circumstances, Verdict

_CELL = ("theta", "h", "x0")


def theory_of(
    study: Study, check: dict[str, Any], folds: list[Row] | None = None
) -> dict[str, Any]:
    """The check, with what follows from it for this study's grid.

    Before a run has found its `folds`, they are sought between the starts and the unit cube.
    """
    guarantee, notes, warnings = Guarantee.from_check(check), [], []
    theta, h = study.thetas[-1], study.steps[0]
    if folds is None:
        corners = np.outer([1, -1], np.ones(study.sde.n))
        fold = find_fold(study.sde, theta * h, np.vstack([study.starts, corners]))
        folds = [{"theta": theta, "h": h, **fold._asdict()}] if fold else []
    if folds:
        row = max(folds, key=lambda row: row["theta"] * row["h"])
        warnings.append(
            headline.about_fold(row["theta"], row["h"], Fold(row["rate"], row["point"]))
        )
    if why := guarantee.why_outside(study.thetas[0], study.steps[0]):
        whole = guarantee.why_outside(study.thetas[-1], study.steps[-1])
        notes.append(
            f"{'The study' if whole else 'Part of the grid'} is outside the theory: {whole or why}."
        )
    if check["out_of_time"]:
        warnings.append(
            "The check ran out of time, so it may have proved less than it could. A second run "
            "gives it five times as long, and `stheta check --seconds` any time."
        )
    rates = [guarantee.for_theta(theta) for theta in study.thetas]
    return {**check, "theory": rates, "warnings": warnings, "notes": notes}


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
    checks = [*judge.moment_bounds(), *judge.contractions(), *judge.mixing(), *judge.rates()]
    tables["verdicts"] = checks
    theory = theory_of(study, check, tables.get("folds", []))
    means, settling = tables.get("observables", []), tables.get("stationarity", [])
    averages = headline.averages(study, means)
    notes = [*theory["notes"], *headline.about_settling(settling, Finding.UNCONFINED)]
    if refusals := tables.get("law_refusals"):
        notes.append(
            f"The true W_p is not given in {len(refusals)} of {len(study.cells())} cells; in the "
            f"first, {refusals[0]['reason']}."
        )
    return {
        "study": study.name,
        "stheta": stheta.__version__,
        "checks": checks,
        "averages": averages,
        **theory,
        "warnings": [
            *theory["warnings"],
            *headline.about_failures(study, tables.get("failures", [])),
            *headline.about_settling(settling, Finding.COLLAPSING),
            *headline.about_settling(settling, Finding.MOVING, Finding.DISAGREEING),
            *headline.passed_over(averages, means),
        ],
        "notes": notes,
        "settings": description(study),
        "versions": versions(),
    }


def _grouped(rows: list[Row], *keys: str) -> dict[tuple, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    return groups


class _Judge:
    def __init__(self, study: Study, guarantee: Guarantee, tables: Tables) -> None:
        self.study, self.guarantee, self.tables = study, guarantee, tables
        self.starts = {notation.point(x0): x0 for x0 in study.starts}
        self.failures = _grouped(tables.get("failures", []), *_CELL)
        self.stationarity = _grouped(tables.get("stationarity", []), *_CELL)

    def _rows(self, table: str, *keys: str) -> dict[tuple, list[Row]]:
        return _grouped(self.tables.get(table, []), *keys)

    def _mapped(self, theta: float, h: float, start: str) -> np.ndarray:
        return implicit_map(self.study.sde, theta, h, np.array(self.starts[start]))

    def _given(self, cells: list[tuple], *references: tuple) -> Circumstances:
        """The first cell has the coarsest step."""
        outside = self.guarantee.why_outside(*cells[0][:2])
        if not self.failures:
            unknown = "The moments analysis failed, so it is not known whether any path did."
            return Circumstances(self.guarantee, outside, 0, unknown, "")
        failed = sum(
            self.study.paths - self.failures[each][0]["ok"] for each in (*cells, *references)
        )
        unsettled = verdicts.unsettled_reason([self.stationarity[cell][0] for cell in cells])
        return Circumstances(self.guarantee, outside, failed, "", unsettled)

    def _guaranteed(self, fit: Row, factor: float) -> None:
        outside = self.guarantee.why_outside(fit["theta"], fit["h"])
        fit["guaranteed"] = math.nan if outside else factor * self.guarantee.rho_tilde(fit["theta"])
        fit["ratio"] = fit["rate"] / fit["guaranteed"]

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
        for (_, _, p), rows in self._rows("rates", "theta", "x0", "p").items():
            fits = {row["estimator"]: row for row in rows}
            # The lower bound is fitted from the coarsest steps on; trouble there costs only itself.
            if "dual" in fits and self._given_fits([fits["dual"]]).obstacle("", True):
                del fits["dual"]
            given = self._given_fits([fits[name] for name in ("law", "coupling") if name in fits])
            check = _check("rate", rows[0], rate.rate(fits, p, given))
            yield {**check, "sharpness": rate.sharpness(fits, p)}

    def _given_fits(self, fits: list[Row]) -> Circumstances:
        """In the cells that the fits used; with no fit, in the three that one would use."""
        study, theta, x0 = self.study, fits[0]["theta"], fits[0]["x0"]
        used = [h for h in study.steps if any(f["h_min"] <= h <= f["h_max"] for f in fits)]
        cells = [(theta, h, x0) for h in used or study.steps[-3:]]
        if not study.reference_step:  # the law alone, which no path enters
            return self._given(cells)._replace(failed=0, unknown="", unsettled="")
        return self._given(cells, tuple(coordinates(study.reference(self.starts[x0])).values()))


def _check(name: str, row: Row, verdict: Verdict) -> Row:
    place = {key: row[key] for key in (*_CELL, "y0", "p") if key in row}
    return {"name": name, **place, **verdict._asdict()}
