"""One theta step for one path that plain Newton did not settle.

Newton's method with a line search converges from anywhere when the equation is monotone. Several
starts get past overflow and local minima, and in one dimension bisection is the last resort. A root
counts only when its residual passes the same test as in the vector step.
"""

import math

import numpy as np
from numba.extending import register_jitable

from stheta.solver.limits import (
    FINE,
    LEFT_DOMAIN,
    NO_ROOT,
    OVERFLOW,
    ROUNDING,
    TOLERANCE,
    UNDERFLOW,
)
from stheta.solver.native import call_routine

_MAX_ITERATIONS = 1000  # on exp(y) Newton gains 1 an iteration, and floats end at exp(709)

# The probe's address, θh, the side of the drift's poles to stay on (or NaN for any), c, and the
# arrays that the probe reads and writes: point, answers and Jacobian.
Problem = tuple[int, float, float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@register_jitable
def _residual(problem: Problem, residual: np.ndarray) -> float:
    """The residual's norm at the problem's point: 0 once converged, inf where undefined."""
    probe, weight, side, known, point, answers, jacobian = problem
    n = len(known)
    call_routine(probe, (point, answers, jacobian), (0, 0, 0), 0)
    norm, converged = 0.0, True
    for i in range(n):
        residual[i] = point[i] - known[i] - weight * answers[i]
        noise = ROUNDING * weight * answers[n + i]
        allowed = TOLERANCE * (abs(point[i]) + abs(known[i])) + UNDERFLOW
        converged &= abs(residual[i]) < allowed + (noise if noise < np.inf else 0.0)
        norm = math.hypot(norm, residual[i])
    if not norm < np.inf or abs(answers[3 * n] - side) > 0:
        return np.inf
    return 0.0 if converged else norm


@register_jitable(error_model="numpy")
def _newton_direction(matrix: np.ndarray, weight: float, x: np.ndarray) -> None:
    """Overwrite x with (I - weight J)⁻¹ x, pivoting by rows. An infinite slope counts as 0."""
    n = len(x)
    for i in range(n * n):
        matrix[i] = (i % (n + 1) == 0) - (weight * matrix[i] if abs(matrix[i]) < np.inf else 0.0)
    for k in range(n):
        best = k
        for i in range(k, n):
            if abs(matrix[i * n + k]) > abs(matrix[best * n + k]):
                best = i
        x[k], x[best] = x[best], x[k]
        for j in range(n):
            matrix[k * n + j], matrix[best * n + j] = matrix[best * n + j], matrix[k * n + j]
        for i in range(k + 1, n):
            factor = matrix[i * n + k] / matrix[k * n + k]
            if factor != 0:
                x[i] -= factor * x[k]
                for j in range(k, n):
                    matrix[i * n + j] -= factor * matrix[k * n + j]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            x[k] -= matrix[k * n + j] * x[j]
        x[k] /= matrix[k * n + k]


@register_jitable
def _damped_newton(
    problem: Problem, residual: np.ndarray, old: np.ndarray, move: np.ndarray
) -> bool:
    point = problem[4]
    norm = _residual(problem, residual)
    for _ in range(_MAX_ITERATIONS):
        if norm == 0 or norm == np.inf:
            break
        for i in range(len(old)):
            old[i], move[i] = point[i], residual[i]
        _newton_direction(problem[6], problem[1], move)
        length = 1.0
        while True:
            moved = False
            for i in range(len(old)):
                point[i] = old[i] - length * move[i]
                moved |= 0 < abs(point[i] - old[i]) < np.inf
            trial = _residual(problem, residual)
            if trial < norm and trial <= (1 - 0.25 * length) * norm:
                break
            if not moved:
                return False
            length /= 2
        norm = trial
    return norm == 0


@register_jitable
def _bisect(problem: Problem, residual: np.ndarray, start: float) -> bool:
    """Walk outwards from `start` to a change of sign, and close in on it."""
    point = problem[4]
    for direction in (1.0, -1.0):
        inner, outer, inner_sign = start, np.nan, 0.0
        reach = 1e-3 * abs(start) + 1e-9
        point[0] = start
        while abs(point[0]) < np.inf:
            norm = _residual(problem, residual)
            if norm == 0:
                return True
            if norm < np.inf and residual[0] * inner_sign >= 0:
                inner, inner_sign = point[0], math.copysign(1.0, residual[0])
            elif inner_sign != 0:
                outer = point[0]
            reach *= 2
            point[0] = start + direction * reach if math.isnan(outer) else inner / 2 + outer / 2
            if point[0] == inner or point[0] == outer:
                break
    return False


@register_jitable
def safeguarded_step(
    probe: int, point: np.ndarray, n: int, weight: float, explicit_weight: float, work: np.ndarray
) -> int:
    """Replace the state at the start of `point`, which ΔW follows, and return a status."""
    answers = np.empty(3 * n + 2)
    x, known, residual, old, move = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    call_routine(probe, (point, answers, work), (0, 0, 0), 0)
    side, outside = answers[3 * n], answers[3 * n + 1] != 0
    for i in range(n):
        x[i] = point[i]
        known[i] = x[i] + answers[2 * n + i]
        if explicit_weight != 0:
            known[i] += explicit_weight * answers[i]
        if not abs(known[i]) < np.inf:
            return LEFT_DOMAIN if outside else OVERFLOW
    if weight == 0:
        for i in range(n):
            point[i] = known[i]
        return FINE
    # A root on this side of the drift's poles comes first: it keeps a positive model positive.
    for required_side in (side, np.nan):
        problem = (probe, weight, required_side, known, point, answers, work)
        for attempt in range(5):
            for i in range(n):
                point[i] = (x[i], 0.0, known[i], x[i] / (1 + abs(x[i])), -x[i])[attempt]
            if _damped_newton(problem, residual, old, move):
                return FINE
        if n == 1 and _bisect(problem, residual, x[0]):
            return FINE
    return LEFT_DOMAIN if outside else NO_ROOT
