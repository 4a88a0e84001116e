"""The benchmark's equations: as formulas for stheta, and written out by hand for its peers.

Array forms take a module `xp`, NumPy or jax.numpy, and states shaped (n, paths). `correct` returns
Newton's correction (I - w J)⁻¹ r, using the Jacobian's structure. Scalar forms work in place on one
path, for Numba.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stheta import SDE

SITES, COUPLING = 32, 25.0


class Workload(NamedTuple):
    name: str
    sde: SDE
    mean: float | None  # of the first state under the method's stationary law, where it is known
    drift: Callable[..., Any]
    correct: Callable[..., Any]
    noise: Callable[..., Any]
    scalar_drift: Callable[..., Any]
    scalar_correct: Callable[..., Any]


def _cubic(xp: Any, x: Any) -> Any:
    return 1 - x * (2 + 5 * x * x)


def _cubic_correct(xp: Any, x: Any, w: float, r: Any) -> Any:
    return r / (1 + 2 * w + 15 * w * x * x)


def _pair(xp: Any, x: Any) -> Any:
    return 1 + 0.5 * x[::-1] - x * (2 + x * x)


def _pair_correct(xp: Any, x: Any, w: float, r: Any) -> Any:
    diagonal = 1 + 2 * w + 3 * w * x * x
    return (diagonal[::-1] * r + 0.5 * w * r[::-1]) / (diagonal[0] * diagonal[1] - 0.25 * w * w)


def _pair_scalar(x: Any, b: Any) -> None:
    b[0] = 1 + 0.5 * x[1] - x[0] * (2 + x[0] * x[0])
    b[1] = 1 + 0.5 * x[0] - x[1] * (2 + x[1] * x[1])


def _pair_scalar_correct(x: Any, w: float, r: Any, work: Any) -> None:
    first, second = 1 + 2 * w + 3 * w * x[0] * x[0], 1 + 2 * w + 3 * w * x[1] * x[1]
    inverse = 1 / (first * second - 0.25 * w * w)
    r[0], r[1] = (
        (second * r[0] + 0.5 * w * r[1]) * inverse,
        (first * r[1] + 0.5 * w * r[0]) * inverse,
    )


def _wavy(xp: Any, x: Any) -> Any:
    return xp.sin(x) - 2 * x - xp.tanh(x) + xp.exp(-x * x)


def _wavy_correct(xp: Any, x: Any, w: float, r: Any) -> Any:
    return r / (1 - w * (xp.cos(x) - 3 + xp.tanh(x) ** 2 - 2 * x * xp.exp(-x * x)))


def _chain(xp: Any, x: Any) -> Any:
    padded = xp.pad(x, ((1, 1), (0, 0)))
    return COUPLING * (padded[:-2] + padded[2:]) + x * (1 - 2 * COUPLING - x * x)


def _chain_correct(xp: Any, x: Any, w: float, r: Any) -> Any:
    """The Thomas algorithm, across all paths at once."""
    diagonal, off = 1 + w * (2 * COUPLING - 1) + 3 * w * x * x, w * COUPLING

    def forward(before: Any, row: Any) -> Any:
        inverse = 1 / (row[0] - off * before[0])
        after = (off * inverse, (row[1] + off * before[1]) * inverse)
        return after, after

    def backward(following: Any, row: Any) -> Any:
        solved = row[1] + row[0] * following
        return solved, solved

    zero = xp.zeros_like(r[0])
    if xp is not np:
        from jax.lax import scan

        return scan(backward, zero, scan(forward, (zero, zero), (diagonal, r))[1], reverse=True)[1]
    rows, result = [(zero, zero)], np.empty_like(r)
    for row in zip(diagonal, r, strict=True):
        rows.append(forward(rows[-1], row)[0])
    for i in reversed(range(SITES)):
        result[i] = zero = backward(zero, rows[i + 1])[0]
    return result


def _chain_scalar(x: Any, b: Any) -> None:
    for i in range(SITES):
        neighbours = (x[i - 1] if i else 0.0) + (x[i + 1] if i < SITES - 1 else 0.0)
        b[i] = COUPLING * neighbours + x[i] * (1 - 2 * COUPLING - x[i] * x[i])


def _chain_scalar_correct(x: Any, w: float, r: Any, work: Any) -> None:
    off, ratio, carried = w * COUPLING, 0.0, 0.0
    for i in range(SITES):
        inverse = 1 / (1 + w * (2 * COUPLING - 1) + 3 * w * x[i] * x[i] - off * ratio)
        work[i] = ratio = off * inverse
        r[i] = carried = (r[i] + off * carried) * inverse
    for i in range(SITES - 2, -1, -1):
        r[i] += work[i] * r[i + 1]


def _one_state(drift: Callable[..., Any], correct: Callable[..., Any]) -> tuple[Any, Any]:
    from numba import njit

    drift, correct = (
        njit(drift, inline="always"),
        njit(correct, inline="always", error_model="numpy"),
    )

    def scalar_drift(x: Any, b: Any) -> None:
        b[0] = drift(np, x[0])

    def scalar_correct(x: Any, w: float, r: Any, work: Any) -> None:
        r[0] = correct(np, x[0], w, r[0])

    return scalar_drift, scalar_correct


def workloads() -> list[Workload]:
    u = ["0", *(f"u{i}" for i in range(SITES)), "0"]
    links = [
        f"{COUPLING}*({a} - 2*{b} + {c}) + {b} - {b}^3"
        for a, b, c in zip(u, u[1:], u[2:], strict=False)
    ]
    pair = ["1 - 2*x + y/2 - x^3", "1 + x/2 - 2*y - y^3"]
    return [
        Workload(
            "Example 1",
            SDE("x", "1 - 2*x - 5*x^3", "x^2"),
            0.3683485,
            _cubic,
            _cubic_correct,
            lambda x: x * x,
            *_one_state(_cubic, _cubic_correct),
        ),
        Workload(
            "Example 2",
            SDE(["x", "y"], pair, ["0.3*x^2", "0.3*y^2"]),
            0.55254,
            _pair,
            _pair_correct,
            lambda x: 0.3 * x * x,
            _pair_scalar,
            _pair_scalar_correct,
        ),
        Workload(
            "sin, tanh, exp",
            SDE("x", "sin(x) - 2*x - tanh(x) + exp(-x^2)", 1),
            None,
            _wavy,
            _wavy_correct,
            lambda x: 1.0,
            *_one_state(_wavy, _wavy_correct),
        ),
        Workload(
            "Allen-Cahn, 32",
            SDE(u[1:-1], links, [0.5] * SITES),
            None,
            _chain,
            _chain_correct,
            lambda x: 0.5,
            _chain_scalar,
            _chain_scalar_correct,
        ),
    ]
