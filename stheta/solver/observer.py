"""This module emits the observer, which adds formulas in the states to their sums along paths."""

from functools import lru_cache
from typing import Any

import sympy

from stheta.model.sde import SDE
from stheta.schemes.builder import StepBuilder
from stheta.schemes.step import Step
from stheta.solver import boundaries
from stheta.solver.coefficients import Context
from stheta.solver.constants import BLOCK_SIZE
from stheta.solver.lanes import INT64, Simd
from stheta.solver.lines import LineEmitter


@lru_cache(maxsize=16)
def formulas_as_step(sde: SDE, formulas: tuple[sympy.Expr, ...]) -> Step:
    """Return a step whose results are the formulas' values at its start, for the observer."""
    builder = StepBuilder(sde)
    return builder.finish(builder.at(builder.start, formulas))


def emit_observer(
    formulas: Step, simd: Simd, state: Any, sums: Any, _work: Any, _count: Any
) -> Any:
    """Emit a routine that adds the formulas' finite values at a SIMD vector of states to sums.

    `state` points to n rows of BLOCK_SIZE floats, to which the boundary rules have not been applied
    yet. `sums` has such a row for each formula's sum, and then one for its count of finite values.
    """
    position = [simd.load(state, i * BLOCK_SIZE) for i in range(formulas.n)]
    lines = LineEmitter(Context(simd, formulas), known={})
    lines.assign(formulas.start, boundaries.reflect_and_wrap(position, formulas.domain))
    values = lines.compute(formulas.result)
    for k, value in enumerate(values):
        is_finite = value.is_finite()
        for row, term in ((k, value), (len(values) + k, 1)):
            total = simd.load(sums, row * BLOCK_SIZE) + is_finite.select(term, 0)
            simd.store(total, sums, row * BLOCK_SIZE)
    return INT64(0)
