"""Evaluates expressions on NumPy arrays by walking their trees; no code is generated."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy


def _erf(x: Any) -> Any:
    from scipy.special import erf  # slow to import, and seldom needed

    return erf(x)


_FOLDS: dict[Any, Callable[..., Any]] = {
    sympy.Add: np.add,
    sympy.Mul: np.multiply,
    sympy.Min: np.minimum,
    sympy.Max: np.maximum,
}
_RENAMED: dict[str, Callable[..., Any]] = {
    "Abs": np.abs,
    "Heaviside": np.heaviside,
    "Pow": np.power,
    "erf": _erf,
    "Where": lambda test, a, b: np.where(test <= 0, a, b),
    "Series": lambda x, *coefficients: np.polyval(coefficients[::-1], x),
}


def evaluate(
    expressions: Sequence[sympy.Expr],
    symbols: Sequence[sympy.Symbol],
    points: np.ndarray,
    constants: dict[sympy.Symbol, Any] | None = None,
) -> np.ndarray:
    """Values shaped (..., len(expressions)) at points shaped (..., len(symbols)).

    Outside an expression's domain the value is NaN, without a warning. A user's formula should
    pass through `stable` first.
    """
    points = np.asarray(points, dtype=float)
    known: dict[sympy.Expr, Any] = {symbol: points[..., i] for i, symbol in enumerate(symbols)}
    known |= constants or {}

    def value(node: sympy.Expr) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: sympy.Expr) -> Any:
        if node.is_number:
            return np.float64(node)
        if node.is_Pow and node.exp.is_Integer and 2 < node.exp <= 8:
            return reduce(np.multiply, [value(node.base)] * int(node.exp))  # pow() is far slower
        if node.func in _FOLDS:
            return reduce(_FOLDS[node.func], map(value, node.args))
        name = node.func.__name__
        return (_RENAMED.get(name) or getattr(np, name))(*map(value, node.args))

    result = np.empty((*points.shape[:-1], len(expressions)))
    with np.errstate(all="ignore"):
        for index, expression in enumerate(expressions):
            result[..., index] = value(expression)
    return result
