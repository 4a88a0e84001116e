"""2⟨x - y, b(x) - b(y)⟩ + l1 |g(x) - g(y)|² <= -beta |x - y|².

For smooth coefficients it holds just when 2⟨v, J_b v⟩ + l1 |J_g v|² <= -beta |v|² at every point.
"""

from functools import cached_property, partial

import numpy as np
import sympy

from stheta.theory import finding, univariate
from stheta.theory.equation import (
    ALLOWANCE,
    Equation,
    Vector,
    dot,
    squared_norm,
    sum_of_squares,
    top_direction,
    top_eigenvalue,
)
from stheta.theory.finding import Constants, Finding, Witness
from stheta.theory.polynomial import NotPolynomialError, Polynomial

_LEFT = "left = 2⟨x-y, b(x)-b(y)⟩ + l1 |g(x)-g(y)|²"


class Monotonicity:
    names = ("l1", "beta")  # the last is the one to make best

    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    def establish(self, given: Constants) -> Finding:
        equation, l1, beta = self.equation, given.get("l1", sympy.S.One), given.get("beta")
        if beta is not None and self._holds(l1, beta):
            return Finding("proved", {"l1": l1, "beta": beta})
        peak, witness = self._search(l1, beta or sympy.S.Zero)
        if witness:
            return finding.refuted(witness)
        if beta is not None:
            return Finding("unrefuted", {"l1": l1, "beta": beta})
        if not (-np.inf < peak < -1e-30) and not equation.is_decidable:
            return Finding("unrefuted", note="No counterexample, but no beta > 0 was found either.")
        estimate = -peak if -np.inf < peak < 0 else 1.0
        return finding.best_found(
            equation, partial(self._holds, l1), "beta", estimate, -1, {"l1": l1}
        )

    def largest_weight(self, found: Finding) -> sympy.Expr:
        """The largest l1 for which some beta works."""
        equation = self.equation
        if not equation.noise.slopes:
            return sympy.oo

        def share(points: np.ndarray) -> np.ndarray:
            """The top eigenvalue of the noise's form relative to the drift's."""
            pull, push = -self._symmetric_drift(points), equation.gram(equation.noise, points)
            usable = np.isfinite(pull + push).all(axis=(1, 2))
            values, vectors = np.linalg.eigh(np.where(usable[:, None, None], pull, 1))
            root = vectors / np.sqrt(values + ALLOWANCE * values[:, -1:])[:, None, :]
            return np.where(usable, top_eigenvalue(root.swapaxes(1, 2) @ push @ root), np.nan)

        estimate = 1 / max(equation.maximise(share)[0], 1e-300)
        if found.status != "proved":
            return max(1, finding.neat(estimate, -1))
        holds = partial(self._holds, beta=found.constants["beta"] / 10**9)
        return max(1, finding.tighten(equation, holds, estimate, -1) or 1)

    def one_sided_lipschitz(self) -> float:
        """The largest ⟨v, J_b v⟩ found, over unit vectors v."""
        return self.equation.maximise(partial(self._pointwise, 0.0))[0] / 2

    def _symmetric_drift(self, points: np.ndarray) -> np.ndarray:
        jacobian = self.equation.jacobian(self.equation.drift, points)
        return jacobian + jacobian.swapaxes(1, 2)

    def _form(self, l1: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drift = self._symmetric_drift(points)
        noise = l1 * self.equation.gram(self.equation.noise, points)
        return drift + noise, (np.abs(drift) + np.abs(noise)).max(axis=(1, 2))

    def _pointwise(self, l1: float, points: np.ndarray) -> np.ndarray:
        form, size = self._form(l1, points)
        return top_eigenvalue(form) - ALLOWANCE * size

    def _between(self, l1: float, pairs: np.ndarray) -> np.ndarray:
        equation = self.equation
        x, y = np.split(pairs, 2, axis=1)
        b, g = (
            equation.values(f, x) - equation.values(f, y) for f in (equation.drift, equation.noise)
        )
        gap = ((x - y) ** 2).sum(axis=1)
        drift, noise = 2 * ((x - y) * b).sum(axis=1) / gap, l1 * (g * g).sum(axis=1) / gap
        apart = gap > 1e-12 * np.maximum(1e-6, (x * x).sum(axis=1))
        return np.where(apart, drift + noise - 1e-9 * (np.abs(drift) + noise), np.nan)

    def _search(self, l1: sympy.Rational, beta: sympy.Rational) -> tuple[float, Witness | None]:
        equation = self.equation
        sides = partial(self._sides, l1, beta)
        statement = f"{_LEFT} exceeds right = -beta |x-y|², at l1 = {l1} and beta = {beta}."
        objective = partial(self._pointwise, float(l1))
        peak, x = equation.maximise(objective)
        suspects = finding.exact_suspects(equation, partial(self._slack, l1, beta))
        if peak > -float(beta) - 1e-9:
            failing = equation.points[objective(equation.points) > -float(beta)]
            suspects += [list(point) for point in (*failing[:1], x)]  # the first is the simplest
        for suspect in suspects:
            direction = top_direction(self._form(float(l1), np.array([suspect], float))[0][0])
            witness = finding.pair_witness(equation, sides, statement, suspect, direction)
            if witness := witness or self._touching(l1, beta, suspect, direction):
                return peak, witness
        if equation.may_jump:
            across, pair = equation.maximise(partial(self._between, float(l1)), equation.pairs)
            if across > -float(beta):
                return across, finding.two_point_witness(equation, sides, statement, pair)
            peak = max(peak, across)
        return peak, None if beta else self._exact_zero(l1)

    def _touching(
        self, l1: sympy.Rational, beta: sympy.Rational, x: Vector, direction: np.ndarray
    ) -> Witness | None:
        """A point where the pointwise form reaches 0: no pair need do so, as for b = -x³."""
        if beta or self.equation.may_jump:
            return None

        def sides(point: Vector, v: Vector) -> tuple[sympy.Expr, sympy.Expr]:
            b, g = (
                self.equation.slope_at(f, point, v)
                for f in (self.equation.drift, self.equation.noise)
            )
            return 2 * dot(v, b) + l1 * dot(g, g), sympy.S.Zero

        statement = self._flat_statement(l1)
        found = (
            finding.verified(self.equation, sides, statement, False, x=point, direction=v)
            for point in finding.roundings(x)
            for v in finding.roundings(list(direction))
        )
        return next(filter(None, found), None)

    def _exact_zero(self, l1: sympy.Rational) -> Witness | None:
        if not self.equation.is_decidable:
            return None
        try:
            slack = self._slack(l1, sympy.S.Zero)
        except NotPolynomialError:
            return None
        if not all(coefficient.is_Rational for coefficient in slack.terms.values()):
            return None
        if (root := univariate.real_root(finding.by_degree(slack))) is None:
            return None
        if not self.equation.contains([root]):
            return None
        places = {"x": [finding.written(root)], "direction": [1.0]}
        return {**places, "left": 0.0, "right": 0.0, "statement": self._flat_statement(l1)}

    @staticmethod
    def _flat_statement(l1: sympy.Rational) -> str:
        return (
            "left = 2⟨v, Db(x) v⟩ + l1 |Dg(x) v|² is not negative in the direction v, at l1 = "
            f"{l1}, so points near x break the inequality for every beta > 0."
        )

    def _sides(
        self, l1: sympy.Rational, beta: sympy.Rational, x: Vector, y: Vector
    ) -> tuple[sympy.Expr, sympy.Expr]:
        gap = [a - b for a, b in zip(x, y, strict=True)]
        b, g = (self.equation.change(f, x, y) for f in (self.equation.drift, self.equation.noise))
        return 2 * dot(gap, b) + l1 * dot(g, g), -beta * dot(gap, gap)

    @cached_property
    def _forms(self) -> tuple[Polynomial, Polynomial]:
        equation = self.equation
        rows = equation.slope_along_direction(equation.drift)
        drift = Polynomial.total(
            Polynomial.variable(equation.n + i) * r for i, r in enumerate(rows)
        )
        return drift, sum_of_squares(equation.slope_along_direction(equation.noise))

    def _slack(self, l1: sympy.Rational, beta: sympy.Rational) -> Polynomial:
        (drift, noise), n = self._forms, self.equation.n
        return drift.scaled(-2) - noise.scaled(l1) - squared_norm(range(n, 2 * n)).scaled(beta)

    def _holds(self, l1: sympy.Rational, beta: sympy.Rational) -> bool:
        return finding.is_nonnegative(self.equation, partial(self._slack, l1, beta))
