"""Joins the analyses' tables, and writes them as files."""

from collections.abc import Iterable, Mapping
from types import NoneType
from typing import Any

import pandas as pd

from stheta.notation import exact
from stheta.report.latex import as_latex
from stheta.report.reading import in_order

Titles = dict[str, str | None]  # a table with no title is not written

_POINTS = ("x0", "y0")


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


def table_files(frames: Mapping[str, pd.DataFrame], titles: Titles, study: str) -> dict[str, bytes]:
    files = {}
    for name, frame in frames.items():
        if title := titles[name]:
            files[f"tables/{name}.csv"] = as_csv(in_order(frame)).encode()
            files[f"tables/{name}.tex"] = as_latex(title, frame, study).encode(errors="replace")
    return files


def as_csv(frame: pd.DataFrame) -> str:
    # Text gets a quote where a spreadsheet would run it as a formula.
    risky = {column: r"^(\s*[-=+@])" for column in frame if column not in _POINTS}
    safe = frame.replace(risky, r"'\1", regex=True)
    return safe.to_csv(index=False, float_format=exact, lineterminator="\n")
