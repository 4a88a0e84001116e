"""Two operations that stable forms need, beside those that a formula may use."""

from collections.abc import Sequence

import sympy


class Where(sympy.Function):
    """Where(test, a, b) is a where test <= 0, and b elsewhere. The other one may be undefined."""

    @classmethod
    def eval(cls, test: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        if a == b:
            return a
        if test.is_number:
            return a if test.is_extended_nonpositive else b
        return None


class Series(sympy.Function):
    """Series(x, c0, c1, ...) is c0 + c1 x + ..., with constant c, kept whole for Horner's rule."""

    @classmethod
    def eval(cls, x: sympy.Expr, *coefficients: sympy.Expr) -> sympy.Expr | None:
        if x.is_number or len(coefficients) < 2:
            return sympy.Add(*(c * x**k for k, c in enumerate(coefficients)))
        return None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        x, _, *coefficients = self.args
        return Series(x, *(k * c for k, c in enumerate(coefficients, start=1)))


def rebuilt(node: sympy.Expr, arguments: Sequence[sympy.Expr]) -> sympy.Expr:
    """The node's operation on other arguments."""
    if tuple(arguments) == node.args:
        return node
    if isinstance(node, sympy.Max | sympy.Min):  # evaluating compares all pairs symbolically
        return node.func(*arguments, evaluate=False)
    return node.func(*arguments)
