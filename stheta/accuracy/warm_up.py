"""This module finds the chains' first states: it relaxes the starts, and overdisperses half.

Chains that begin further apart than the invariant law is wide reveal slow mixing when they are
compared, as in Gelman and Rubin (1992).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from stheta.accuracy.step_size import floor_power_of_two, time_scales
from stheta.ensemble.grid import Point
from stheta.means import overdispersion
from stheta.means.reach import has_crossed, unreachable_barriers
from stheta.measures.estimate import BATCHES
from stheta.model.sde import SDE
from stheta.model.structure import view_with_declared_angles
from stheta.schemes.built_in import theta
from stheta.schemes.method import Method

_RATE_TIMES_STEP = 0.5
_STEPS_PER_ROUND = 8
_MAX_STEP_GROWTH = 16  # a factor, from one round to the next
_MAX_STEP_EXCESS = 4  # a round is repeated if its step was over this multiple of a suitable one
_TINY_STEP = 2.0**-100  # to begin with, where the start shows no time scale
_MAX_ROUNDS = 64  # enough to pass through time scales 1e60 apart
_STEADY_ROUNDS = 3  # in which the step has not grown, before it is accepted
_MAX_DAMPING_ROUNDS = 8
_MAX_MILD_STRETCH = 10  # from further out, a path would take too long to leave a heavy tail


def warm_up(
    sde: SDE, starts: Sequence[Point], seeds: Iterator[int], max_step: float
) -> tuple[np.ndarray, float]:
    """Return a state for each chain, shaped (chain, state), and a step size that suits them.

    The chains leave the starts by backward Euler, which damps a stiff start. After each round of a
    few steps, the step size is adapted to the equation's time scale where the paths then are. A
    round whose step turns out too long is repeated. If a path fails or crosses a barrier that the
    equation's paths cannot cross, all begin again with a lower `max_step`.
    """
    initial_points = np.resize(np.array(starts), (BATCHES, sde.n))
    barriers = unreachable_barriers(sde, np.array(starts))
    rate = max(time_scales(sde, np.array([x0])).trapezoidal_rate for x0 in starts)
    initial_step = _TINY_STEP
    if rate:
        initial_step = floor_power_of_two(_RATE_TIMES_STEP / rate / _MAX_STEP_GROWTH)

    points = initial_points
    h = min(initial_step, max_step)
    steady_rounds = 0
    for _ in range(_MAX_ROUNDS):
        backward_euler = Method(sde, theta.SCHEME, theta=1.0, h=h)
        new_points = _take_a_few_steps(backward_euler, points, next(seeds))
        if not np.isfinite(new_points).all() or has_crossed(barriers, new_points).any():
            max_step = h / 4
            points = initial_points
            h = min(initial_step, max_step)
            steady_rounds = 0
            continue
        rate = time_scales(sde, new_points).trapezoidal_rate
        suitable_step = _RATE_TIMES_STEP / rate if rate else math.inf
        next_step = floor_power_of_two(min(_MAX_STEP_GROWTH * h, suitable_step, max_step))
        if h <= _MAX_STEP_EXCESS * suitable_step:
            points = new_points
            steady_rounds = 0 if next_step > h else steady_rounds + 1
        h = next_step
        if steady_rounds == _STEADY_ROUNDS:
            break
    return points, h


def overdisperse(method: Method, points: np.ndarray, seeds: Iterator[int]) -> np.ndarray:
    """Return the points, shaped (chain, state), with half moved far out or into a well.

    A point's deviation from the median is stretched. After a mild stretch it stays out there, and
    otherwise it follows the drift to a rest point. It is not moved to where its path could not go.

    Far out, an explicit method can blow up, and the trapezoidal rule can sustain for ever a
    nonlinear oscillation that its step does not resolve. So a moved point is damped by backward
    Euler until halving the method's step changes its path little, and it is put back if that fails.
    """
    view = view_with_declared_angles(method.sde)
    stretched = overdispersion.overdispersed_starts(method, points, view)
    is_mild = (stretched.stretches > 1) & (stretched.stretches <= _MAX_MILD_STRETCH)
    destinations = np.where(is_mild[:, None], stretched.damped, stretched.at_rest)
    # The chains take the stretch factors in turn. Every second cycle of those is moved, so that
    # each start keeps some chains that are not.
    cycle_numbers = np.arange(len(points)) // len(overdispersion.STRETCHES)
    is_moved = (cycle_numbers % 2 == 1) & np.isfinite(destinations).all(axis=1)
    new_points = np.where(is_moved[:, None], destinations, points)

    scale = overdispersion.column_scales(points, view)
    for _ in range(_MAX_DAMPING_ROUNDS):
        seed = next(seeds)
        coarse = view.coordinates_of(_take_a_few_steps(method, new_points, seed))
        fine = view.coordinates_of(_take_a_few_steps(method, new_points, seed, substeps=2))
        errors = (np.abs(coarse - fine) / scale).max(axis=1)  # in standard deviations
        allowed_error = np.fmax.reduce(errors[~is_moved], initial=1)
        is_unresolved = is_moved & ~(errors <= allowed_error)
        if not is_unresolved.any():
            break
        backward_euler = Method(method.sde, theta.SCHEME, theta=1.0, h=method.h)
        damped = _take_a_few_steps(backward_euler, new_points, next(seeds))
        new_points[is_unresolved] = np.where(np.isnan(damped), points, damped)[is_unresolved]
    return np.where(is_unresolved[:, None], points, new_points)


def _take_a_few_steps(
    method: Method, points: np.ndarray, seed: int, substeps: int = 1
) -> np.ndarray:
    """Return the states, shaped (path, state), after `_STEPS_PER_ROUND` steps from these points.

    Each step is divided into `substeps`, on the same Brownian path. A failed path gives NaN.
    """
    from stheta.solver import brownian, kernel  # Numba is slow to import

    refined = replace(method, h=method.h / substeps)
    tree_deviations = brownian.scaled_tree_deviations(refined.h, method.h)
    save_steps = (substeps * _STEPS_PER_ROUND,)
    run = kernel.integrate(
        refined,
        points,
        save_steps,
        range(len(points)),
        seed,
        tree_deviations=tree_deviations,
        has_safeguard=method.implicit_weight != 0,  # it could only say why an explicit step failed
    )
    return run.state[:, 0]
