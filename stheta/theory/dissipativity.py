"""2⟨x, b(x)⟩ + l2 |g(x)|² <= c1 - alpha |x|²."""

from functools import cached_property, partial

import numpy as np
import sympy

from stheta.model.numeric import evaluate
from stheta.theory import finding
from stheta.theory.equation import ALLOWANCE, Equation, Vector, dot, squared_norm, sum_of_squares
from stheta.theory.finding import Constants, Finding, Witness
from stheta.theory.infinity import escapes_dissipation
from stheta.theory.polynomial import Polynomial
from stheta.theory.search import Objective

_FAR = 1e12  # a peak beyond it is taken for growth without bound
_LEAST_C1 = 1e-12  # the theory wants c1 > 0, even where 0 would do


class Dissipativity:
    names = ("l2", "alpha", "c1")  # the last is the one to make best

    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    def establish(self, given: Constants) -> Finding:
        equation, l2 = self.equation, given.get("l2", sympy.S.One)
        alpha, c1 = given.get("alpha"), given.get("c1")
        if c1 is not None:
            return self._test(l2, alpha, c1)
        weakness, suspect = self._at_infinity(partial(self._weakness, float(l2)))
        if witness := escapes_dissipation(equation, l2, alpha or sympy.S.Zero, suspect):
            return finding.refuted(witness)
        if alpha is None and (equation.is_decidable or -np.inf < weakness < -1e-9):
            alpha = self._good_alpha(l2, -weakness if -np.inf < weakness < 0 else 1.0)
        if alpha is not None:
            peak, x = equation.maximise(partial(self._excess, float(l2), float(alpha)))
            if equation.is_decidable or (np.isfinite(peak) and np.abs(x).max() < _FAR):
                holds, others = partial(self._holds, l2, alpha), {"l2": l2, "alpha": alpha}
                return finding.best_found(equation, holds, "c1", max(peak, _LEAST_C1), 1, others)
        return Finding("unrefuted", note="No proof that it fails, but no constants were found.")

    def largest_weight(self, found: Finding) -> sympy.Expr:
        """The largest l2 for which some c1 and alpha work."""

        def share(points: np.ndarray) -> np.ndarray:
            drift, noise, _ = self._parts(points)
            return noise / -drift

        if (largest_share := self._at_infinity(share)[0]) < 1e-9:
            return sympy.oo
        if found.status != "proved":
            return max(1, finding.neat(1 / largest_share, -1))
        alpha = found.constants["alpha"] / 10**9

        def holds(l2: sympy.Rational) -> bool:
            peak, _ = self.equation.maximise(partial(self._excess, float(l2), float(alpha)))
            return peak < 1e100 and self._holds(l2, alpha, finding.rounded(2 * abs(peak) + 1, 3))

        return max(1, finding.tighten(self.equation, holds, 1 / largest_share, -1) or 1)

    def _test(
        self, l2: sympy.Rational, alpha: sympy.Rational | None, c1: sympy.Rational
    ) -> Finding:
        constants = {"l2": l2, "alpha": alpha or sympy.Rational(1, 10**9), "c1": c1}
        if self._holds(*constants.values()):
            return Finding("proved", constants)
        if witness := self._counterexample(l2, alpha or sympy.S.Zero, c1):
            return finding.refuted(witness)
        return Finding("unrefuted", constants)

    def _counterexample(
        self, l2: sympy.Rational, alpha: sympy.Rational, c1: sympy.Rational
    ) -> Witness | None:
        equation = self.equation

        def sides(x: Vector) -> tuple[sympy.Expr, sympy.Expr]:
            b, g = equation.at(equation.drift.values, x), equation.at(equation.noise.values, x)
            return 2 * dot(x, b) + l2 * dot(g, g), c1 - alpha * dot(x, x)

        statement = (
            f"left = 2⟨x, b(x)⟩ + l2 |g(x)|² exceeds right = c1 - alpha |x|², at l2 = {l2}, "
            f"c1 = {c1} and alpha = {alpha}."
        )
        _, peak = equation.maximise(partial(self._excess, float(l2), float(alpha)))
        suspects = [
            *finding.exact_suspects(equation, partial(self._slack, l2, alpha, c1)),
            list(peak),
        ]
        points = (x for suspect in suspects for x in finding.roundings(suspect))
        found = (finding.verified(equation, sides, statement, x=x) for x in points)
        return next(filter(None, found), None)

    def _good_alpha(self, l2: sympy.Rational, largest: float) -> sympy.Rational:
        """The alpha that makes the moment bound c1 / rho least. rho gains nothing past 1."""
        options = [min(largest * 0.75, 1) / 2**k for k in range(8)]
        options += [largest * share for share in (0.5, 0.9) if largest < 1e9]
        drift, noise, size = self._parts(self.equation.points)
        near = np.isfinite(drift + noise) & (size < _FAR**2)
        left = (drift + float(l2) * noise)[near]

        def cost(alpha: float) -> tuple[float, float]:
            c1 = (left + alpha * size[near]).max(initial=_LEAST_C1)
            return float(f"{c1 / min(alpha, 1):.3g}"), -alpha

        return finding.rounded(min(options, key=cost), 2)

    def _at_infinity(self, objective: Objective) -> tuple[float, np.ndarray]:
        """The largest value on a sphere that is very large, but short of overflow."""
        points = self.equation.points[1:]
        if np.isfinite(self.equation.sde.domain.box).all():
            return -1.0, points[0]  # nothing is far, so any alpha and l2 do
        for radius in (1e14, 1e7, 300, 20):

            def on_sphere(trial: np.ndarray, radius: float = radius) -> np.ndarray:
                far = trial * (radius / np.abs(trial).max(axis=1, keepdims=True))
                far = self.equation.inside(far)
                return np.where(np.abs(far).max(axis=1) > radius / 2, objective(far), np.nan)

            peak, x = self.equation.maximise(on_sphere, points)
            if np.isfinite(peak):
                break
        return peak, x

    def _parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        b, g = (self.equation.values(f, points) for f in (self.equation.drift, self.equation.noise))
        pull = (points * b).sum(axis=1)
        if self._cancelled is not None:
            pull = evaluate([self._cancelled], self.equation.sde.symbols, points)[:, 0]
        return 2 * pull, (g * g).sum(axis=1), (points * points).sum(axis=1)

    @cached_property
    def _cancelled(self) -> sympy.Expr | None:
        """⟨x, b⟩ expanded, if terms cancel between the states: in floats they would drown it."""
        equation = self.equation
        if equation.degree is None:
            return None
        rows = equation.polynomials(equation.drift)
        monomials = {tuple(sorted((i, *m))) for i, row in enumerate(rows) for m in row.terms}
        if len(terms := self._pull.terms) == len(monomials):
            return None
        x = equation.sde.symbols
        return sympy.Add(*(c * sympy.Mul(*(x[i] for i in m)) for m, c in terms.items()))

    def _excess(self, l2: float, alpha: float, points: np.ndarray) -> np.ndarray:
        drift, noise, size = self._parts(points)
        rest = l2 * noise + alpha * size
        return drift + rest - ALLOWANCE * (np.abs(drift) + rest)

    def _weakness(self, l2: float, points: np.ndarray) -> np.ndarray:
        return self._excess(l2, 0.0, points) / (points * points).sum(axis=1)

    @cached_property
    def _pull(self) -> Polynomial:
        rows = enumerate(self.equation.polynomials(self.equation.drift))
        terms = ((i, monomial, c) for i, row in rows for monomial, c in row.terms.items())
        return Polynomial((tuple(sorted((i, *monomial))), c) for i, monomial, c in terms)

    @cached_property
    def _noise(self) -> Polynomial:
        return sum_of_squares(self.equation.polynomials(self.equation.noise))

    def _slack(self, l2: sympy.Rational, alpha: sympy.Rational, c1: sympy.Rational) -> Polynomial:
        drift, noise, size = self._pull, self._noise, squared_norm(range(self.equation.n))
        return Polynomial.constant(c1) - size.scaled(alpha) - drift.scaled(2) - noise.scaled(l2)

    def _holds(self, l2: sympy.Rational, alpha: sympy.Rational, c1: sympy.Rational) -> bool:
        return finding.is_nonnegative(self.equation, partial(self._slack, l2, alpha, c1))
