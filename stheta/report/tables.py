"""Tables as CSV, and as booktabs LaTeX."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from stheta.notation import exact

Row = Mapping[str, Any]

TITLES = {
    "verdicts": "A verdict for each claim and cell",
    "observables": "Stationary means; h = 0 is extrapolated to the equation itself",
    "rates": "Slopes of log W_p against log h",
    "distances": "W_p between each cell and the reference at the horizon; law: the stationary laws",
    "law_refusals": "Cells for which the true W_p is not given",
    "strong_error": "Root-mean-square error against the reference",
    "contraction_rates": "Decay rates of the mean-square distance between starts",
    "contraction": "Mean-square distance between paths from two starts",
    "mixing_rates": "Decay rates of W_p to the stationary law",
    "mixing": "W_p from the law at each time to the law at the horizon",
    "limits": "W_p between the laws that two starts reach, on separate paths",
    "stationarity": "Whether each cell has forgotten its start",
    "moments": "Means and variances over the paths that have not failed",
    "second_moments": "The mean of |X|^2 and its bound",
    "failures": "How the paths ended",
    "ks": "Kolmogorov-Smirnov tests between consecutive saved times",
}
_COORDINATES = ("theta", "h", "x0", "y0", "p")
_POINTS = ("x0", "y0")
_FOR_PRINT_OMITTED = ("reason", "warning", "saturation", "repeats", "floor")
_LATEX_HEADS = {"theta": r"$\theta$", "h": "$h$", "x0": "$x_0$", "y0": "$y_0$", "p": "$p$"}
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


def table_files(tables: Mapping[str, Sequence[Row]], study_name: str) -> dict[str, bytes]:
    files = {}
    for name in (name for name in TITLES if tables.get(name)):
        files[f"tables/{name}.csv"] = as_csv(tables[name]).encode()
        files[f"tables/{name}.tex"] = as_latex(name, tables[name], study_name).encode(
            errors="replace"
        )
    return files


def columns_of(rows: Sequence[Row]) -> list[str]:
    names = dict.fromkeys(key for row in rows for key in row)
    return [
        *(key for key in _COORDINATES if key in names),
        *(k for k in names if k not in _COORDINATES),
    ]


def abridged(name: str, rows: Sequence[Row]) -> tuple[str, Sequence[Row]]:
    """A title and rows for reading: a series in time is cut to its last time."""
    if "time" not in rows[0]:
        return TITLES[name], rows
    last = max(row["time"] for row in rows)
    return f"{TITLES[name]}, at t = {last:g}", [row for row in rows if row["time"] == last]


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def rounded(column: str, value: Any) -> str:
    """A cell for reading; the CSV has every digit."""
    if is_missing(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return (
            f"{value:.8g}"
            if column in (*_COORDINATES, "time", "h_min", "h_max")
            else f"{value:.5g}"
        )
    return str(value)


def as_csv(rows: Sequence[Row]) -> str:
    def cell(column: str, value: Any) -> str:
        if isinstance(value, str) and column not in _POINTS and re.match(r"\s*[-=+@]", value):
            return f"'{value}"  # or a spreadsheet would run it as a formula
        if is_missing(value):
            return ""
        return exact(value) if isinstance(value, float) else str(value)

    text, columns = io.StringIO(), columns_of(rows)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([cell(column, row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def latex_text(text: str) -> str:
    def sign(character: str) -> str:
        greek = re.fullmatch(
            r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(character, "")
        )
        if greek:
            return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
        return _LATEX_SIGNS.get(character, character if character.isprintable() else " ")

    return "".join(map(sign, text))


def as_latex(name: str, rows: Sequence[Row], study_name: str) -> str:
    def cell(column: str, value: Any) -> str:
        text = rounded(column, value)
        if isinstance(value, bool) or (isinstance(value, str) and column not in _POINTS):
            return latex_text(text)
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty")
        return f"${text}$" if text else "--"

    title, rows = abridged(name, rows)
    columns = [column for column in columns_of(rows) if column not in _FOR_PRINT_OMITTED]
    environment = "longtable" if len(rows) > _LONG else "tabular"
    alignment = "".join(
        "l" if isinstance(rows[0].get(c), str) and c not in _POINTS else "r" for c in columns
    )
    heads = (_LATEX_HEADS.get(column, latex_text(column.replace("_", " "))) for column in columns)
    lines = [
        f"% {latex_text(study_name)}: {title}. Needs "
        f"booktabs{' and longtable' * (len(rows) > _LONG)}.",
        f"\\begin{{{environment}}}{{{alignment}}}",
        r"\toprule",
        " & ".join(heads) + r" \\",
        r"\midrule" + r"\endhead" * (len(rows) > _LONG),
        *(" & ".join(cell(column, row.get(column)) for column in columns) + r" \\" for row in rows),
        r"\bottomrule",
        f"\\end{{{environment}}}",
    ]
    return "\n".join(lines) + "\n"
