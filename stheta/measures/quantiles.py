"""This module gives W_p for p > 1 on the line and on the circle, by matching quantiles.

For a convex cost the monotone coupling is optimal. On a circle it is so after one law's levels are
shifted, and the cost is convex in that shift; see Delon, Salomon and Sobolevski (2010).
"""

from collections.abc import Callable

import numpy as np

# Gauss-Legendre's rule on [0, 1]. Both quantile functions are affine on each piece that it meets.
_NODES = 0.5 + np.array([-0.5, 0, 0.5]) * np.sqrt(0.6)
_WEIGHTS = np.array([5, 8, 5]) / 18


def distance_between_atoms(
    x: np.ndarray, x_mass: np.ndarray, y: np.ndarray, y_mass: np.ndarray, p: float
) -> float:
    """Return W_p between two weighted samples on the line, whose masses have the same sum."""
    x_order, y_order = np.argsort(x), np.argsort(y)
    x_levels, y_levels = np.cumsum(x_mass[x_order]), np.cumsum(y_mass[y_order])
    total = min(x_levels[-1], y_levels[-1])  # they may differ by rounding
    levels = np.union1d(x_levels, y_levels)
    levels = levels[(levels > 0) & (levels <= total)]
    halved_x = x[x_order][np.searchsorted(x_levels, levels)] / 2  # so that no gap overflows
    halved_y = y[y_order][np.searchsorted(y_levels, levels)] / 2
    return 2 * _power_mean(np.abs(halved_x - halved_y), np.diff(levels, prepend=0) / total, p)


def distance_between_histograms(
    edges: np.ndarray, first: np.ndarray, second: np.ndarray, p: float, is_circle: bool = False
) -> float:
    """Return W_p between two densities that are constant on the same bins, from their masses.

    On a circle, the two outer edges are the same point.
    """
    first_levels, second_levels = (np.append(0, np.cumsum(m) / m.sum()) for m in (first, second))
    if not is_circle:
        return _shifted_distance(edges, first_levels, edges, second_levels, p)
    turns = np.arange(-1, 2)[:, None]
    unrolled_edges = (edges + turns * (edges[-1] - edges[0])).ravel()
    unrolled_levels = (second_levels + turns).ravel()

    def distance_at(shift: float) -> float:
        """Return the cost of matching each level of the first law with a shifted one."""
        return _shifted_distance(edges, first_levels, unrolled_edges, unrolled_levels + shift, p)

    # The best shift lies within the range of the gaps between the distribution functions.
    gaps = first_levels - second_levels
    return _least_value(distance_at, gaps.min(), gaps.max())


def _shifted_distance(
    x: np.ndarray, x_levels: np.ndarray, y: np.ndarray, y_levels: np.ndarray, p: float
) -> float:
    """Return the L^p distance on [0, 1] between two piecewise linear quantile functions."""
    levels = np.union1d(x_levels, y_levels.clip(0, 1))
    widths = np.diff(levels)[:, None]
    nodes = levels[:-1, None] + widths * _NODES
    gaps = np.interp(nodes, x_levels, x) - np.interp(nodes, y_levels, y)
    return _power_mean(np.abs(gaps).ravel(), (widths * _WEIGHTS).ravel(), p)


def _least_value(function: Callable[[float], float], low: float, high: float) -> float:
    """Return the least value of a function with one minimum in [low, high]."""
    from scipy.optimize import minimize_scalar  # slow to import

    if not low < high:
        return function(low)
    options = {"xatol": 1e-6 * (high - low)}
    return float(minimize_scalar(function, bounds=(low, high), options=options).fun)


def _power_mean(values: np.ndarray, weights: np.ndarray, p: float) -> float:
    """Return (Σ weight · value^p)^(1/p) of values that are not negative, without overflow."""
    largest = values.max(initial=0, where=weights > 0)
    if not largest:
        return 0.0
    return float(largest * (weights @ np.minimum(values / largest, 1) ** p) ** (1 / p))
