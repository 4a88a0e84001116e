"""This module computes W_p for p > 1 between two laws of two states that are close together.

The mass then moves far less than the spacing of any grid, so transport between nodes is useless.
By the formula of Benamou and Brenier (2000), W_p is instead the length of the shortest path between
the laws. At a law ρ, the speed along a change δ is the weighted norm

    max ∫ φ δ / (∫ |∇φ|^q ρ)^(1/q),    where 1/p + 1/q = 1.

The straight path from one law to the other is nearly the shortest, and its speed is nearly
constant, with errors of second order in δ. The maximum is found by finite differences.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from stheta.laws.plane.axis import Basis, GridAxis
from stheta.laws.plane.law import PlaneLaw

_COUNTS = (64, 96)  # nodes on each axis; the error falls like the square of their spacing
_OMITTED_TAIL = 1e-7  # of the mass, at each open end of an axis
_RIPPLE_FACTOR = 30  # a density under this many times the largest negative one is not believed
_LEAST_DENSITY = 1e-10  # of the largest
_GAUSS_TIMES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# The shortest path may gain several times as much as the speed varies along the straight one.
_PATH_SAFETY_FACTOR = 3
_MAX_ITERATIONS = 60
_DUALITY_GAP = 2e-3  # relative; the iterations stop there


def flow_distance(law: PlaneLaw, exact: PlaneLaw, p: float) -> tuple[float, float]:
    """Return W_p between two laws, for p > 1, and its estimated error.

    The error adds those of the grid, of the straight path, of the iterations and of the laws.
    """
    assert law.coarser is not None and exact.coarser is not None
    cropped = exact.cropped(_OMITTED_TAIL, _COUNTS[1]).axes
    coarse_axes, axes = ([replace(axis, count=count) for axis in cropped] for count in _COUNTS)
    value, gap = _speed(law, exact, axes, p, time=0.5)
    on_coarse_grid, _ = _speed(law, exact, coarse_axes, p, time=0.5)
    correction = (value - on_coarse_grid) / ((_COUNTS[1] / _COUNTS[0]) ** 2 - 1)  # Richardson
    path_length = np.mean([_speed(law, exact, coarse_axes, p, time)[0] for time in _GAUSS_TIMES])
    of_coarser_laws, _ = _speed(law.coarser, exact.coarser, coarse_axes, p, time=0.5)
    error = (
        abs(correction)
        + gap
        + _PATH_SAFETY_FACTOR * abs(path_length - on_coarse_grid)
        + law.safety_factor * abs(of_coarser_laws - on_coarse_grid)
    )
    return value + correction, float(error)


def _speed(
    law: PlaneLaw, exact: PlaneLaw, axes: Sequence[GridAxis], p: float, time: float
) -> tuple[float, float]:
    """Return the speed at a time of the straight path from `exact` to `law`, and its uncertainty.

    It is found by iteratively reweighted least squares. Each iterate gives a flux that bounds the
    speed from above, and a potential φ that bounds it from below.
    """
    start, end = exact.masses_on(axes).ravel(), law.masses_on(axes).ravel()
    mass = start + time * (end - start)
    floor = max(_RIPPLE_FACTOR * -min(start.min(), end.min()), _LEAST_DENSITY * mass.max())
    change = np.where(mass > floor, end - start, 0)
    mass = np.maximum(mass, floor)
    change -= mass * change.sum() / mass.sum()
    if not change.any():
        return 0.0, 0.0
    size = np.abs(change).sum()  # scaled out, so that no power underflows

    gradients, weights = _one_sided_gradients(axes, mass)
    anchor = sparse.diags_array((np.arange(len(mass)) == mass.argmax()).astype(float))
    q = p / (p - 1)
    conductance = weights
    upper, lower = np.inf, 0.0
    for _ in range(_MAX_ITERATIONS):
        along_x, along_y = (each.T @ sparse.diags_array(conductance) @ each for each in gradients)
        matrix = along_x + along_y
        potential = spsolve((matrix + matrix.diagonal().max() * anchor).tocsc(), change / size)
        slope = np.hypot(*(each @ potential for each in gradients))
        velocity = conductance * slope / weights
        upper = min(upper, _norm(velocity, weights, p))
        lower = max(lower, potential @ change / size / _norm(slope, weights, q))
        if upper - lower < _DUALITY_GAP * upper:
            break
        relative_velocity = np.maximum(velocity / upper, 1e-3)
        wanted = weights * relative_velocity ** (2 - p)
        damping = min(1, 1 / (p - 1))  # beyond p = 2 the plain iteration overshoots
        conductance = conductance ** (1 - damping) * wanted**damping
    return float(size * upper), float(size * (upper - lower))


def _norm(values: np.ndarray, weights: np.ndarray, power: float) -> float:
    """Return (Σ weight · value^power)^(1/power) of values that are not negative."""
    largest = values.max()
    return float(largest * (weights @ (values / largest) ** power) ** (1 / power))


def _one_sided_gradients(
    axes: Sequence[GridAxis], mass: np.ndarray
) -> tuple[list[sparse.csr_array], np.ndarray]:
    """Return the matrices of both components of a gradient, and the mass that each row stands for.

    Each node has four gradients, one towards each diagonal neighbour, and each has a quarter of the
    node's mass. At the end of an axis, the difference that points outwards is 0.
    """
    first, second = ([_difference_matrix(axis, side) for side in (1, -1)] for axis in axes)
    first_identity, second_identity = (sparse.eye_array(axis.count) for axis in axes)
    along_first = [sparse.kron(each, second_identity) for each in first for _ in second]
    along_second = [sparse.kron(first_identity, each) for _ in first for each in second]
    gradients = [sparse.vstack(parts, format="csr") for parts in (along_first, along_second)]
    return gradients, np.tile(mass / 4, 4)


def _difference_matrix(axis: GridAxis, side: int) -> sparse.csr_array:
    """Return the matrix of each node's difference quotient with its neighbour on one side."""
    nodes = np.arange(axis.count)
    neighbours = (nodes + side) % axis.count
    if axis.basis == Basis.FOURIER:
        inverse_spacing = side / axis.widths
    else:
        inverse_spacing = (neighbours == nodes + side) / (axis.x[neighbours] - axis.x)
    shift = sparse.eye_array(axis.count, format="csr")[neighbours]
    return sparse.diags_array(inverse_spacing) @ (shift - sparse.eye_array(axis.count))
