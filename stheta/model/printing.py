"""Writes a SymPy expression as a formula, so that it passes the same parser as any other."""

from typing import Any

import sympy
from sympy.printing.str import StrPrinter


def as_formula(expression: sympy.Basic) -> str:
    return _Printer().doprint(expression)


class _Printer(StrPrinter):
    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Exp1(self, _: Any) -> str:
        return "exp(1)"

    def _print_cot(self, node: Any) -> str:
        return f"(1/tan({self._print(node.args[0])}))"

    def _print_BooleanTrue(self, _: Any) -> str:
        return "1"

    def _print_Relational(self, node: Any) -> str:
        return f"({self._print(node.lhs)} {node.rel_op} {self._print(node.rhs)})"

    def _print_And(self, node: Any) -> str:
        return f"({self.stringify(node.args, '*')})"

    def _print_Or(self, node: Any) -> str:
        return f"max({self.stringify(node.args, ', ')})"

    def _print_Heaviside(self, node: Any) -> str:
        argument, at_zero = map(self._print, node.args)
        signs = {"0": ">", "1": ">="}
        return f"({argument} {signs[at_zero]} 0)" if at_zero in signs else f"heaviside({argument})"

    def _print_Piecewise(self, node: Any) -> str:
        (value, condition), *others = node.args
        if condition == sympy.true:
            return self._print(value)
        rest = self._print(sympy.Piecewise(*others)) if others else "0/0"
        return f"if({self._print(condition)}, {self._print(value)}, {rest})"

    def _print_Sum(self, node: Any) -> str:
        ranges = ("{}={}..{}".format(*map(self._print, each)) for each in reversed(node.limits))
        return f"sum({self._print(node.function)}, {', '.join(ranges)})"

    def _print_Derivative(self, node: Any) -> str:
        return f"diff({self.stringify((node.expr, *node.variables), ', ')})"
