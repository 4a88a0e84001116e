"""The benchmark's equations: as formulas for stheta, and written out by hand for its peers.

Array forms take a module `xp`, NumPy or jax.numpy, and states shaped (n, paths). `correct` returns
Newton's correction (I - w J)⁻¹ r, using the Jacobian's structure. For Numba, `sweep` takes a
Newton step in place on a block of paths, and counts those that still moved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stheta import SDE

SITES, COUPLING = 32, 25.0
BLOCK = 256
SETTLED = 1e-7  # Newton squares the error, so after a change this small it is near 1e-14
FAST: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}


class Workload(NamedTuple):
    name: str
    sde: SDE
    mean: float | None  # of the first state under the method's stationary law, where it is known
    drift: Callable[..., Any]
    correct: Callable[..., Any] | None  # None where only Numba runs it
    noise: Callable[..., Any]
    sweep: Callable[..., int]


def _cubic(xp: Any, x: Any) -> Any:
    return 1 - x * (2 + 5 * x * x)


def _cubic_correct(xp: Any, x: Any, w: float, r: Any) -> Any:
    return r / (1 + 2 * w + 15 * w * x * x)


def _pair(xp: Any, x: Any) -> Any:
    return 1 + 0.5 * x[::-1] - x * (2 + x * x)


def _pair_correct(xp: Any, x: Any, w: float, r: Any) -> Any:
    diagonal = 1 + 2 * w + 3 * w * x * x
    return (diagonal[::-1] * r + 0.5 * w * r[::-1]) / (diagonal[0] * diagonal[1] - 0.25 * w * w)


def _pair_sweep(x: Any, known: Any, w: float, work: Any) -> int:
    unsettled = 0
    for k in range(BLOCK):
        u, v = x[0, k], x[1, k]
        r = u - w * (1 + 0.5 * v - u * (2 + u * u)) - known[0, k]
        s = v - w * (1 + 0.5 * u - v * (2 + v * v)) - known[1, k]
        first, second = 1 + 2 * w + 3 * w * u * u, 1 + 2 * w + 3 * w * v * v
        inverse = 1 / (first * second - 0.25 * w * w)
        r, s = (second * r + 0.5 * w * s) * inverse, (first * s + 0.5 * w * r) * inverse
        x[0, k], x[1, k] = u - r, v - s
        unsettled += (abs(r) > SETTLED) | (abs(s) > SETTLED)
    return unsettled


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


def _chain_sweep(x: Any, known: Any, w: float, work: Any) -> int:
    off, ratio, carried, unsettled = w * COUPLING, work[0], work[1], 0
    for i in range(SITES):
        left, right = x[i - 1] if i else work[2, 0], x[i + 1] if i < SITES - 1 else work[2, 0]
        for k in range(BLOCK):
            u = x[i, k]
            b = COUPLING * (left[k] + right[k]) + u * (1 - 2 * COUPLING - u * u)
            inverse = 1 / (1 + w * (2 * COUPLING - 1) + 3 * w * u * u - off * ratio[i, k])
            ratio[i + 1, k] = off * inverse
            carried[i + 1, k] = (u - w * b - known[i, k] + off * carried[i, k]) * inverse
    for i in range(SITES, 0, -1):
        for k in range(BLOCK):
            change = carried[i, k] + ratio[i, k] * carried[i + 1, k]
            carried[i, k] = change
            x[i - 1, k] -= change
            unsettled += abs(change) > SETTLED
    return unsettled


def _one_state_sweep(drift: Callable[..., Any], correct: Callable[..., Any]) -> Callable[..., int]:
    from numba import njit

    drift, correct = (njit(part, inline="always", **FAST) for part in (drift, correct))

    def sweep(x: Any, known: Any, w: float, work: Any) -> int:
        unsettled = 0
        for k in range(BLOCK):
            u = x[0, k]
            change = correct(np, u, w, u - w * drift(np, u) - known[0, k])
            x[0, k] = u - change
            unsettled += abs(change) > SETTLED
        return unsettled

    return sweep


def _lorenz(xp: Any, u: Any) -> Any:
    x, y, z = u
    return xp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def _lorenz_sweep(u: Any, known: Any, w: float, work: Any) -> int:
    """x is eliminated first, which leaves two equations."""
    unsettled, pivot = 0, 1 / (1 + 10 * w)
    for k in range(BLOCK):
        x, y, z = u[0, k], u[1, k], u[2, k]
        r = (x - 10 * w * (y - x) - known[0, k]) * pivot
        s = y - w * (x * (28 - z) - y) - known[1, k] + w * (28 - z) * r
        t = z - w * (x * y - 8 / 3 * z) - known[2, k] + w * y * r
        a, b = 1 + w - w * (28 - z) * 10 * w * pivot, w * x
        c, d = -w * x - w * y * 10 * w * pivot, 1 + 8 / 3 * w
        inverse = 1 / (a * d - b * c)
        s, t = (d * s - b * t) * inverse, (a * t - c * s) * inverse
        r += 10 * w * pivot * s
        u[0, k], u[1, k], u[2, k] = x - r, y - s, z - t
        unsettled += (abs(r) > SETTLED) | (abs(s) > SETTLED) | (abs(t) > SETTLED)
    return unsettled


def lorenz() -> Workload:
    sde = SDE(["x", "y", "z"], ["10(y - x)", "x*(28 - z) - y", "x*y - 8z/3"], [1, 1, 1])
    return Workload("Lorenz-63", sde, None, _lorenz, None, lambda x: 1.0, _lorenz_sweep)


def hodgkin_huxley() -> SDE:
    """With a steady current that makes it fire, and noise in the voltage."""
    drift = [
        "10 - 120m^3*h*(V - 50) - 36n^4*(V + 77) - 0.3(V + 54.4)",
        "0.1(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4exp(-(V + 65)/18)*m",
        "0.07exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10))",
        "0.01(V + 55)/(1 - exp(-(V + 55)/10))*(1 - n) - 0.125exp(-(V + 65)/80)*n",
    ]
    return SDE(["V", "m", "h", "n"], drift, [[2], [0], [0], [0]])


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
            _one_state_sweep(_cubic, _cubic_correct),
        ),
        Workload(
            "Example 2",
            SDE(["x", "y"], pair, ["0.3*x^2", "0.3*y^2"]),
            0.55254,
            _pair,
            _pair_correct,
            lambda x: 0.3 * x * x,
            _pair_sweep,
        ),
        Workload(
            "sin, tanh, exp",
            SDE("x", "sin(x) - 2*x - tanh(x) + exp(-x^2)", 1),
            None,
            _wavy,
            _wavy_correct,
            lambda x: 1.0,
            _one_state_sweep(_wavy, _wavy_correct),
        ),
        Workload(
            "Allen-Cahn, 32",
            SDE(u[1:-1], links, [0.5] * SITES),
            None,
            _chain,
            _chain_correct,
            lambda x: 0.5,
            _chain_sweep,
        ),
    ]
