"""This module formats tables for readers: it orders columns, cuts time series, and rounds."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from stheta import notation
from stheta.ensemble.grid import KEY_COLUMNS, PARAMETER_PREFIX

# The columns of an estimate, and of the lower and upper end of its confidence interval.
INTERVAL_COLUMNS = [
    *((name, "low", "high") for name in ("value", "slope", "rate", "mean_square", "rms")),
    *((name, f"{name}_low", f"{name}_high") for name in ("mean", "variance")),
]
_LEADING_KEYS = [axis.name for axis in KEY_COLUMNS if axis.default is None]
_OPTIONAL_KEYS = [axis.name for axis in KEY_COLUMNS if axis.default is not None]
_DIAGNOSTIC_COLUMNS = ("ess", "rhat", "codes")
# These hold settings and times, which are exact and so get more digits than an estimate.
_SETTING_COLUMNS = (
    *_LEADING_KEYS,
    "time",
    "earlier",
    "h_min",
    "h_max",
    "burn_in",
    "averaged_from",
    "fit_from",
    "fit_to",
)
_SETTING_DIGITS = 8
_ESTIMATE_DIGITS = 3


def _column_sort_key(column: str) -> tuple[int, int]:
    """Return the key that sorts a table's column into its place in the CSV file.

    The order is theta, h, x0, y0 and p; the results; the scheme; the swept parameters; and the
    diagnostics. The last three groups follow the results so that released columns do not move.
    """
    if column in _LEADING_KEYS:
        return 0, _LEADING_KEYS.index(column)
    if column in _OPTIONAL_KEYS:
        return 2, 0
    if column.startswith(PARAMETER_PREFIX):
        return 3, 0
    if column in _DIAGNOSTIC_COLUMNS:
        return 4, 0
    return 1, 0


def in_csv_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its columns in the order that its CSV file has them."""
    return frame[sorted(frame.columns, key=_column_sort_key)]


def abridge_for_display(title: str, frame: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Return a table's title and rows as the report and the LaTeX files show them.

    The scheme and the swept parameters move to the front, beside the other columns that identify a
    row. A time series is cut to its last time, which is added to the title.
    """
    front = [name for name in frame if name in _OPTIONAL_KEYS or name.startswith(PARAMETER_PREFIX)]
    frame = frame[[*front, *in_csv_order(frame).columns.drop(front)]]
    if "time" not in frame:
        return title, frame
    last_time = frame.time.max()
    return f"{title}, at t = {last_time:g}", frame[frame.time == last_time]


def _format_entry(column: str, value: Any) -> str:
    """Return one entry of a table as text: blank if missing, and rounded if it is a float."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    is_setting = column in _SETTING_COLUMNS or column.startswith(PARAMETER_PREFIX)
    digits = _SETTING_DIGITS if is_setting else _ESTIMATE_DIGITS
    return f"{value:.{digits}g}"


def format_row(row: Mapping[str, Any]) -> dict[str, str]:
    """Return a table's row as text for display, by column. The CSV file keeps every digit.

    An estimate and the ends of its confidence interval keep only the digits that the interval's
    width justifies. An exact value beside them gets two more.
    """
    texts = {column: _format_entry(column, value) for column, value in row.items()}
    for names in INTERVAL_COLUMNS:
        if not all(texts.get(name) for name in names):
            continue
        _, low_name, high_name = names
        interval_width = row[high_name] - row[low_name]
        for name in names:
            texts[name] = notation.format_estimate(row[name], interval_width)
        if texts.get("exact"):
            texts["exact"] = notation.format_exact_beside_estimate(row["exact"], interval_width)
    return texts
