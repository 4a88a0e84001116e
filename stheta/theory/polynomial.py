"""Sparse polynomials with exact coefficients, which refuse to grow too large to prove with."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any

import sympy

from stheta.model.nodes import Named

Monomial = tuple[int, ...]  # the variables' indices, sorted and repeated: x0² x3 is (0, 0, 3)
Terms = dict[Monomial, Fraction]

_MAX_PRODUCTS = 40_000
_MAX_DEGREE = 120


class NotPolynomialError(Exception):
    """Not a polynomial, or too large a one."""


class Polynomial:
    def __init__(self, terms: Iterable[tuple[Monomial, Any]] = ()) -> None:
        collected: dict[Monomial, Any] = defaultdict(int)
        for monomial, coefficient in terms:
            collected[monomial] += coefficient
        self.terms = {monomial: sympy.S(c) for monomial, c in collected.items() if c != 0}

    @classmethod
    def constant(cls, value: Any) -> Polynomial:
        return cls([((), value)])

    @classmethod
    def variable(cls, index: int) -> Polynomial:
        return cls([((index,), 1)])

    @classmethod
    def total(cls, parts: Iterable[Polynomial]) -> Polynomial:
        return cls(term for part in parts for term in part.terms.items())

    @classmethod
    def of(cls, node: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> Polynomial:
        if node.is_number:
            return cls.constant(node)
        if node.is_Symbol:
            return cls.variable(symbols.index(node))
        if isinstance(node, Named):
            return _named(node, tuple(symbols))
        if node.is_Add:
            return cls.total(cls.of(part, symbols) for part in node.args)
        if node.is_Mul:
            return reduce(cls.__mul__, (cls.of(part, symbols) for part in node.args))
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return cls.of(node.base, symbols) ** int(node.exp)
        raise NotPolynomialError

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    def __add__(self, other: Polynomial) -> Polynomial:
        return Polynomial.total([self, other])

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self + other.scaled(-1)

    def __mul__(self, other: Polynomial) -> Polynomial:
        products = len(self.terms) * len(other.terms)
        if products > _MAX_PRODUCTS or self.degree + other.degree > _MAX_DEGREE:
            raise NotPolynomialError
        return Polynomial(
            (tuple(sorted(a + b)), c * d)
            for a, c in self.terms.items()
            for b, d in other.terms.items()
        )

    def __pow__(self, exponent: int) -> Polynomial:
        return reduce(Polynomial.__mul__, [self] * exponent, Polynomial.constant(1))

    def scaled(self, factor: Any) -> Polynomial:
        return Polynomial((monomial, c * factor) for monomial, c in self.terms.items())

    def rational_minorant(self) -> Terms:
        """A polynomial with rational coefficients that is nowhere larger; itself, if it has them.

        An irrational coefficient is rounded, and its error paid for by |ab| <= (a² + b²) / 2.
        """
        terms: Terms = defaultdict(Fraction)
        for monomial, coefficient in self.terms.items():
            if not coefficient.is_Rational:
                coefficient = sympy.expand(coefficient)
            rounded = coefficient if coefficient.is_Rational else sympy.Rational(coefficient.n(40))
            value = Fraction(rounded.p, rounded.q)
            terms[monomial] += value
            if not coefficient.is_Rational:
                for half in (monomial[::2], monomial[1::2]):
                    terms[tuple(sorted(half * 2))] -= abs(value) / 10**30
        return {monomial: value for monomial, value in terms.items() if value}


@lru_cache(maxsize=256)
def _named(node: Named, symbols: tuple[sympy.Symbol, ...]) -> Polynomial:
    return Polynomial.of(node.args[0], symbols)
