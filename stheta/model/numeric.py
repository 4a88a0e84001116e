"""Evaluates expressions on NumPy arrays by a list of their operations; no code is generated."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy

from stheta.model.nodes import parts_of

_HELD = 2**23  # intermediate numbers at a time: 64 MB


def _erf(x: Any) -> Any:
    from scipy.special import erf  # slow to import, and seldom needed

    return erf(x)


def _folded(operation: Any) -> Callable[..., Any]:
    return lambda *parts: reduce(operation, parts)


def _sigmoid(x: Any) -> Any:
    small = np.exp(-np.abs(x))
    return np.where(x > 0, 1, small) / (1 + small)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Add": _folded(np.add),
    "Mul": _folded(np.multiply),
    "Min": _folded(np.minimum),
    "Max": _folded(np.maximum),
    "Abs": np.abs,
    "Heaviside": np.heaviside,
    "Pow": np.power,
    "cot": lambda x: 1 / np.tan(x),  # SymPy's form of a shifted tan
    "erf": _erf,
    "sigmoid": _sigmoid,
    "softplus": lambda x: np.logaddexp(0, x),
    "Named": lambda x: x,
    "Where": lambda test, a, b: np.where(test <= 0, a, b),
    "Series": lambda x, *coefficients: np.polyval(coefficients[::-1], x),
}


@lru_cache(maxsize=256)
def _program(expressions: tuple[sympy.Expr, ...]) -> tuple[list[Any], list[tuple], list[int]]:
    """Slots that hold numbers and symbols, the operations that fill the rest, and the results'."""
    parts = parts_of(expressions)
    slot = {node: k for k, node in enumerate(parts)}
    start: list[Any] = [node if node.is_Symbol else None for node in parts]
    operations = []
    for node in parts:
        name, arguments = node.func.__name__, [slot[part] for part in node.args]
        if all(isinstance(start[k], float) for k in arguments) and not node.is_Symbol:
            start[slot[node]] = np.float64(node)
        elif node.is_Pow and node.exp.is_Integer and 2 < node.exp <= 8:  # pow() is far slower
            operations.append((slot[node], _OPERATIONS["Mul"], arguments[:1] * int(node.exp)))
        elif arguments:
            operations.append((slot[node], _OPERATIONS.get(name) or getattr(np, name), arguments))
    return start, operations, [slot[expression] for expression in expressions]


@np.errstate(all="ignore")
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
    start, operations, results = _program(tuple(expressions))
    rows = points.reshape(-1, points.shape[-1])
    result = np.empty((len(rows), len(expressions)))
    batch = max(64, _HELD // max(1, len(operations)))
    for first in range(0, len(rows), batch):
        given = {
            **(constants or {}),
            **dict(zip(symbols, rows[first : first + batch].T, strict=True)),
        }
        slots = [given[each] if isinstance(each, sympy.Symbol) else each for each in start]
        for target, operation, arguments in operations:
            slots[target] = operation(*[slots[k] for k in arguments])
        for column, k in enumerate(results):
            result[first : first + batch, column] = slots[k]
    return result.reshape(*points.shape[:-1], len(expressions))
