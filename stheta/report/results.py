"""This module holds a study's results in the form that the figures and the pages read."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from stheta.analyses.moments import STATIONARY
from stheta.ensemble.grid import Place
from stheta.study.settings import Study

_MAX_METHODS_SHOWN = 12


@dataclass(frozen=True)
class ReportData:
    """This holds a study with all its results, from which the figures and the report are made."""

    study: Study
    summary: dict[str, Any]  # as in summary.json
    tables: dict[str, pd.DataFrame]  # by name
    titles: dict[str, str | None]  # of the tables; None for one that is only for internal use

    @property
    def starts(self) -> list[str]:
        """Return the study's initial states, as the text that the tables' x0 column holds."""
        return [
            self.study.cell_columns(cells[0])["x0"] for cells in self.study.groups_by_reference()
        ]

    @property
    def methods(self) -> list[Place]:
        """Return each combination of scheme and theta in the study, as values by column name.

        The key "scheme" is absent if the study has only the stochastic theta method.
        """
        methods: list[Place] = []
        for cells in self.study.groups_along("h", "x0"):
            place = self.study.cell_columns(cells[0])
            methods.append({name: place[name] for name in ("scheme", "theta") if name in place})
        return methods

    @property
    def methods_to_show(self) -> list[Place]:
        """Return the methods for one figure, with only the middle theta if there are too many."""
        methods = self.methods
        if len(methods) > _MAX_METHODS_SHOWN:
            thetas = self.study.grid["theta"]
            methods = [
                each for each in methods if each["theta"] in (None, thetas[len(thetas) // 2])
            ]
        return methods[:_MAX_METHODS_SHOWN]

    @property
    def preferred_method(self) -> Place:
        """Return the scheme and theta to show where there is room for only one.

        They are those behind most of the reported stationary means that have no diagnostic. If
        there is no such mean, they are the study's first scheme and its middle theta.
        """
        reliable_means = [row for row in self.summary["averages"] if not row["codes"]]
        rows = pd.DataFrame(reliable_means or [self.study.cell_columns(self.study.featured_cell())])
        return max(self.methods, key=lambda method: len(select_rows(rows, **method)))

    @property
    def is_stationary(self) -> bool:
        """Return whether stationarity was tested, and was found in every cell of the grid."""
        if "stationarity" not in self.tables:
            return False
        return bool((self.tables["stationarity"].finding == STATIONARY).all())

    def at_middle_of_sweep(self) -> "ReportData":
        """Return the results at the middle value of each swept parameter, or all if none is swept.

        Tables that are left with no rows are dropped. The summary stays that of the whole sweep.
        """
        middle_values = dict(self.study.middle_of_sweep.parameters)
        tables = {name: select_rows(rows, **middle_values) for name, rows in self.tables.items()}
        return ReportData(
            study=self.study.middle_of_sweep,
            summary=self.summary,
            tables={name: rows for name, rows in tables.items() if len(rows)},
            titles=self.titles,
        )

    def rows(self, table: str, /, **where: Any) -> pd.DataFrame:
        """Return the rows of the named table that have the given value in each given column."""
        return select_rows(self.tables[table], **where)


def select_rows(rows: pd.DataFrame, /, **where: Any) -> pd.DataFrame:
    """Return the rows with the given value in each given column. None matches a missing value."""
    for column, value in where.items():
        matches = rows[column].isna() if pd.isna(value) else rows[column] == value
        rows = rows[matches]
    return rows
