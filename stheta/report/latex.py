"""This module writes a table as booktabs LaTeX that fits the text width of an article."""

import math
import re
from typing import Any, NamedTuple

import pandas as pd

from stheta import notation
from stheta.ensemble.grid import KEY_COLUMNS, PARAMETER_PREFIX
from stheta.report.formatting import INTERVAL_COLUMNS, abridge_for_display, format_row
from stheta.report.latex_escape import latex_text

# Widths are in points, at \footnotesize in a 12 pt article, whose text is 390 wide. Narrower
# classes have smaller type to match.
_TEXT_WIDTH = 385
_COLUMN_GAP = 8
_DIGIT_WIDTH = 5.1  # half an em
_MAX_TEXT_COLUMN_WIDTH = 120
_SCRIPT_SCALE = 0.85  # the width of a subscript or superscript, relative to full size

_MAX_UNBROKEN_LINES = 43  # a longer table may break across pages
_HEADING_LINES = 3  # allowed for the heading and the rules of a table
# An interval is symmetric if the distances to its ends differ by under this fraction of its width.
_SYMMETRY_TOLERANCE = 0.02

_OMITTED_COLUMNS = (
    "reason",
    "warning",
    "codes",
    "saturation",
    "law_saturation",
    "repeats",
    "floor",
)
_HEADINGS = {axis.name: axis.latex_heading for axis in KEY_COLUMNS}
_IDENTIFYING_COLUMNS = (*_HEADINGS, "kind", "name", "component", "estimator", "role", "paths")
_POINT_COLUMNS = ("x0", "y0")


class Column(NamedTuple):
    """This is one column of a table, with its heading and entries already in LaTeX."""

    heading: str
    entries: list[str]
    width: float  # an upper estimate, in points
    alignment: str  # "l" or "r"
    lines: int = 1  # the most that one entry takes


def _number_as_math(text: str) -> str:
    """Return a printed number or point as LaTeX math without dollar signs, with 10^-7 for e-07."""
    text = re.sub(r"e\+?(-?)0*(\d+)", r"{\\cdot}10^{\1\2}", text)
    return text.replace("inf", r"\infty").replace("…", r"\dots")


def _character_width(character: str) -> float:
    """Return an upper estimate of a character's typeset width, in units of a digit's width."""
    if re.match(r"[a-ln-vx-z\d_]", character, re.ASCII):  # m and w are wider
        return 1
    if character in " .,[]":
        return 0.7
    if "U+" in latex_text(character):  # it has no glyph, and is printed as its code point
        return 7
    if character == "-":
        return 1.6
    return 2  # capitals and symbols


def _text_width(text: str) -> float:
    """Return an upper estimate of the typeset width of plain text, in points."""
    # An exponent such as e-07 is typeset as a power of ten, about as wide as this stand-in.
    text = re.sub(r"(?<=\d)e[-+]?\d+", ".10000", text)
    return _DIGIT_WIDTH * sum(map(_character_width, text))


def _wrap_text(text: str) -> str:
    """Return text as LaTeX, in a paragraph box if it is too wide for one line of a table's column.

    A single word that is too wide may be broken after any character.
    """
    if _text_width(text) <= _MAX_TEXT_COLUMN_WIDTH:
        return latex_text(text)
    words = []
    for word in text.split():
        if _text_width(word) <= _MAX_TEXT_COLUMN_WIDTH:
            words.append(latex_text(word))
        else:
            words.append(r"\allowbreak{}".join(map(latex_text, word)))
    width_in_em = _MAX_TEXT_COLUMN_WIDTH / _DIGIT_WIDTH / 2
    return rf"\parbox[t]{{{width_in_em:.1f}em}}{{\raggedright {' '.join(words)}\strut}}"


def _heading(column_name: str) -> tuple[str, float]:
    """Return a column's LaTeX heading, with one word of its name per line, and its width."""
    words = column_name.removeprefix(PARAMETER_PREFIX).split("_")
    width = min(_MAX_TEXT_COLUMN_WIDTH, max(map(_text_width, words)))
    if column_name in _HEADINGS:
        return _HEADINGS[column_name], width
    lines = r"\\".join(_wrap_text(notation.GREEK.get(word, word)) for word in words)
    if len(words) > 1:
        return rf"\shortstack[l]{{{lines}}}", width
    return lines, width


def _make_column(name: str, values: list[Any], texts: list[str]) -> Column:
    """Return a table's column in LaTeX: text aligned left, or numbers and points aligned right.

    `values` are the raw entries, and `texts` the same entries as they are to be printed.
    """
    is_point = name in _POINT_COLUMNS
    if is_point:
        shortened = [notation.shorten_point(text) for text in texts]
        if len(set(shortened)) == len(set(texts)):  # distinct points must stay distinct
            texts = shortened
    heading, heading_width = _heading(name)
    entry_width = max(map(_text_width, texts))
    width = max(heading_width, entry_width)

    is_text = any(isinstance(value, str | bool) for value in values)
    is_short_point = is_point and entry_width < _MAX_TEXT_COLUMN_WIDTH
    if is_text and not is_short_point:
        return Column(
            heading=heading,
            entries=[_wrap_text(text) for text in texts],
            width=min(_MAX_TEXT_COLUMN_WIDTH, width),
            alignment="l",
            lines=math.ceil(entry_width / _MAX_TEXT_COLUMN_WIDTH),
        )
    entries = [f"${_number_as_math(text)}$" if text else "--" for text in texts]
    return Column(heading=heading, entries=entries, width=width, alignment="r")


def _estimate_with_interval(numbers: list[float], texts: list[str]) -> tuple[str, float]:
    """Return an estimate with its confidence interval as a LaTeX entry, and its width in points.

    `numbers` holds the estimate and the interval's lower and upper end, and `texts` the same three
    as printed. A symmetric interval is written as ± its half-width. Any other has its ends as a
    subscript and a superscript.
    """
    value, low, high = numbers
    value_text, low_text, high_text = texts
    entry = _number_as_math(value_text)
    width = _text_width(value_text)
    length = high - low
    if math.isfinite(length) and abs(low + high - 2 * value) < _SYMMETRY_TOLERANCE * length:
        half_width = f"{length / 2:.2g}"
        entry += rf"\pm{_number_as_math(half_width)}"
        width = width + 3 * _DIGIT_WIDTH + _text_width(half_width)
    elif low_text and high_text and low_text != high_text:
        entry += rf"\,{{}}_{{{_number_as_math(low_text)}}}^{{{_number_as_math(high_text)}}}"
        width += _DIGIT_WIDTH + _SCRIPT_SCALE * max(_text_width(low_text), _text_width(high_text))
    return f"${entry}$" if value_text else "--", width


def _make_columns(frame: pd.DataFrame) -> dict[str, Column]:
    """Return a table's columns in LaTeX by name, with each interval merged into its estimate.

    Empty columns, and those in `_OMITTED_COLUMNS`, are left out.
    """
    printed_rows = [format_row(row) for row in frame.to_dict("records")]
    columns = {}
    for name in frame:
        texts = [row[name] for row in printed_rows]
        if name not in _OMITTED_COLUMNS and any(texts):
            columns[name] = _make_column(name, frame[name].tolist(), texts)

    for names in INTERVAL_COLUMNS:
        if not all(name in columns for name in names):
            continue
        value_name, low_name, high_name = names
        numeric_rows = frame[list(names)].to_numpy(float, na_value=math.nan)
        entries = []
        width = columns[value_name].width
        for numbers, row in zip(numeric_rows, printed_rows, strict=True):
            entry, entry_width = _estimate_with_interval(numbers, [row[name] for name in names])
            entries.append(entry)
            width = max(width, entry_width)
        columns[value_name] = columns[value_name]._replace(entries=entries, width=width)
        del columns[low_name], columns[high_name]
    return columns


def _total_width(columns: list[Column]) -> float:
    """Return the width, in points, of these columns side by side with the gaps between them."""
    return sum(column.width + _COLUMN_GAP for column in columns) - _COLUMN_GAP


def _split_to_fit(columns: dict[str, Column], row_count: int) -> list[list[Column]]:
    """Return a table's columns in groups that each fit the width of the page's text.

    Every group begins with the columns that identify a row, such as theta and h. If those leave no
    room for the widest other column, each group begins with the row numbers instead.
    """
    repeated = []
    others = []
    for name, column in columns.items():
        if name in _IDENTIFYING_COLUMNS or name.startswith(PARAMETER_PREFIX):
            repeated.append(column)
        else:
            others.append(column)
    widest = max(others or repeated, key=lambda column: column.width)
    if _total_width([*repeated, widest]) > _TEXT_WIDTH:
        row_numbers = Column(
            heading="row",
            entries=[str(number) for number in range(1, row_count + 1)],
            width=_text_width(f"00{row_count}"),  # padded, so that the heading fits too
            alignment="r",
        )
        others = repeated + others
        repeated = [row_numbers]

    groups = [list(repeated)]
    for column in others:
        if _total_width([*groups[-1], column]) > _TEXT_WIDTH:
            groups.append(list(repeated))
        groups[-1].append(column)
    return groups


def _table_environment(columns: list[Column], environment: str) -> str:
    """Return the columns as one LaTeX table, in the `tabular` or the `longtable` environment."""
    alignments = "".join(column.alignment for column in columns)
    rows = zip(*(column.entries for column in columns), strict=True)
    lines = [
        f"\\begin{{{environment}}}{{@{{}}{alignments}@{{}}}}",
        r"\toprule",
        " & ".join(column.heading for column in columns) + r" \\",
        r"\midrule\endhead" if environment == "longtable" else r"\midrule",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\bottomrule",
        f"\\end{{{environment}}}",
    ]
    return "\n".join(lines)


def as_latex(title: str, frame: pd.DataFrame, study_name: str) -> str:
    """Return a table of results as the text of a LaTeX file that an article can input.

    Numbers are rounded, and a time series is cut to its last time. Columns that do not fit the
    text width go into further tables below, which repeat the columns that identify a row.
    """
    title, frame = abridge_for_display(title, frame)
    groups = _split_to_fit(_make_columns(frame), row_count=len(frame))
    line_count = 0
    for group in groups:
        line_count += _HEADING_LINES + len(frame) * max(column.lines for column in group)

    if line_count > _MAX_UNBROKEN_LINES:
        packages = "booktabs and longtable"
        opening = "%"
        body = "\n".join(_table_environment(group, "longtable") for group in groups)
    else:
        packages = "booktabs"
        opening = r"\noindent"
        tables = [_table_environment(group, "tabular") for group in groups]
        body = "\\\\\\noalign{\\medskip}\n".join(tables)
        if len(tables) > 1:  # an outer table stacks them as one box
            body = "\n".join([r"\begin{tabular}{@{}l@{}}", body, r"\end{tabular}"])
    lines = [
        f"% {latex_text(study_name)}: {title}. Needs {packages}.",
        "% A 95% confidence interval is given by its half-width, or by a subscript and a "
        "superscript for its ends.",
        r"{\footnotesize\setlength{\tabcolsep}{0.4em}" + opening,
        body + "}",
    ]
    return "\n".join(lines) + "\n"
