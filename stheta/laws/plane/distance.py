"""This module computes the Wasserstein distance W_p between two laws of two states.

For p ≤ 1 the cost |x - y|^p is a metric, so the mass that the laws share stays put. The rest is
moved optimally between the nodes of a grid, by the network simplex method. The cost has an error
like 1 / nodes, which Richardson extrapolation from two grids removes. For p > 1, see `flow`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stheta.errors import LawError
from stheta.laws.plane.axis import GridAxis, grid_points, without_tails
from stheta.laws.plane.flow import flow_distance
from stheta.laws.plane.law import PlaneLaw
from stheta.measures.network_simplex import solve_transport
from stheta.model.domain import Domain

_SIZES = (500, 1100, 2400)  # nodes that carry mass; the solver's time grows like the 2.5th power
_DROPPED_SHARE = 2e-3  # of the laws' difference, on the nodes that are too light to keep
_TOLERANCE = 0.02  # the relative error at which refining stops
_MAX_RELATIVE_ERROR = 0.1  # beyond it, no distance is given
_GRID_NOISE = 0.004  # the relative scatter of the value, at the second size, as the nodes shift
_TRIAL_COUNT = 100  # nodes on each axis of the grid that measures the share of nodes with mass


def wasserstein_distances(
    law: PlaneLaw, exact: PlaneLaw, domain: Domain, powers: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return W_p between two laws of two states for each power p, and the estimated errors."""
    concave = [p for p in powers if p <= 1]
    results = {p: flow_distance(law, exact, p) for p in powers if p > 1}
    if concave:
        pairs = zip(*_concave_distances(law, exact, domain, concave), strict=True)
        results |= dict(zip(concave, pairs, strict=True))
    value, error = np.transpose([results[p] for p in powers])
    return value, error


def _concave_distances(
    law: PlaneLaw, exact: PlaneLaw, domain: Domain, powers: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return W_p between two laws of two states for each power p ≤ 1, and the estimated errors.

    The distance is 0 if the laws differ by less than their own errors. Raise a LawError if the
    transport does not converge on the grids that can be afforded.
    """
    fine = law.upsampled(200)
    difference = np.abs(fine.mass - exact.masses_on(fine.axes))
    axes = [
        without_tails(axis, difference.sum(axis=1 - i), tail=_DROPPED_SHARE / 50)
        for i, axis in enumerate(fine.axes)
    ]
    # An error in the masses has to be moved across about the law's width.
    width = math.hypot(exact.interquartile_range(0), exact.interquartile_range(1))
    error_of_laws = (law.error + exact.error) / 2 * width ** np.array(powers)
    if difference.sum() < law.error + exact.error:
        return np.zeros(len(powers)), 2 * error_of_laws
    coarse_nodes, coarse_cost = _transport_costs(law, exact, axes, domain, powers, _SIZES[0])
    for size in _SIZES[1:]:
        nodes, cost = _transport_costs(law, exact, axes, domain, powers, size)
        correction = (cost - coarse_cost) * coarse_nodes / (nodes - coarse_nodes)  # Richardson
        value = cost + correction
        error = np.abs(correction) + _GRID_NOISE * value * _SIZES[1] / size
        if (error < _TOLERANCE * value + error_of_laws).all():
            break
        coarse_nodes = nodes
        coarse_cost = cost
    is_unresolved = error > _MAX_RELATIVE_ERROR * value + error_of_laws
    if is_unresolved.any():
        k = is_unresolved.argmax()
        raise LawError(
            f"W_{powers[k]:g} = {value[k]:.2g} is still uncertain by {error[k]:.2g} on "
            f"{_SIZES[-1]:,} nodes, so the two laws differ in too fine a pattern for exact "
            "transport; use simulated paths instead"
        )
    return value, error + error_of_laws


def _transport_costs(
    law: PlaneLaw,
    exact: PlaneLaw,
    axes: Sequence[GridAxis],
    domain: Domain,
    powers: Sequence[float],
    size: int,
) -> tuple[int, np.ndarray]:
    """Return a grid's number of nodes, and the optimal transport cost on it for each power p.

    The grid spans `axes`, and is so fine that the two laws differ appreciably at about `size` of
    its nodes. The cost of moving a unit of mass is the distance to the power p.
    """
    _, _, trial_kept = _difference_on_grid(law, exact, axes, _TRIAL_COUNT)
    count = round(_TRIAL_COUNT * math.sqrt(size / len(trial_kept)))
    points, difference, kept = _difference_on_grid(law, exact, axes, count)
    sources = kept[difference[kept] > 0]
    sinks = kept[difference[kept] < 0]
    supply = difference[sources]
    demand = -difference[sinks]
    lengths = np.linalg.norm(domain.difference(points[sources, None], points[sinks]), axis=-1)
    costs = [
        solve_transport(lengths**p, supply / supply.sum(), demand / demand.sum()).cost
        for p in powers
    ]
    return count**2, np.array(costs) * np.abs(difference).sum() / 2


def _difference_on_grid(
    law: PlaneLaw, exact: PlaneLaw, axes: Sequence[GridAxis], count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a grid's points, the masses of `law` less those of `exact`, and the indices to keep.

    The grid has `count` nodes on each axis, and is flattened. The nodes with the smallest
    differences are not kept, up to a small share of the total.
    """
    axes = [replace(axis, count=count) for axis in axes]
    difference = (law.masses_on(axes) - exact.masses_on(axes)).ravel()
    sizes = np.abs(difference)
    smallest_first = np.argsort(sizes)
    is_dropped = np.cumsum(sizes[smallest_first]) < _DROPPED_SHARE * sizes.sum()
    return grid_points(axes).reshape(-1, 2), difference, smallest_first[~is_dropped]
