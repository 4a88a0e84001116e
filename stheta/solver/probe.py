"""What the safeguarded solver asks about one point.

Each sign(a) in the drift is a jump, and is given an unknown s of its own. So the probe speaks of
n + m unknowns (y, s) and of as many rows: the drift b(y, s), then each jump's a.
"""

from typing import Any

import sympy

from stheta.model.derivative import gradient
from stheta.model.stable import stable
from stheta.schemes.step import Step
from stheta.solver import linear
from stheta.solver.coefficients import Coefficients
from stheta.solver.constants import CONSTANTS
from stheta.solver.lanes import WORD, Simd


def jumps_of(step: Step) -> list[sympy.Expr]:
    """The signs in the drift, each after those inside it."""
    signs = set().union(*(stable(b).atoms(sympy.sign) for b in step.implicit))
    return sorted(signs, key=lambda s: (len(s.atoms(sympy.sign)), sympy.default_sort_key(s)))


def emit_probe(step: Step, simd: Simd, point: Any, result: Any, work: Any, _: Any) -> Any:
    """`point` holds y, s, ΔW and the method's constants;
    an s that is NaN stands for the plain sign.

    `result` gets the rows, their rounding bounds, start + g ΔW, the explicit drift, the side of the
    poles, and whether the point is outside the domain.
    `work` gets the Jacobian of the rows.
    """
    jumps = jumps_of(step)
    size = step.n + len(jumps)
    unknowns = {jump: sympy.Symbol(f"(s{k})", real=True) for k, jump in enumerate(jumps)}
    rows = [
        row.xreplace(unknowns) for row in (*map(stable, step.implicit), *(s.args[0] for s in jumps))
    ]
    given = [simd.load(point, i) for i in range(size + step.d + CONSTANTS)]
    at = Coefficients(step, given[: step.n], given[-CONSTANTS:])
    for k, unknown in enumerate(unknowns.values(), start=step.n):
        at.known[unknown] = given[k].is_number().choose(given[k], at.value(sympy.sign(rows[k])))
    values, explicit = list(map(at.value, rows)), at.values(step.explicit)
    noise = at.add_noise([simd.lanes(0)] * step.n, given[size:-CONSTANTS])
    moved = [x + kick for x, kick in zip(at.values(step.start), noise, strict=True)]
    outside = at.outside_domain().choose(1, 0)
    answers = [*values, *map(at.rounding, rows), *moved, *explicit, at.side(), outside]
    for index, value in enumerate(answers):
        simd.store(value, result, index)
    slopes = step.jacobian
    if jumps:
        symbols = [*step.symbols, *unknowns.values()]
        slopes = {
            (i, j): e for i, row in enumerate(rows) for j, e in gradient(row, symbols).items()
        }
    linear.store_jacobian(at, slopes, size, simd.lanes(1), work)
    return WORD(0)
