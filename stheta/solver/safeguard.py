"""This module is the safeguarded solver, which redoes a step that failed in the vectorised code.

It works on one path. It tries several initial guesses, to get past overflow and local minima of the
residual, and says why the step fails if none of them leads to a root.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray, types

from stheta.solver.constants import (
    EVALUATE_EQUATION,
    EVALUATE_RESULT,
    EVALUATE_RIGHT_SIDE,
    LEFT_DOMAIN,
    METHOD_CONSTANT_COUNT,
    NO_ROOT,
    OVERFLOW,
    POLE_SIDE_OUTPUT,
    STATUS_OK,
    UNDEFINED_OUTPUT,
)
from stheta.solver.native import call_routine, jitable_without_allocation
from stheta.solver.roots import (
    RESIDUAL_ROW,
    SCRATCH_ROWS,
    ImplicitEquation,
    bracket_and_bisect,
    copy_into,
    damped_newton,
    determinant_sign,
)
from stheta.solver.sliding import solve_by_active_set

_INITIAL_GUESS_COUNT = 5
# The number of the first guess, such as the last state. Numba would compile a second version of a
# function for a Python int, which it treats as a literal.
_FIRST_GUESS = np.int64(0)
_RIGHT_SIDE_TASK = np.int64(EVALUATE_RIGHT_SIDE)  # likewise
_RESULT_TASK = np.int64(EVALUATE_RESULT)
# The position of the implicit weight in an array that ends with the method's constants.
_IMPLICIT_WEIGHT_INDEX = -METHOD_CONSTANT_COUNT

_FLOAT_POINTER = types.CPointer(types.float64)
SIGNATURE = types.int64(types.CPointer(types.int64), _FLOAT_POINTER, _FLOAT_POINTER, types.int64)


class StepLayout(NamedTuple):
    """This is what the safeguarded solver must know of a step. It gets it as an integer array."""

    evaluator_address: int  # of the routine that evaluates the formulas at one point
    unknown_count: int
    sign_count: int  # of the terms sign(a) in the implicit drift
    has_solve: bool  # whether the step has an implicit equation
    d: int  # the number of Brownian motions
    scratch_size: int  # in floats


_LAYOUT_SIZE = len(StepLayout._fields)


def safeguarded_step(layout_pointer: Any, inputs_pointer: Any, work_pointer: Any, n: int) -> int:
    """Take one time step for one path with the robust root finders, and return a status code.

    This is compiled as a routine with the given SIGNATURE. Its pointers are to a `StepLayout`, to
    the step's inputs and to scratch memory. The inputs are the n states, the increment before ΔW,
    ΔW and the method's constants. If the status is STATUS_OK, the next state replaces the n states.
    """
    evaluator, size, sign_count, has_solve, d, scratch_size = carray(layout_pointer, _LAYOUT_SIZE)
    step_inputs = carray(inputs_pointer, n + 2 * d + METHOD_CONSTANT_COUNT)
    work = carray(work_pointer, scratch_size)
    state = step_inputs[:n]
    weight = step_inputs[_IMPLICIT_WEIGHT_INDEX]
    point = np.full(size + len(step_inputs), np.nan)
    outputs = np.empty(2 * size + 2)
    right_side = np.empty(n)
    scratch = np.empty((SCRATCH_ROWS, size))
    is_sliding = np.zeros(sign_count, np.bool_)
    copy_into(state, point)
    copy_into(step_inputs, point[size:])

    if not has_solve:
        return _evaluate_lines(evaluator, _RESULT_TASK, point, outputs, work, state)

    status = _evaluate_lines(evaluator, _RIGHT_SIDE_TASK, point, outputs, work, right_side)
    if status != STATUS_OK:
        return status
    if weight == 0:
        copy_into(right_side, point)
        return _evaluate_lines(evaluator, _RESULT_TASK, point, outputs, work, state)
    is_undefined_at_start = outputs[UNDEFINED_OUTPUT] != 0
    guess = np.empty(n)
    copy_into(outputs[n : 2 * n], guess)
    copy_into(guess, point)
    call_routine(evaluator, (point, outputs, work), (0, 0, 0), EVALUATE_EQUATION)
    is_undefined_at_start |= outputs[UNDEFINED_OUTPUT] != 0
    starting_side = outputs[POLE_SIDE_OUTPUT]

    # A root on the path's own side of the drift's poles comes first, as that keeps a positive
    # model positive. NaN then allows any side.
    for pole_side in (starting_side, np.nan):
        equation = ImplicitEquation(
            evaluator=evaluator,
            weight=weight,
            pole_side=pole_side,
            right_side=right_side,
            is_sliding=is_sliding,
            point=point,
            outputs=outputs,
            jacobian=work,
            residual=scratch[RESIDUAL_ROW],
            scratch=scratch,
        )
        if _find_root(equation, guess):
            return _evaluate_lines(evaluator, _RESULT_TASK, point, outputs, work, state)
    return LEFT_DOMAIN if is_undefined_at_start else NO_ROOT


@jitable_without_allocation
def _evaluate_lines(
    evaluator: int,
    task: int,
    point: np.ndarray,
    outputs: np.ndarray,
    work: np.ndarray,
    result: np.ndarray,
) -> int:
    """Write the implicit equation's right-hand side or the next state to `result`; return a status.

    `evaluator` is the address of the routine that computes them from `point` into `outputs`, and
    `task` says which. The status is STATUS_OK if the result is finite. Otherwise it is LEFT_DOMAIN
    if a formula is undefined, and OVERFLOW if none is.
    """
    call_routine(evaluator, (point, outputs, work), (0, 0, 0), task)
    for i in range(len(result)):
        result[i] = outputs[i]
        if not abs(result[i]) < np.inf:
            return LEFT_DOMAIN if outputs[UNDEFINED_OUTPUT] != 0 else OVERFLOW
    return STATUS_OK


@jitable_without_allocation
def _set_initial_guess(equation: ImplicitEquation, x: np.ndarray, guess_number: int) -> None:
    """Set `equation.point` to one of five initial guesses, of which the first is x.

    In order, they are x, 0, the right-hand side, x shrunk into (-1, 1), and -x. Each sign(a) in the
    drift is reset to NaN, which stands for the actual sign of a.
    """
    for i in range(len(x)):
        guesses = (x[i], 0.0, equation.right_side[i], x[i] / (1 + abs(x[i])), -x[i])
        equation.point[i] = guesses[guess_number]
    for k in range(len(equation.is_sliding)):
        equation.point[len(x) + k] = np.nan
        equation.is_sliding[k] = False


@jitable_without_allocation
def _find_root(equation: ImplicitEquation, x: np.ndarray) -> bool:
    """Solve the implicit equation from the first guess x, and return whether that worked.

    From each initial guess, the active-set method is tried if the drift has signs, and then damped
    Newton. Bisection comes last, for a scalar equation. The root is left in `equation.point`.

    Where the drift grows too fast for the step size, the roots near x vanish in a fold. A root that
    remains beyond the fold is rejected, as it would throw back a path that should blow up.
    """
    _set_initial_guess(equation, x, _FIRST_GUESS)
    starting_sign = determinant_sign(equation)
    for guess_number in range(_INITIAL_GUESS_COUNT):
        _set_initial_guess(equation, x, guess_number)
        if (
            len(equation.is_sliding)
            and solve_by_active_set(equation)
            and _is_on_allowed_branch(equation, starting_sign)
        ):
            return True
        _set_initial_guess(equation, x, guess_number)
        if damped_newton(equation) and _is_on_allowed_branch(equation, starting_sign):
            return True
    _set_initial_guess(equation, x, _FIRST_GUESS)
    return (
        len(x) == 1
        and bracket_and_bisect(equation, x[0])
        and _is_on_allowed_branch(equation, starting_sign)
    )


@jitable_without_allocation
def _is_on_allowed_branch(equation: ImplicitEquation, starting_sign: float) -> bool:
    """Return whether the root in `equation.point` is reached without leaping across a fold.

    A leap takes det(I - θh b') from positive, before the step, to negative. `starting_sign` is its
    sign before the step. A root that slides on a discontinuity of the drift is always allowed,
    since the discontinuity holds the path there.
    """
    for is_sliding in equation.is_sliding:
        if is_sliding:
            return True
    return determinant_sign(equation) >= starting_sign
