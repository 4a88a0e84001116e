"""What the safeguarded solver asks about one point.

Each sign(a) in the drift is a jump, and is given an unknown s of its own. So the probe speaks of
n + m unknowns (y, s) and of as many rows: the drift b(y, s), then each jump's a. With no jumps,
the step's couplings take their place, in the Jacobian alone.
"""

from functools import lru_cache
from typing import Any

import sympy

from stheta.model.nodes import parts_of, substituted
from stheta.model.stable import stable, standard_sign
from stheta.schemes.step import Step
from stheta.solver import linear
from stheta.solver.coefficients import Coefficients
from stheta.solver.constants import CONSTANTS
from stheta.solver.lanes import WORD, Simd


@lru_cache(maxsize=8)
def _with_signs(step: Step) -> list[sympy.Expr]:
    """The implicit part, with each comparison as a sign."""
    rows = list(map(stable, step.implicit))
    signs: dict[sympy.Expr, sympy.Expr] = {}
    for part in (part for part in parts_of(rows) if isinstance(part, sympy.Heaviside)):
        signs[part] = (1 + standard_sign(*substituted(part.args[:1], signs))) / 2
    return substituted(rows, signs)


def jumps_of(step: Step) -> list[sympy.Expr]:
    """The signs in the implicit part, each after those inside it."""
    return [part for part in parts_of(_with_signs(step)) if isinstance(part, sympy.sign)]


def emit_probe(step: Step, simd: Simd, point: Any, result: Any, work: Any, _: Any) -> Any:
    """`point` holds y, s, ΔW and the method's constants; an s that is NaN is the plain sign.

    `result` gets the rows, their rounding bounds, start + g ΔW, the explicit drift, the side of the
    poles, and whether the point is outside the domain.
    `work` gets the Jacobian of the rows.
    """
    jumps = jumps_of(step)
    unknowns = {jump: sympy.Symbol(f"(s{k})", real=True) for k, jump in enumerate(jumps)}
    rows = substituted([*_with_signs(step), *(jump.args[0] for jump in jumps)], unknowns)
    couplings = step.couplings if not jumps else []
    size = len(rows) + len(couplings)
    given = [simd.load(point, i) for i in range(size + step.d + CONSTANTS)]
    at = Coefficients(step, given[: step.n], given[-CONSTANTS:])
    for k, unknown in enumerate(unknowns.values(), start=step.n):
        at.known[unknown] = given[k].is_number().choose(given[k], at.value(sympy.sign(rows[k])))
    values, (start, there) = list(map(at.value, rows)), at.departure()
    explicit = there.values(step.explicit)
    noise = there.add_noise([simd.lanes(0)] * step.n, given[size:-CONSTANTS])
    moved = [x + kick for x, kick in zip(start, noise, strict=True)]
    outside = at.outside_domain() if there is at else at.outside_domain() | there.outside_domain()
    outside, blank = outside.choose(1, 0), [simd.lanes(0)] * len(couplings)
    errors = list(map(at.rounding, rows))
    answers = [*values, *blank, *errors, *blank, *moved, *explicit, at.side(), outside]
    for index, value in enumerate(answers):
        simd.store(value, result, index)
    slopes = step.slopes(rows, list(unknowns.values())) if jumps else step.jacobian
    linear.store_jacobian(at, slopes, size, simd.lanes(1), work)
    return WORD(0)
