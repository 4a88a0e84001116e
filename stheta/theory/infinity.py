"""Refutations that no single point can give, by exact algebra along a ray to infinity."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import sympy

from stheta.model.nodes import parts_of
from stheta.theory.equation import Equation, Vector, dot
from stheta.theory.finding import Witness, roundings, written
from stheta.theory.polynomial import NotPolynomialError, Polynomial

_T = sympy.Symbol("t", positive=True)
_MAX_PARTS = 500  # of formulas that are no polynomials: SymPy takes a second a ray on more
_BOUNDED = (sympy.sin, sympy.cos, sympy.tanh, sympy.atan, sympy.erf, sympy.sign)


def _rays(equation: Equation, suspect: np.ndarray) -> Iterator[Vector]:
    """The direction that a search suspects, then the first axes and the diagonal."""
    n, formulas = equation.n, [*equation.drift.values, *equation.noise.values]
    if equation.degree is None and len(parts_of(formulas)) > _MAX_PARTS:
        return
    lines = [suspect / (np.abs(suspect).max() or 1), *np.eye(n)[:4], np.ones(n)]
    seen = set()
    for direction in (ray for line in lines for sign in (1, -1) for ray in roundings(sign * line)):
        far = [c * 10**320 for c in direction]  # the whole ray is inside from some t on
        if (
            any(direction)
            and equation.contains(far)
            and tuple(direction) not in seen
            and equation.budget.left()
        ):
            seen.add(tuple(direction))
            yield direction


def _witness(direction: Vector, statement: str) -> Witness:
    return {"direction": [written(c) for c in direction], "statement": statement}


def _leading_term(expression: sympy.Expr) -> tuple[int, sympy.Expr | None] | None:
    """The degree in t and the leading coefficient, which is None if bounded functions blur it."""
    bounded = {atom: sympy.Dummy(real=True) for atom in expression.atoms(*_BOUNDED) if atom.has(_T)}
    symbols = [_T, *bounded.values()]
    try:
        top, bottom = (
            Polynomial.of(part, symbols) for part in expression.xreplace(bounded).as_numer_denom()
        )
    except NotPolynomialError:
        return None
    if any(any(monomial) for monomial in bottom.terms) or not bottom.terms:
        return None
    degree = max((monomial.count(0) for monomial in top.terms), default=0)
    leading = [monomial for monomial in top.terms if monomial.count(0) == degree]
    ratio = top.terms.get((0,) * degree, sympy.S.Zero) / bottom.terms[(0,) * bottom.degree]
    return degree - bottom.degree, ratio if all(len(m) == degree for m in leading) else None


def escapes_dissipation(
    equation: Equation, l2: sympy.Rational, alpha: sympy.Rational, suspect: np.ndarray
) -> Witness | None:
    """A ray on which no c1 works with this alpha; or, if alpha is 0, with any positive one."""
    for direction in _rays(equation, suspect):
        x = [c * _T for c in direction]
        noise = equation.at(equation.noise.values, x)
        left = 2 * dot(x, equation.at(equation.drift.values, x)) + l2 * dot(noise, noise)
        if (term := _leading_term(left + alpha * dot(x, x))) is None:
            continue
        degree, coefficient = term
        where = f"Along x = t·direction, 2⟨x, b⟩ + {l2}·|g|²{f' + {alpha}·|x|²' if alpha else ''}"
        if degree > 0 and coefficient is not None and coefficient > 0:
            growth = f"{float(coefficient):.6g}·t^{degree}"
            return _witness(direction, f"{where} grows like {growth}, past every c1.")
        if degree < 2 and alpha == 0:
            return _witness(direction, f"{where} is O(t^{degree}), so -alpha t² falls below it.")
    return None


def outgrows_power(
    equation: Equation, q: sympy.Rational | None, suspect: np.ndarray
) -> Witness | None:
    """A ray on which a coefficient outgrows |x|^q; or, with no q, every power."""
    entries = [*equation.drift.values, *equation.noise.values]
    for direction in _rays(equation, suspect):
        for entry, along in zip(
            entries, equation.at(entries, [c * _T for c in direction]), strict=True
        ):
            term = _leading_term(along) if q is not None else None
            if term and term[1] and q is not None and term[0] > q:
                return _witness(
                    direction, f"Along x = t·direction, {entry} grows like t^{term[0]}."
                )
            if _is_exponential(along):
                return _witness(direction, f"Along x = t·direction, {entry} outgrows every power.")
    return None


def _is_exponential(expression: sympy.Expr) -> bool:
    """Whether it is Σ p_k exp(r_k), for polynomials p_k and distinct r_k, with some r_k → ∞."""
    expression = expression.replace(
        lambda node: isinstance(node, sympy.sinh | sympy.cosh), lambda node: node.rewrite(sympy.exp)
    )
    atoms = [atom for atom in expression.atoms(sympy.exp) if atom.has(_T)]
    stand_ins = [sympy.Dummy() for _ in atoms]
    try:
        rates = [Polynomial.of(atom.exp, [_T]) for atom in atoms]
        replaced = expression.xreplace(dict(zip(atoms, stand_ins, strict=True)))
        terms = Polynomial.of(replaced, [_T, *stand_ins]).terms
    except NotPolynomialError:
        return False
    groups: dict[tuple, sympy.Expr] = defaultdict(int)
    for monomial, coefficient in terms.items():
        rate = Polynomial.total(rates[i - 1] for i in monomial if i)
        if rate.degree and rate.terms[(0,) * rate.degree] > 0:
            shift = sympy.exp(rate.terms.pop((), 0))
            groups[monomial.count(0), frozenset(rate.terms.items())] += coefficient * shift
    return any(total.is_zero is False for total in groups.values())
