"""This module writes the labels of axes, panels and legends, in Matplotlib's mathtext."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from stheta import notation
from stheta.study.settings import Study


def method_label(row: Mapping[str, Any]) -> str:
    """Return a label with the scheme and the theta of a table's row, as far as it has them."""
    parts = []
    if row.get("scheme"):
        parts.append(row["scheme"])
    if not pd.isna(row["theta"]):
        parts.append(rf"$\theta={row['theta']:g}$")
    return ", ".join(parts)


def reference_phrase(study: Study) -> str:
    """Return words for a study's reference in a caption, such as "the exact solution"."""
    if not study.reference_error_step:
        return "the exact solution"
    return f"the reference with h = {notation.format_step_size(study.reference_error_step)}"


def step_size_math(h: float) -> str:
    """Return a step size as mathtext without dollar signs, such as 2^{-8}."""
    with_braced_power = re.sub(r"\^(-?\d+)", r"^{\1}", notation.format_step_size(h))
    return re.sub(r"e(-?)\+?0*(\d+)", r"\\times10^{\1\2}", with_braced_power)


def start_label(x0: str) -> str:
    """Return the label "x₀ = ..." for an initial state, given as the text that tables hold."""
    return f"$x_0$ = {notation.shorten_point(x0).replace('-', '−')}"


def variable_label(name: str) -> str:
    """Return the name of a state or a parameter as a label, in mathtext if it looks like a symbol.

    A symbol is one Latin or Greek letter with optional digits, such as x1 or sigma. Any other name
    is returned as it is, which is safe because a name cannot hold a dollar sign.
    """
    match = re.fullmatch(r"([A-Za-zα-ω]+)_?([0-9]*)", name)
    if not match:
        return name
    stem, digits = match.groups()
    letter = notation.GREEK.get(stem, stem)
    if len(letter) > 1:
        return name
    return f"${letter}_{{{digits}}}$" if digits else f"${letter}$"


def log_tick_label(value: float) -> str:
    """Return the label of a tick on a logarithmic axis: 0.02, or 2×10⁻⁵ for an extreme value."""
    if 1e-3 <= value < 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.0e}".split("e")
    return rf"${mantissa}\times10^{{{int(exponent)}}}$"
