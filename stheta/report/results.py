"""What was reduced, in the form that figures and pages read."""

from typing import Any

import pandas as pd

from stheta import notation
from stheta.study.settings import Study


class Results:
    def __init__(self, study: Study, summary: dict[str, Any], tables: dict[str, list[Any]]) -> None:
        self.study, self.summary, self.tables = study, summary, tables
        self.starts = [notation.point(x0) for x0 in study.starts]
        self._frames: dict[str, pd.DataFrame] = {}

    def rows(self, table: str, **where: Any) -> pd.DataFrame:
        """The rows of a table that have the given values."""
        if table not in self._frames:
            self._frames[table] = pd.DataFrame(self.tables.get(table, []))
        frame = self._frames[table]
        for column, value in where.items() if len(frame) else ():
            frame = frame[frame[column] == value]
        return frame
