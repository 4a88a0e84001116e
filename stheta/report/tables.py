"""Tables as CSV, and as booktabs LaTeX."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from types import NoneType
from typing import Any

import pandas as pd

from stheta.ensemble.grid import KEYS, PARAMETER
from stheta.notation import exact, supported_digits

Titles = dict[str, str | None]  # a table with no title is not written

_FIRST = [key.name for key in KEYS if key.default is None]
_LAST = [key.name for key in KEYS if key.default is not None]  # after the released columns
_POINTS = ("x0", "y0")
_FOR_PRINT_OMITTED = ("reason", "warning", "saturation", "repeats", "floor")
_LATEX_HEADS = {key.name: key.latex for key in KEYS}
_LATEX_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*-"},  # no optional arguments, no ligatures
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_LONG = 40


def joined(parts: Iterable[Any]) -> tuple[dict[str, pd.DataFrame], Titles]:
    """Frames, from parts that are each a name, a title and columns."""
    pieces, titles = [], Titles()
    for name, titles[name], columns in parts:
        frame = pd.DataFrame(columns)
        # Counts stay whole numbers beside another part's rows, which lack them.
        counts = [
            key for key, values in columns.items() if {*map(type, values)} - {NoneType} == {int}
        ]
        kinds = dict.fromkeys(counts, "Int64") | ({"theta": "float"} if "theta" in frame else {})
        pieces.append((name, frame.astype(kinds)))
    return stacked(pieces), titles


def stacked(pieces: Iterable[tuple[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """The frames of each name, one below the other."""
    by_name: dict[str, list[pd.DataFrame]] = {}
    for name, frame in pieces:
        by_name.setdefault(name, []).append(frame)
    return {name: pd.concat(each, ignore_index=True) for name, each in by_name.items()}


def in_order(frame: pd.DataFrame) -> pd.DataFrame:
    def rank(column: str) -> int:
        is_late = (column in _LAST) + 2 * column.startswith(PARAMETER)
        return _FIRST.index(column) if column in _FIRST else 99 + is_late

    return frame[sorted(frame, key=rank)]


def for_reading(frame: pd.DataFrame) -> pd.DataFrame:
    """With all the columns that name a row first."""
    names = [column for column in frame if column in _LAST or column.startswith(PARAMETER)]
    return frame[[*names, *in_order(frame).columns.drop(names)]]


def table_files(frames: Mapping[str, pd.DataFrame], titles: Titles, study: str) -> dict[str, bytes]:
    files = {}
    for name, frame in frames.items():
        if title := titles[name]:
            files[f"tables/{name}.csv"] = as_csv(in_order(frame)).encode()
            files[f"tables/{name}.tex"] = as_latex(title, frame, study).encode(errors="replace")
    return files


def abridged(title: str, frame: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """For reading: a series in time is cut to its last time."""
    if "time" not in frame:
        return title, for_reading(frame)
    last = frame.time.max()
    return f"{title}, at t = {last:g}", for_reading(frame[frame.time == last])


def rounded(row: Mapping[str, Any]) -> dict[str, str]:
    """A row for reading; the CSV has every digit."""
    digits = dict.fromkeys((*_FIRST, "time", "h_min", "h_max"), 8)
    if "exact" in row:  # a stationary mean, whose interval may be very narrow
        needed = max(5, supported_digits(row["value"], row["high"] - row["low"]))
        digits |= dict.fromkeys(("value", "low", "high", "exact"), needed)

    def cell(column: str, value: Any) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:.{digits.get(column, 5)}g}" if isinstance(value, float) else str(value)

    return {column: cell(column, value) for column, value in row.items()}


def as_csv(frame: pd.DataFrame) -> str:
    # Text gets a quote where a spreadsheet would run it as a formula.
    risky = {column: r"^(\s*[-=+@])" for column in frame if column not in _POINTS}
    safe = frame.replace(risky, r"'\1", regex=True)
    return safe.to_csv(index=False, float_format=exact, lineterminator="\n")


def latex_text(text: str) -> str:
    def sign(character: str) -> str:
        greek = re.fullmatch(
            r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(character, "")
        )
        if greek:
            return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
        return _LATEX_SIGNS.get(character, character if character.isprintable() else " ")

    return "".join(map(sign, text))


def as_latex(title: str, frame: pd.DataFrame, study_name: str) -> str:
    def cell(column: str, value: Any, text: str) -> str:
        if isinstance(value, bool) or (isinstance(value, str) and column not in _POINTS):
            return latex_text(text)
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty")
        return f"${text}$" if text else "--"

    title, frame = abridged(title, frame)
    columns = [column for column in frame if column not in _FOR_PRINT_OMITTED]
    rows = frame.to_dict("records")
    is_long = len(rows) > _LONG
    environment, also = ("longtable", " and longtable") if is_long else ("tabular", "")
    alignment = "".join(
        "l" if isinstance(rows[0][c], str) and c not in _POINTS else "r" for c in columns
    )
    heads = (_LATEX_HEADS.get(column, latex_text(column.replace("_", " "))) for column in columns)
    lines = [
        f"% {latex_text(study_name)}: {title}. Needs booktabs{also}.",
        f"\\begin{{{environment}}}{{{alignment}}}",
        r"\toprule",
        " & ".join(heads) + r" \\",
        r"\midrule\endhead" if is_long else r"\midrule",
        *(
            " & ".join(cell(column, row[column], texts[column]) for column in columns) + r" \\"
            for row, texts in zip(rows, map(rounded, rows), strict=True)
        ),
        r"\bottomrule",
        f"\\end{{{environment}}}",
    ]
    return "\n".join(lines) + "\n"
