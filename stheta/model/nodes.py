"""The operations that SymPy lacks, and walks over formulas that share their parts."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import sympy


class Named(sympy.Function):
    """A large named formula, kept whole so that it is computed once wherever it is used."""

    is_real = True

    @classmethod
    def eval(cls, formula: sympy.Expr) -> sympy.Expr | None:
        return formula if formula.is_number or isinstance(formula, Named) else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.One

    @property
    def free_symbols(self) -> set[sympy.Symbol]:
        return set(self._about[0])

    @cached_property
    def _about(self) -> tuple[set[sympy.Symbol], str]:
        text = sympy.srepr(self.args[0], order="none")
        return self.args[0].free_symbols, hashlib.sha256(text.encode()).hexdigest()

    def _sympyrepr(self, _: Any) -> str:
        return f"Named({self._about[1]})"

    def _sympystr(self, printer: Any) -> str:
        return f"({printer.doprint(self.args[0])})"


class _Spelled(sympy.Function):
    """A function that floats compute better whole than as it is spelled out."""

    is_real = True
    spelled: Any

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return cls.spelled(x) if x.is_number else None


class sigmoid(_Spelled):
    @staticmethod
    def spelled(x: sympy.Expr) -> sympy.Expr:
        return 1 / (1 + sympy.exp(-x))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self * (1 - self)


class softplus(_Spelled):
    @staticmethod
    def spelled(x: sympy.Expr) -> sympy.Expr:
        return sympy.log(1 + sympy.exp(x))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sigmoid(*self.args)


class expm1(_Spelled):
    @staticmethod
    def spelled(x: sympy.Expr) -> sympy.Expr:
        return sympy.exp(x) - 1

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.exp(*self.args)


class log1p(_Spelled):
    @staticmethod
    def spelled(x: sympy.Expr) -> sympy.Expr:
        return sympy.log(1 + x)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 / (1 + self.args[0])


JUMPS = (sympy.sign, sympy.Heaviside, sympy.floor, sympy.atan2)


class Where(sympy.Function):
    """Where(test, a, b) is a where test <= 0, and b elsewhere. The other one may be undefined."""

    is_real = True

    @classmethod
    def eval(cls, test: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        if a == b:
            return a
        if test.is_number:
            return a if test.is_extended_nonpositive else b
        return None


KINKS = (*JUMPS, Where, sympy.Abs, sympy.Min, sympy.Max)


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


def absolute(x: sympy.Expr) -> sympy.Expr:
    """Where SymPy cannot tell that x is real, it would go on to x's complex parts."""
    size, complex_parts = sympy.Abs(x), (sympy.re, sympy.im, sympy.arg, sympy.conjugate)
    is_complex = size.has(*complex_parts) or size.atoms(sympy.atan2) - x.atoms(sympy.atan2)
    return sympy.Abs(x, evaluate=False) if is_complex else size


def norm(entries: Sequence[sympy.Expr]) -> sympy.Expr:
    """Euclid's. One entry is not squared, which could overflow."""
    if len(entries) == 1:
        return sympy.Abs(entries[0], evaluate=entries[0].is_number)
    return sympy.sqrt(sympy.Add(*(entry**2 for entry in entries)))


def rebuilt(node: sympy.Expr, arguments: Sequence[sympy.Expr]) -> sympy.Expr:
    """The node's operation on other arguments."""
    if tuple(arguments) == node.args:
        return node
    # Evaluating these compares all pairs symbolically, which is slow and gains nothing.
    if isinstance(node, sympy.Max | sympy.Min) and not all(each.is_number for each in arguments):
        return node.func(*arguments, evaluate=False)
    return absolute(*arguments) if isinstance(node, sympy.Abs) else node.func(*arguments)


def substituted(
    expressions: Sequence[sympy.Expr], values: Mapping[sympy.Expr, sympy.Expr]
) -> list[sympy.Expr]:
    """Like `xreplace`, but a part that they share is visited once."""
    known = dict(values)

    def visit(node: sympy.Expr) -> sympy.Expr:
        if node not in known:
            known[node] = rebuilt(node, [visit(part) for part in node.args])
        return known[node]

    return list(map(visit, expressions))


def parts_of(expressions: Iterable[sympy.Expr], stop: Any = ()) -> list[sympy.Expr]:
    """Every distinct part, each after its arguments; but none inside a part of type `stop`."""
    found: dict[sympy.Expr, None] = {}

    def visit(node: sympy.Expr) -> None:
        if node not in found:
            for argument in () if isinstance(node, stop) else node.args:
                visit(argument)
            found[node] = None

    for expression in expressions:
        visit(expression)
    return list(found)


@lru_cache(maxsize=2**17)
def extent(node: sympy.Expr) -> tuple[int, int]:
    """The size and the depth of the tree, with every shared part written out."""
    sizes, depths = zip((0, 0), *map(extent, node.args), strict=True)
    return 1 + sum(sizes), 1 + max(depths)


def is_polynomial(expressions: Iterable[sympy.Expr]) -> bool:
    def fits(node: sympy.Expr) -> bool:
        is_whole_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
        is_plain = node.is_Symbol or node.is_Add or node.is_Mul or isinstance(node, Named)
        return bool(is_whole_power or is_plain or node.is_number)

    return all(map(fits, parts_of(expressions)))
