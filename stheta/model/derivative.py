"""Exact derivatives of real formulas.

SymPy differentiates abs, sign, min and max as complex functions or distributions. On the real line,
and away from their kinks, the rules below hold and stay within the functions a formula may use.
"""

from collections import defaultdict
from collections.abc import Sequence

import sympy

from stheta.model.nodes import Where


def gradient(expression: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> dict[int, sympy.Expr]:
    """The derivatives that are not zero, by the symbols' positions, in one pass over the tree."""
    if not expression.args:
        is_variable = expression.is_Symbol and expression in symbols
        return {symbols.index(expression): sympy.S.One} if is_variable else {}
    if isinstance(expression, Where):
        test, zero = expression.args[0], sympy.S.Zero
        a, b = (gradient(branch, symbols) for branch in expression.args[1:])
        return {i: Where(test, a.get(i, zero), b.get(i, zero)) for i in sorted({*a, *b})}
    terms = defaultdict(list)
    for index, part in enumerate(expression.args):
        if inner := gradient(part, symbols):
            outer = partial(expression, index)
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
    if isinstance(node, sympy.sign):
        return sympy.S.Zero
    if isinstance(node, sympy.Max | sympy.Min):
        lead = part - node.func(*others, evaluate=False)
        return (1 + sympy.sign(lead if isinstance(node, sympy.Max) else -lead)) / 2
    return node.fdiff(index + 1)
