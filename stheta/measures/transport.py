"""The exact Wasserstein distance between samples."""

import math
from typing import Any, NamedTuple

import numpy as np

from stheta.errors import InputError, RunError, at
from stheta.model import values

MAX_PAIRS = 25_000_000  # in two or more dimensions; the solver then takes about 1 GB


def wasserstein(
    a: Any, b: Any, p: float = 0.5, *, a_weights: Any = None, b_weights: Any = None
) -> float:
    """W_p = min E|X - Y|^p over the couplings of two samples, exactly, with no root taken.

    `a` and `b` are shaped (N,) or (N, n) and may differ in size; p is in (0, 1]. Weights are scaled
    to sum to 1. In two or more dimensions the sizes' product may be at most 25 million.
    Raises `InputError`, a `ValueError`, for bad arguments.
    """
    with at("p"):
        p = values.power(p)
    with at("a"):
        first = _read_sample(a)
    with at("b"):
        second = _read_sample(b)
    (size_a, n), (size_b, other_n) = first.shape, second.shape
    if n != other_n:
        raise InputError(f"a has {n} coordinate(s) and b has {other_n}. Shape both as (N, n).")
    if n > 1 and size_a * size_b > MAX_PAIRS:
        raise InputError(
            f"{size_a:,} against {size_b:,} points in {n} dimensions is too large for exact "
            f"transport: the limit is {MAX_PAIRS:,} pairs. Take at most 5,000 points of each."
        )
    # Whole-number masses keep equal levels exactly equal.
    total = math.lcm(size_a, size_b) if a_weights is None and b_weights is None else 1
    with at("a_weights"):
        supply = _read_weights(a_weights, size_a, total)
    with at("b_weights"):
        demand = _read_weights(b_weights, size_b, total)
    if n > 1:
        return solve(costs(first, second, p), supply / total, demand / total).cost
    from stheta.measures.line import line_cost  # Numba is slow to import

    return line_cost(np.append(first, second), np.append(supply, -demand), p) / total


def _finite_array(value: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array: np.ndarray = np.asarray(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise InputError("this is not an array of real numbers. Give one.") from None
    if bad := np.count_nonzero(~np.isfinite(array)):
        raise InputError(
            f"it holds {bad:,} value(s) that are NaN (not a number) or infinite. Failed paths are "
            "NaN: select those with status 0, and report how many were left out."
        )
    return array


def _read_sample(value: Any) -> np.ndarray:
    sample = _finite_array(value)
    if sample.ndim not in (1, 2) or sample.size == 0:
        raise InputError(f"its shape is {sample.shape}. Give N >= 1 points, as (N,) or (N, n).")
    return sample.reshape(len(sample), -1)


def _read_weights(value: Any, size: int, total: int) -> np.ndarray:
    if value is None:
        return np.full(size, total / size)
    weights = _finite_array(value)
    if weights.shape != (size,) or weights.min() < 0 or weights.max() == 0:
        raise InputError(f"give {size:,} weights, one a point, none negative and not all zero.")
    weights = weights / weights.max()
    return weights / weights.sum()


def costs(a: np.ndarray, b: np.ndarray, p: float) -> np.ndarray:
    """|a_i - b_j|^p, from differences: expanding the square would cancel."""
    from scipy.spatial.distance import cdist

    scale = 2.0 ** (math.frexp(max(np.abs(a).max(), np.abs(b).max()))[1] - 1)
    return (cdist(a / scale, b / scale) * scale) ** p


class Plan(NamedTuple):
    cost: float
    demand_potential: np.ndarray


def solve(cost: np.ndarray, supply: np.ndarray, demand: np.ndarray) -> Plan:
    """POT's network simplex, with its answer checked against the dual problem."""
    import ot

    scale = cost.max() or 1.0
    cost = cost / scale
    _, log = ot.emd(supply, demand, cost, numItermax=2**62, log=True)
    # Made feasible whatever POT returned, so that the dual value is a true lower bound.
    wanted = np.where(demand > 0, log["v"], -np.inf)
    dual = supply @ (cost - wanted).min(axis=1) + demand @ log["v"]
    if log["result_code"] != 1 or abs(log["cost"] - dual) > 1e-9:
        raise RunError("the transport solver stopped short of the optimum. Try fewer points.")
    return Plan(float(log["cost"] * scale), wanted * scale)
