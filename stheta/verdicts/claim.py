"""This module defines a claim of the theory, the evidence for judging it, and its verdicts."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from stheta import notation
from stheta.diagnostics.catalogue import message
from stheta.diagnostics.records import Diagnostic
from stheta.ensemble.grid import Cell, Place
from stheta.study.settings import Study
from stheta.theory.bounds import Guarantee
from stheta.verdicts.findings import needing_longest_horizon, read_diagnostics

Tables = Mapping[str, pd.DataFrame]  # by name
TableRow = Any  # a named tuple from `DataFrame.itertuples`, with a field for each column
_ROUNDING_FACTOR = 1 + 1e-9  # by which a value may exceed its bound through rounding alone


class Verdict(StrEnum):
    """A verdict says whether the data agree with a claim of the theory."""

    VIOLATED = "violated"
    INCONCLUSIVE = "inconclusive"
    CONSISTENT = "consistent"
    OUTSIDE_THEORY = "outside-theory"


class Judgement(NamedTuple):
    """A judgement is a verdict with its explanation. Its fields are keys in `summary.json`."""

    verdict: Verdict
    reason: str
    sharpness: str | None = None  # for the rate in h: "sharp", "not sharp" or "undecided"
    measured: str | None = None  # outside the theory, a sentence on what the run shows all the same


class Obstacles(NamedTuple):
    """These are the reasons, if any, why no claim can be tested on some cells."""

    why_outside_theory: str  # empty if the theory applies
    why_unchecked: str = ""  # why failed paths and stationarity could not be checked
    paths_failed: int = 0
    not_stationary: Diagnostic | None = None  # why the horizon's law may not be the invariant one

    def judgement(self, measured: str, *, needs_stationarity: bool) -> Judgement | None:
        """Return the verdict that these obstacles force on a claim, or None if it can be tested.

        The verdict is outside-theory or inconclusive. `measured` is a sentence on what the run
        shows. It is quoted outside the theory, unless failed paths bias it.
        """
        failures = ""
        if self.paths_failed:
            failures = f"{notation.format_count(self.paths_failed, 'path')} failed."
        if self.why_outside_theory:
            reason = f"The theory does not apply: {self.why_outside_theory}. {failures or measured}"
            return Judgement(
                Verdict.OUTSIDE_THEORY, reason.strip(), measured="" if failures else measured
            )
        if self.why_unchecked:
            return Judgement(Verdict.INCONCLUSIVE, self.why_unchecked)
        if failures:
            advice = "The rest give biased results. See failures.csv and the study's warnings."
            return Judgement(Verdict.INCONCLUSIVE, f"{failures} {advice}")
        if self.not_stationary and needs_stationarity:
            return Judgement(Verdict.INCONCLUSIVE, message(self.not_stationary))
        return None


@dataclass(frozen=True)
class Evidence:
    """Claims are judged on this: the study, the theory's bounds for it, and the measured tables."""

    study: Study
    guarantee: Guarantee
    tables: Tables

    def cell_of(self, row: TableRow, **changed_coordinates: Any) -> Cell:
        """Return the cell or reference that a table's row is about, with any coordinates changed.

        A row with no h, such as a slope in h, stands for the cell with the finest step.
        """
        fields = {"h": self.study.steps[-1], **row._asdict(), **changed_coordinates}
        values = (fields[name] for name in self._coordinate_names)
        # pandas turns the None of a scheme that has no theta into NaN.
        coordinates = tuple(None if pd.isna(value) else value for value in values)
        is_reference = fields.get("role") == "reference"
        return self._cells_by_coordinates[is_reference, coordinates]

    def _coordinates_of(self, cell: Cell) -> tuple:
        """Return the values that identify a cell in a table, such as (theta, h, x0)."""
        return tuple(self.study.cell_columns(cell).values())

    @cached_property
    def _coordinate_names(self) -> list[str]:
        """Return the names of the columns that identify a cell, such as theta, h and x0."""
        return list(self.study.cell_columns(self.study.cells[0]))

    @cached_property
    def _cells_by_coordinates(self) -> dict[tuple, Cell]:
        """Return the study's cells and references, by which of the two and by coordinates."""
        by_role = {False: self.study.cells, True: self.study.references}
        return {
            (is_reference, self._coordinates_of(cell)): cell
            for is_reference, cells in by_role.items()
            for cell in cells
        }

    def grouped_rows(self, table_name: str, *columns: str) -> dict[tuple, list[TableRow]]:
        """Return a table's rows, grouped by the key (cell, *values in these columns).

        The result is empty if the table is missing.
        """
        if table_name not in self.tables:
            return {}
        groups: dict[tuple, list[TableRow]] = {}
        for row in self.tables[table_name].itertuples():
            values = [getattr(row, column) for column in columns]
            groups.setdefault((self.cell_of(row), *values), []).append(row)
        return groups

    @cached_property
    def _failed_paths_by_cell(self) -> dict[Cell, int]:
        """Return the number of failed paths in each cell and reference; empty if not counted."""
        groups = self.grouped_rows("failures")
        return {cell: self.study.paths - rows[0].ok for (cell,), rows in groups.items()}

    @cached_property
    def _stationarity_diagnostics(self) -> dict[tuple, Diagnostic]:
        """Return the diagnostic of each cell that is not stationary, by the cell's coordinates."""
        by_coordinates = {}
        for diagnostic in read_diagnostics(self.tables):
            if "name" not in diagnostic.place:  # with a name, it concerns an observable's mean
                coordinates = tuple(diagnostic.place[name] for name in self._coordinate_names)
                by_coordinates[coordinates] = diagnostic
        return by_coordinates

    def obstacles(self, cells: list[Cell], *references: Cell) -> Obstacles:
        """Return what may prevent a test of a claim on these cells and references.

        That is a method outside the theory, failed paths, or a cell that is not stationary. The
        first cell must have the coarsest step, as it decides whether the theory applies.
        """
        why_outside = self.guarantee.reason_outside_theory(cells[0])
        if not self._failed_paths_by_cell:
            why_unchecked = (
                "The moments analysis failed, so failed paths and stationarity were not checked. "
                "See `errors` in summary.json."
            )
            return Obstacles(why_outside, why_unchecked=why_unchecked)
        diagnostics = [
            self._stationarity_diagnostics[coordinates]
            for coordinates in map(self._coordinates_of, cells)
            if coordinates in self._stationarity_diagnostics
        ]
        return Obstacles(
            why_outside,
            paths_failed=sum(self._failed_paths_by_cell[cell] for cell in (*cells, *references)),
            not_stationary=needing_longest_horizon(diagnostics),
        )

    def noting_unproved_assumptions(self, judgement: Judgement) -> Judgement:
        """Return the judgement with a sentence that names the unproved assumptions, if any."""
        if not self.guarantee.unproved:
            return judgement
        names = ", ".join(self.guarantee.unproved)
        note = f"This rests on assumptions that are unrefuted but not proved: {names}."
        return judgement._replace(reason=f"{judgement.reason} {note}")

    def with_guaranteed_rates(
        self, table_name: str, factor: Callable[[TableRow], float]
    ) -> pd.DataFrame:
        """Return a table of fitted decay rates, with the columns `guaranteed` and `ratio` added.

        A row's guaranteed rate is `factor(row)` times the theory's decay rate of E|X - Y|², and its
        ratio is the fitted rate over the guaranteed one.
        """
        fits = self.tables[table_name]
        guaranteed = [
            factor(fit) * self.guarantee.contraction_rate(self.cell_of(fit))
            for fit in fits.itertuples()
        ]
        return fits.assign(guaranteed=guaranteed, ratio=fits.rate / guaranteed)


class Claim(NamedTuple):
    """A claim is a statement of the theory, with the functions that test it on a study's tables."""

    name: str
    statement: str
    why_untested: str  # completes "Not tested: ...", for a study that lacks the table
    table: str  # the name of the table that the test needs
    judge: Callable[[Evidence], Iterator[tuple[Place, Judgement]]]
    figure: str  # the name of the figure that shows the evidence
    # This returns the tables to which it has added the theory's bounds, and runs before `judge`.
    with_bounds: Callable[[Evidence], Tables] = lambda evidence: {}
    rank: int = 100  # the report shows claims of lower rank first


def conservative_lower_limit(value: float, low: float) -> float:
    """Return a lower confidence limit about four standard errors below a positive estimate.

    `low` is the 95% limit on a log scale, so low² / value lies twice as far below on that scale.
    The wider limit allows for testing many times and cells at once.
    """
    if 0 < value < 1e150:  # beyond that, the square would overflow
        return low**2 / value
    return low


def judge_unless_under_bound(
    rows: list[TableRow], quantity: str, constant_names: str
) -> Judgement | None:
    """Return a violated or inconclusive verdict, or None if a mean square keeps under its bound.

    There is a row for each saved time. Times at which the mean square is at or under its `floor`,
    the level of the solver's tolerance, are ignored. The message calls the mean square `quantity`,
    and the constants that the bound needs `constant_names`.
    """
    if any(math.isnan(row.bound) for row in rows):
        reason = (
            f"The check of the assumptions found no value for {constant_names}, so there is no "
            "bound to test."
        )
        return Judgement(Verdict.INCONCLUSIVE, reason)
    # Not every table has a floor. The negated comparisons keep the rows that are NaN.
    above_floor = [row for row in rows if not row.mean_square <= getattr(row, "floor", -1)]
    for row in above_floor:
        allowed = max(row.bound * _ROUNDING_FACTOR, getattr(row, "floor", 0))
        if conservative_lower_limit(row.mean_square, row.low) > allowed:
            value = notation.format_interval(row.mean_square, row.low, row.high)
            reason = f"At t = {row.time:g}, {quantity} is {value}, above its bound {row.bound:.3g}."
            return Judgement(Verdict.VIOLATED, reason)
    for row in above_floor:
        if not row.high <= row.bound * _ROUNDING_FACTOR:
            reason = (
                f"At t = {row.time:g}, the confidence interval of {quantity} reaches its bound "
                f"{row.bound:.3g}, so the bound is neither confirmed nor violated. Use more paths."
            )
            return Judgement(Verdict.INCONCLUSIVE, reason)
    return None


def describe_decay_rate(quantity: str, fit: TableRow) -> str:
    """Return a sentence on a quantity's fitted exponential decay rate; empty if none was fitted."""
    if math.isnan(fit.rate):
        return ""
    rate = notation.format_interval(fit.rate, fit.low, fit.high)
    verb = "decays at rate" if fit.low > 0 else "is not seen to decay: the rate is"
    return f"{quantity} {verb} {rate} for t from {fit.fit_from:g} to {fit.fit_to:g}."


def describe_ratio_to_guarantee(fit: TableRow) -> str:
    """Return a sentence that compares a fitted decay rate with the rate that theory guarantees."""
    return f"That is {fit.ratio:.3g} times the guaranteed {fit.guaranteed:.3g}."
