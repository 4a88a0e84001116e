"""What the safeguarded solver asks about one point.

Each sign(a) in the drift is a jump, and is given an unknown s of its own. So the probe speaks of
n + m unknowns (y, s) and of as many rows: the drift b(y, s), then each jump's a.
"""

from typing import Any

import sympy

from stheta.model.derivative import gradient
from stheta.model.sde import SDE
from stheta.model.stable import stable
from stheta.solver import linear
from stheta.solver.coefficients import Coefficients
from stheta.solver.lanes import WORD, Simd


def jumps_of(sde: SDE) -> list[sympy.Expr]:
    """The signs in the drift, each after those inside it."""
    signs = set().union(*(stable(b).atoms(sympy.sign) for b in sde.b))
    return sorted(signs, key=lambda s: (len(s.atoms(sympy.sign)), sympy.default_sort_key(s)))


def emit_probe(sde: SDE, simd: Simd, point: Any, result: Any, work: Any, _: Any) -> Any:
    """`point` holds y, s and ΔW; an s that is NaN stands for the plain sign.

    `result` gets the rows, their rounding bounds, g ΔW, the side of the poles, and whether the
    point is outside the domain. `work` gets the Jacobian of the rows.
    """
    jumps = jumps_of(sde)
    size = sde.n + len(jumps)
    unknowns = {jump: sympy.Symbol(f"(s{k})", real=True) for k, jump in enumerate(jumps)}
    rows = [row.xreplace(unknowns) for row in (*map(stable, sde.b), *(s.args[0] for s in jumps))]
    at = Coefficients(sde, [simd.load(point, i) for i in range(sde.n)])
    for k, unknown in enumerate(unknowns.values(), start=sde.n):
        given, plain = simd.load(point, k), at.value(sympy.sign(rows[k]))
        at.known[unknown] = given.is_number().choose(given, plain)
    increments = [simd.load(point, size + j) for j in range(sde.d)]
    values, noise = list(map(at.value, rows)), at.add_noise([simd.lanes(0)] * sde.n, increments)
    outside = at.outside_domain().choose(1, 0)
    for index, value in enumerate([*values, *map(at.rounding, rows), *noise, at.side(), outside]):
        simd.store(value, result, index)
    slopes = sde.jacobian
    if jumps:
        symbols = [*sde.symbols, *unknowns.values()]
        slopes = {
            (i, j): e for i, row in enumerate(rows) for j, e in gradient(row, symbols).items()
        }
    linear.store_jacobian(at, slopes, size, simd.lanes(1), work)
    return WORD(0)
