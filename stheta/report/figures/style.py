"""The look that all figures share: journal widths, and lines told apart without their colour."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from stheta import notation

T = TypeVar("T")

COLUMN, PAGE = 3.4, 7.0  # inches
# Okabe and Ito's palette for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00", "#000000")
BLUE, ORANGE, GREEN, _, SKY, _, _ = _COLOURS
DRAWABLE = (1e-250, 1e250)  # what a logarithmic axis can hold, with its margins
GREY = "#777777"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)), (0, (2, 2)), (0, (7, 2)))
_MARKERS = "os^vDPX<>"
_LAST_IN_LEGEND = ("bound", "exact", "floor", "slope")

SETTINGS: dict[str, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "lines.linewidth": 1.1,
    "lines.markersize": 3.2,
    "pdf.fonttype": 42,
    "figure.dpi": 200,
}


class Drawing(NamedTuple):
    figure: Figure
    caption: str


LEADING = 16  # ranks below it show the answer, and go beside the means
FIGURES: list[tuple[int, str, str, bool, Callable[..., Drawing | None]]] = []


def figure(
    name: str, table: str, rank: int = 100, is_of_sweep: bool = False
) -> Callable[[Any], Any]:
    """Mark a function that draws from results which have this table. Lower ranks come first."""

    def mark(draw: Any) -> Any:
        FIGURES.append((rank, name, table, is_of_sweep, draw))
        return draw

    return mark


def method(place: Mapping[str, Any]) -> str:
    """A label for a scheme and its theta."""
    theta = None if pd.isna(place["theta"]) else rf"$\theta={place['theta']:g}$"
    name = place.get("scheme")
    return ", ".join(filter(None, (name, theta)))


def line(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % 6], "linestyle": _DASHES[index % 6]}


def marked(index: int, points: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markevery": 1 + points // 26,
    }


def panels(
    rows: int, columns: int, height: float = 2.1, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    size = (COLUMN if columns == 1 else PAGE, rows * height + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def flowing_panels(count: int, height: float = 2.0) -> tuple[Figure, list[Any]]:
    """Panels in rows of up to three."""
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = panels(-(-count // columns), columns, height)
    for spare in axes.ravel()[count:]:
        spare.remove()
    return figure, list(axes.ravel()[:count])


def legend(figure: Figure) -> None:
    """One legend below all the panels, where it can hide nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0].startswith(_LAST_IN_LEGEND)))
    longest = max(len(re.sub(r"\\[a-z]+|[${}^_]", "", label)) for label in entries)
    fitting = max(1, int(figure.get_figwidth() / (0.6 + 0.055 * longest)))
    rows = -(-len(entries) // fitting)
    figure.set_figheight(figure.get_figheight() + 0.16 * (rows - 1))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=-(-len(entries) // rows)
    )


def log_scale(axes: Any, values: Sequence[float]) -> None:
    """A logarithmic y axis that spans the values; a linear one if they are too close for it."""
    low, high = (float(np.clip(end(values), *DRAWABLE)) for end in (min, max))
    padding = max((high / low) ** 0.04 if high / 1e200 < low else 1e8, 1.2)
    low, high = low / padding, high * padding
    axes.set_ylim(low, high)
    if high / 8 < low:
        return
    axes.set_yscale("log")
    axes.set_ylim(low, high)
    axes.yaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if high / 100 < low else (1,), numticks=7)
    )
    if high / 100 < low:
        axes.yaxis.set_major_formatter(lambda value, _: power_of_ten(value))
    axes.yaxis.set_minor_formatter(NullFormatter())


def density_axis(axes: Any, curves: Sequence[Any]) -> None:
    """From 0; logarithmic if a curve has a spike, beside which the rest would lie flat."""
    if any(curve["is_spike"] for curve in curves if curve):
        peak = max(max(curve["density"]) for curve in curves if curve)
        log_scale(axes, [peak / 1e4, peak])
    else:
        axes.set_ylim(0, 1.03 * axes.get_ylim()[1])  # a flat curve has no margin of its own


def step_axis(axes: Any, steps: Sequence[float]) -> None:
    """A logarithmic x axis with ticks at the steps."""
    axes.set_xscale("log")
    ticks = some(steps, 6 if max(len(notation.step(h)) for h in steps) <= 5 else 3)
    axes.set_xticks(ticks, [f"${step(h)}$" for h in ticks])
    axes.set_xticks([], minor=True)


def power_of_ten(value: float) -> str:
    if 1e-3 <= value < 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.0e}".split("e")
    return rf"${mantissa}\times10^{{{int(exponent)}}}$"


def say_empty(axes: Any, reason: str) -> None:
    axes.text(0.5, 0.5, reason, transform=axes.transAxes, ha="center", va="center", color=GREY)


def some(items: Sequence[T], count: int) -> list[T]:
    """All the items, or an even choice that includes the first and the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, count).round().astype(int))]


def step(h: float) -> str:
    """A step size, as mathematics without its dollar signs."""
    return re.sub(
        r"e(-?)\+?0*(\d+)", r"\\times10^{\1\2}", re.sub(r"\^(-?\d+)", r"^{\1}", notation.step(h))
    )


def start(text: str) -> str:
    return f"$x_0$ = {notation.brief_point(text).replace('-', '−')}"


def state(name: str) -> str:
    """A state's name holds no dollar sign, so it stays text unless it looks like a symbol."""
    match = re.fullmatch(r"([A-Za-zα-ω]+)_?([0-9]*)", name)
    if not match or len(letter := notation.GREEK.get(match[1], match[1])) > 1:
        return name
    return f"${letter}_{{{match[2]}}}$" if match[2] else f"${letter}$"
