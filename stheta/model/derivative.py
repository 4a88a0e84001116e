"""Exact derivatives of real formulas.

SymPy differentiates abs, sign, min and max as complex functions or distributions. On the real line,
and away from their kinks, the rules below hold and stay within the functions a formula may use.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import sympy

from stheta.model.nodes import Where

Gradient = dict[int, sympy.Expr]


def gradient(expression: sympy.Expr, variables: Sequence[sympy.Expr]) -> Gradient:
    """The derivatives that are not zero, by the variables' positions."""
    return {j: entry for (_, j), entry in jacobian([expression], variables).items()}


def jacobian(
    rows: Sequence[sympy.Expr], variables: Sequence[sympy.Expr]
) -> dict[tuple[int, int], sympy.Expr]:
    """The entries that are not zero, in one pass. A variable may be a part, which is held whole."""
    known: dict[sympy.Expr, Gradient] = {x: {j: sympy.S.One} for j, x in enumerate(variables)}

    def of(node: sympy.Expr) -> Gradient:
        if node not in known:
            known[node] = _of_branches(node, of) if isinstance(node, Where) else _chained(node, of)
        return known[node]

    return {(i, j): entry for i, row in enumerate(rows) for j, entry in of(row).items()}


def _of_branches(node: sympy.Expr, of: Callable[[sympy.Expr], Gradient]) -> Gradient:
    (test, *branches), zero = node.args, sympy.S.Zero
    a, b = map(of, branches)
    return {j: Where(test, a.get(j, zero), b.get(j, zero)) for j in sorted({*a, *b})}


def _chained(node: sympy.Expr, of: Callable[[sympy.Expr], Gradient]) -> Gradient:
    terms = defaultdict(list)
    for index, part in enumerate(node.args):
        if inner := of(part):
            outer = partial(node, index)
            for position, slope in inner.items():
                terms[position].append(outer * slope)
    sums = ((position, sympy.Add(*terms[position])) for position in sorted(terms))
    return {position: total for position, total in sums if total != 0}


def partial(node: sympy.Expr, index: int) -> sympy.Expr:
    """The derivative of a node's outermost operation in its argument `index`."""
    if node.is_Add:
        return sympy.S.One
    part = node.args[index]
    others = [*node.args[:index], *node.args[index + 1 :]]
    if node.is_Mul:
        return sympy.Mul(*others)
    if node.is_Pow:
        return node.exp * node.base ** (node.exp - 1) if index == 0 else node * sympy.log(node.base)
    if isinstance(node, sympy.Abs):
        return sympy.sign(part)
    if isinstance(node, sympy.sign | sympy.Heaviside | sympy.floor):
        return sympy.S.Zero
    if isinstance(node, sympy.Max | sympy.Min):
        lead = part - node.func(*others, evaluate=False)
        return (1 + sympy.sign(lead if isinstance(node, sympy.Max) else -lead)) / 2
    if isinstance(node, sympy.acosh):  # SymPy's two roots can each be imaginary
        return 1 / sympy.sqrt(part**2 - 1)
    return node.fdiff(index + 1)
