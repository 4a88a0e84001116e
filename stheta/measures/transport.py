"""This module computes the exact Wasserstein distance W_p between two samples."""

import math
from typing import Any

import numpy as np

from stheta.errors import InputError, errors_at
from stheta.measures.network_simplex import solve_transport
from stheta.measures.quantiles import distance_between_atoms
from stheta.measures.transport_input import read_periods, read_samples, read_weights
from stheta.model import values
from stheta.model.domain import Domain

MAX_PAIRS = 25_000_000  # in two or more dimensions; the solver then takes about 1 GB
# The solver is good to 1e-9 if the largest cost is at most this many times the largest one used.
_MOST_COST_RATIO = 1e5
_WEIGHT_ROUNDING = 1e-16  # the share of the mass that rounding can leave unbalanced
_MOST_RELATIVE_ERROR = 1e-6  # that this may cause in the distance


def wasserstein(
    a: Any,
    b: Any,
    p: float = 0.5,
    *,
    a_weights: Any = None,
    b_weights: Any = None,
    periods: Any = None,
) -> float:
    """Return the exact Wasserstein distance W_p between two samples.

    For p up to 1, W_p is the least value of `E|X - Y|^p` over all couplings of the two empirical
    laws. No root is taken, as this is already a metric. For p above 1 it is the p-th root of that
    value. Labelled columns and weights, as of pandas or xarray, are matched by their labels.

    Parameters
    ----------
    a, b : array_like
        The samples, each shaped `(N,)` or `(N, n)` for N points in n dimensions. Their sizes may
        differ. In two or more dimensions, or with an angle, the product of the sizes may be at most
        25 million.
    p : float, default 0.5
        The power of the Euclidean distance, in (0, 10].
    a_weights, b_weights : array_like, optional
        A weight of 0 or more for each point. They are scaled to sum to 1, and are equal by default.
    periods : float, list or dict, optional
        The period of each coordinate that is an angle, whose distances are then measured the short
        way round. Give one number for all coordinates, a list with None for those that are no
        angles, or a dict by the column's label or position.

    Returns
    -------
    float
        The distance, in the units of the samples to the power min(p, 1).

    Raises
    ------
    InputError
        If an argument is invalid, the samples are too large, or their distances differ so much in
        size that rounding in the weights could change the result. It is a `ValueError`.

    Examples
    --------
    >>> import stheta
    >>> stheta.wasserstein([0, 1], [1, 2], p=1)
    1.0

    For p < 1 it is cheaper to leave the shared point in place, and move the other from 0 to 2.

    >>> round(stheta.wasserstein([0, 1], [1, 2], p=0.5), 4)
    0.7071

    In the plane, a quarter of the mass moves a distance of 5.

    >>> round(stheta.wasserstein([[0, 0], [3, 4]], [[0, 0]], p=1, a_weights=[3, 1]), 4)
    1.25

    Half the mass moves a distance of 2, or on a circle of length 3 a distance of 1.

    >>> [round(stheta.wasserstein([0, 0], [0, 2], p=2, periods=c), 4) for c in (None, 3)]
    [1.4142, 0.7071]
    """
    with errors_at("p"):
        p = values.read_wasserstein_exponent(p)
    sample_a, sample_b = read_samples(a, b)
    x, y = sample_a.points, sample_b.points
    n = x.shape[1]
    with errors_at("periods"):
        period_of = read_periods(periods, sample_a if sample_a.columns is not None else sample_b)
    is_on_line = n == 1 and not period_of
    if not is_on_line and len(x) * len(y) > MAX_PAIRS:
        space = f"in {n} dimensions" if n > 1 else "on a circle"
        raise InputError(
            f"{len(x):,} against {len(y):,} points {space} is too large for exact transport: the "
            f"limit is {MAX_PAIRS:,} pairs. Take at most 5,000 points of each."
        )
    is_weighted = a_weights is not None or b_weights is not None
    # Whole-number masses keep cumulative masses that should be equal exactly so.
    total_mass = 1 if is_weighted else math.lcm(len(x), len(y))
    with errors_at("a_weights"):
        supply = read_weights(a_weights, sample_a, total_mass)
    with errors_at("b_weights"):
        demand = read_weights(b_weights, sample_b, total_mass)
    if not is_on_line:
        distance = _general_distance(_distances(x, y, period_of), supply, demand, total_mass, p)
    elif p > 1:
        distance = distance_between_atoms(x[:, 0], supply, y[:, 0], demand, p)
    else:
        from stheta.measures.line import line_cost  # Numba is slow to import

        distance = line_cost(np.append(x, y), np.append(supply, -demand), p) / total_mass
    if is_weighted:
        points = np.vstack([x[supply > 0], y[demand > 0]])
        for i, period in period_of.items():
            points[:, i] %= period
        _require_above_rounding(distance, points, p)
    return distance


def wasserstein_on_domain(a: np.ndarray, b: np.ndarray, p: float, domain: Domain) -> float:
    """Return W_p between two (path, state) samples, measuring each angle the short way round."""
    return wasserstein(a, b, p, periods=domain.periods)


def _distances(x: np.ndarray, y: np.ndarray, period_of: dict[int, float]) -> np.ndarray:
    """Return the matrix of distances between two (point, coordinate) arrays, with any angles."""
    others = [i for i in range(x.shape[1]) if i not in period_of]
    distances = np.zeros((len(x), len(y)))
    if others:
        distances = cost_matrix(x[:, others], y[:, others], p=1)
    for i, period in period_of.items():
        gaps = np.abs(x[:, i, None] % period - y[:, i] % period)
        distances = np.hypot(distances, np.minimum(gaps, period - gaps))
    return distances


def _general_distance(
    distances: np.ndarray, supply: np.ndarray, demand: np.ndarray, total_mass: float, p: float
) -> float:
    """Return W_p from the distances between all sources and destinations, with their masses."""
    if p <= 1:
        return _least_cost(distances**p, supply, demand) / total_mass
    scale = distances.max() or 1.0  # so that no power overflows
    cost = _least_cost((distances / scale) ** p, supply, demand) / total_mass
    return float(scale * cost ** (1 / p))


def _least_cost(cost: np.ndarray, supply: np.ndarray, demand: np.ndarray) -> float:
    """Return the optimal transport cost, accurately even if some unused costs are huge.

    The solver's tolerance is relative to the largest cost, so costs far above those that the plan
    uses are capped, and the problem is solved again. A plan that avoids the capped costs is optimal
    for the true ones too. Raise an InputError if the new plan does not avoid them.
    """
    plan = solve_transport(cost, supply, demand)
    negligible_flow = 1e-15 * supply.sum()  # what rounding leaves over of the weights
    cap = cost.max()
    largest_used = cost[plan.flow > negligible_flow].max()
    while 0 < _MOST_COST_RATIO * largest_used < cap:
        cap = _MOST_COST_RATIO * largest_used / 2
        plan = solve_transport(np.minimum(cost, cap), supply, demand)
        largest_used = cost[plan.flow > negligible_flow].max()
        if largest_used > cap:
            raise _rounding_error()
    return plan.cost


def _require_above_rounding(distance: float, points: np.ndarray, p: float) -> None:
    """Raise an InputError if rounding in the weights could visibly change the distance W_p.

    Weights balance only to rounding error, and the mass left over may have to cross the whole span
    of the points. Its cost is compared with the distance, or with that of a typical gap.
    """
    gaps = np.diff(np.sort(points / 2, axis=0), axis=0)  # halved, so that none overflows
    if not gaps.any():
        return
    span = gaps.sum(axis=0).max()
    typical_gap = np.median(gaps[gaps > 0])
    if p > 1:  # both sides of the test below, to the power 1/p
        margin = (_WEIGHT_ROUNDING / _MOST_RELATIVE_ERROR) ** (1 / p)
        is_uncertain = margin * span > max(distance, typical_gap)
    else:
        cost = max(distance, typical_gap**p)
        is_uncertain = _WEIGHT_ROUNDING * span**p > _MOST_RELATIVE_ERROR * cost
    if is_uncertain:
        raise _rounding_error()


def _rounding_error() -> InputError:
    """Return the error for samples so widely spread that rounding in the weights matters."""
    return InputError(
        "the costs |x - y|^p differ so much in size that rounding in the weights could change the "
        "result. Leave out the far points, use a smaller p, or repeat points instead of weighting "
        "them."
    )


def cost_matrix(a: np.ndarray, b: np.ndarray, p: float) -> np.ndarray:
    """Return the matrix of |a_i - b_j|^p, for two arrays shaped (point, coordinate).

    It is computed from differences, as expanding the square would lose digits to cancellation.
    """
    from scipy.spatial.distance import cdist

    # Dividing by a power of two is exact, and keeps the squares from overflowing.
    _, exponent = math.frexp(max(np.abs(a).max(), np.abs(b).max()))
    scale = 2.0 ** (exponent - 1)
    distances = cdist(a / scale, b / scale) * scale
    if scale > 1e50:  # beside the largest, the squares of small differences underflow
        distances = np.where(distances < 1e-140 * scale, cdist(a, b), distances)
    return distances**p
