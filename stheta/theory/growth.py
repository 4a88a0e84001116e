"""max(|b(x) - b(y)|, |g(x) - g(y)|) <= L (1 + |x|^(q-1) + |y|^(q-1)) |x - y|.

For smooth coefficients and q >= 2 it holds just when each Jacobian has norm at most
L (1 + 2|x|^(q-1)): let y → x one way, and integrate the convex bound along the segment the other.
"""

import math
from collections import Counter, defaultdict
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import sympy

from stheta.theory import finding, univariate
from stheta.theory.equation import (
    Equation,
    Map,
    Vector,
    dot,
    squared_norm,
    sum_of_squares,
    top_direction,
    top_eigenvalue,
)
from stheta.theory.finding import Constants, Finding, Witness
from stheta.theory.infinity import outgrows_power
from stheta.theory.polynomial import NotPolynomialError, Polynomial

_MAX_ROOT_DEGREE = 400


class Growth:
    names = ("q", "L")  # the last is the one to make best

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.parts = (equation.drift, equation.noise)
        self._known_norms: dict[bool, dict[int, Fraction]] = {}

    def establish(self, given: Constants) -> Finding:
        equation, q, bound = self.equation, given.get("q"), given.get("L")
        if (
            q is None
            and equation.degree is None
            and (witness := outgrows_power(equation, None, equation.points[1]))
        ):
            return finding.refuted(witness)
        q = q or self._least_q()
        if bound is not None and self._holds(q, bound):
            return Finding("proved", {"q": q, "L": bound})
        peak, x = equation.maximise(partial(self._pointwise, float(q)))
        pair = None
        if equation.degree is None:
            across, pair = equation.maximise(partial(self._between, float(q)), equation.pairs)
            peak = np.inf if across > 100 * peak else max(peak, across)  # a jump has no L
        if (
            bound is not None
            and peak > float(bound)
            and (witness := self._counterexample(q, bound, x, pair))
        ):
            return finding.refuted(witness)
        if "q" in given and (witness := outgrows_power(equation, q, x)):
            return finding.refuted(witness)
        if bound is not None:
            return Finding("unrefuted", {"q": q, "L": bound})
        if equation.degree is None and not -np.inf < peak < 1e8:
            return Finding("unrefuted", note="No proof that it fails, but no constants were found.")
        estimate = peak if peak > 0 else 1e-12
        found = finding.best_found(equation, partial(self._holds, q), "L", estimate, 1, {"q": q})
        if found.status != "proved" and equation.degree is not None and q >= equation.degree:
            with_norms = self._sum_of_norms()
            return Finding("proved", {"q": q, "L": with_norms}) if with_norms else found
        return found

    def _least_q(self) -> sympy.Rational:
        """The degree, or the slope of the Jacobian's growth far out; 2 where any q > 1 would do."""
        if self.equation.degree is not None:
            return sympy.Integer(max(2, self.equation.degree))
        points = self.equation.points[1:]
        sphere = points / np.linalg.norm(points, axis=1, keepdims=True)
        radii = np.geomspace(1, 1.5, len(sphere))[:, None]  # so that waves are met at their crests
        near, far = (np.fmax.reduce(self._norm(sphere * radii * r)) for r in (1e6, 1e9))
        slope = np.log(far / near) / np.log(1e3)
        quarters = math.ceil(4 * slope - 0.02) if 0.01 < slope < 1000 else 4
        return 1 + sympy.Rational(quarters, 4)

    def _norm(self, points: np.ndarray) -> np.ndarray:
        squares = [top_eigenvalue(self.equation.gram(part, points)) for part in self.parts]
        return np.sqrt(np.maximum(*squares))

    def _pointwise(self, q: float, points: np.ndarray) -> np.ndarray:
        return self._norm(points) / (1 + 2 * np.linalg.norm(points, axis=1) ** (q - 1))

    def _between(self, q: float, pairs: np.ndarray) -> np.ndarray:
        x, y = np.split(pairs, 2, axis=1)
        length: Any = partial(np.linalg.norm, axis=1)
        changes = [
            length(self.equation.values(f, x) - self.equation.values(f, y)) for f in self.parts
        ]
        gap = length(x - y)
        ratio = np.maximum(*changes) / gap / (1 + length(x) ** (q - 1) + length(y) ** (q - 1))
        return np.where(gap > 1e-6 * np.maximum(1e-3, length(x)), ratio * (1 - 1e-6), np.nan)

    def _counterexample(
        self, q: sympy.Rational, bound: sympy.Rational, x: np.ndarray, pair: np.ndarray | None
    ) -> Witness | None:
        equation = self.equation

        def length(vector: Vector) -> sympy.Expr:
            return sympy.sqrt(dot(vector, vector).n(300))

        def sides(a: Vector, b: Vector) -> tuple[sympy.Expr, sympy.Expr]:
            left = max(length(equation.change(part, a, b)) for part in self.parts)
            gap = length([i - j for i, j in zip(a, b, strict=True)])
            return left, bound * (1 + length(a) ** (q - 1) + length(b) ** (q - 1)) * gap

        statement = (
            "left = max(|b(x)-b(y)|, |g(x)-g(y)|) exceeds right = L (1 + |x|^(q-1) + |y|^(q-1)) "
            f"|x-y|, at L = {bound} and q = {q}."
        )
        failing = equation.points[self._pointwise(float(q), equation.points) > float(bound)]
        for point in (*failing[:1], x):
            for part in self.parts:
                direction = top_direction(equation.gram(part, point[None])[0])
                if witness := finding.pair_witness(
                    equation, sides, statement, list(point), direction
                ):
                    return witness
        return None if pair is None else finding.two_point_witness(equation, sides, statement, pair)

    def _holds(self, q: sympy.Rational, bound: sympy.Rational) -> bool:
        if self.equation.degree is None or q < self.equation.degree:
            return False
        try:
            return all(self._part_holds(part, q - 1, bound) for part in self.parts)
        except NotPolynomialError:
            return False

    def _part_holds(self, part: Map, power: sympy.Rational, bound: sympy.Rational) -> bool:
        equation, n = self.equation, self.equation.n
        if n == 1:
            square = sum_of_squares(equation.slope_along_direction(part))
            slack = finding.by_degree(square.scaled(-1))
            mirrored = {k: value * (-1) ** k for k, value in slack.items()}
            return all(_under_envelope(side, bound, power, 2) for side in (slack, mirrored))
        if _under_envelope({k: -c for k, c in self._norms(part).items()}, bound, power, 1):
            return True

        def slack_form() -> Polynomial:
            size, one = squared_norm(range(n)), Polynomial.constant(1)
            envelope = one + (size ** int(power)).scaled(4)
            if power.is_even:
                envelope = envelope + (size ** int(power // 2)).scaled(4)
            allowed = (envelope * squared_norm(range(n, 2 * n))).scaled(bound**2)
            return allowed - sum_of_squares(equation.slope_along_direction(part))

        return n <= 3 and power.is_Integer and finding.is_nonnegative(equation, slack_form)

    def _norms(self, part: Map) -> dict[int, Fraction]:
        """c_k with |J(x)| <= Σ c_k |x|^k: a norm is at most the larger of row and column sums."""
        if (is_drift := part is self.equation.drift) not in self._known_norms:
            self._known_norms[is_drift] = self._summed(part)
        return self._known_norms[is_drift]

    def _summed(self, part: Map) -> dict[int, Fraction]:
        sums: dict[int, Any] = defaultdict(Counter)
        for (i, j), slope in part.slopes.items():
            for monomial, c in Polynomial.of(slope, self.equation.sde.symbols).terms.items():
                size = abs(c) if c.is_Rational else finding.rounded(abs(c.n(20)) * (1 + 1e-12), 15)
                sums[len(monomial)].update(
                    dict.fromkeys([("row", i), ("column", j)], Fraction(size.p, size.q))
                )
        return {k: max(totals.values()) for k, totals in sums.items()}

    def _sum_of_norms(self) -> sympy.Rational:
        """An L that always works: every |x|^k with k < q is at most 1 + 2|x|^(q-1)."""
        total = Fraction(max(sum(self._norms(part).values()) for part in self.parts))
        return sympy.Rational(total.numerator, total.denominator)


def _under_envelope(
    slack: dict[int, Fraction], bound: sympy.Rational, power: sympy.Rational, exponent: int
) -> bool:
    """Whether slack(r) + (bound (1 + 2 r^power))^exponent >= 0 for r >= 0.

    r = t^(2m), with m the power's denominator, makes it a polynomial on the whole line.
    """
    stretch, top = 2 * power.q, 2 * power.p
    if max(top * exponent, stretch * max(slack, default=0)) > _MAX_ROOT_DEGREE:
        raise NotPolynomialError
    terms = defaultdict(Fraction, {k * stretch: value for k, value in slack.items()})
    for k in range(exponent + 1):
        terms[k * top] += Fraction(bound.p, bound.q) ** exponent * math.comb(exponent, k) * 2**k
    return univariate.negative_point(terms) is None
