"""Exact derivatives of real formulas.

SymPy differentiates abs, sign, min and max as complex functions or distributions. On the real line,
and away from their kinks, the rules below hold and stay within the functions a formula may use.
"""

import sympy


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    if symbol not in expression.free_symbols or isinstance(expression, sympy.sign):
        return sympy.S.Zero
    if expression == symbol:
        return sympy.S.One
    parts = expression.args
    return sympy.Add(
        *(
            partial(expression, index) * inner
            for index, part in enumerate(parts)
            if (inner := derivative(part, symbol)) != 0
        )
    )


def partial(node: sympy.Expr, index: int) -> sympy.Expr:
    """The derivative of a node's outermost operation in its argument `index`."""
    part = node.args[index]
    others = [*node.args[:index], *node.args[index + 1 :]]
    if node.is_Add:
        return sympy.S.One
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
