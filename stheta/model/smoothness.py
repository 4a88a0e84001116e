"""This module tells from the form of an equation's formulas whether they are smooth everywhere."""

from functools import lru_cache

import sympy

from stheta.model.nodes import NONSMOOTH_FUNCTIONS, subexpressions
from stheta.model.sde import SDE
from stheta.model.stable import poles


def has_additive_noise(sde: SDE) -> bool:
    """Return whether the diffusion is a constant."""
    return all(sde.g[i][j].is_number for i in range(sde.n) for j in sde.noises_of[i])


@lru_cache(maxsize=16)
def has_kink_or_boundary(sde: SDE) -> bool:
    """Return whether a coefficient has a kink or a jump, or the domain has a boundary."""
    parts = subexpressions(coefficients_of(sde))
    return sde.domain.has_boundary or any(isinstance(part, NONSMOOTH_FUNCTIONS) for part in parts)


def is_smooth(sde: SDE) -> bool:
    """Return whether there is no boundary, and the coefficients are clearly smooth everywhere."""
    return not sde.domain.has_boundary and has_smooth_coefficients(sde)


@lru_cache(maxsize=16)
def has_smooth_coefficients(sde: SDE) -> bool:
    """Return whether the coefficients are clearly smooth everywhere, whatever the domain."""
    formulas = coefficients_of(sde)
    parts = subexpressions(formulas)
    branch_points = [
        part.args[0]
        for part in parts
        if isinstance(part, sympy.log) or (part.is_Pow and not part.exp.is_Integer)
    ]
    return not (
        any(isinstance(part, NONSMOOTH_FUNCTIONS) for part in parts)
        or any(map(may_have_pole, formulas))
        or not all(map(_is_clearly_positive, branch_points))
    )


def may_have_pole(formula: sympy.Expr) -> bool:
    """Return whether a formula has a tan, a cot, or a denominator that is not clearly positive."""
    if any(isinstance(part, sympy.tan | sympy.cot) for part in subexpressions([formula])):
        return True
    return not all(_is_clearly_positive(denominator) for denominator in poles(formula))


def _is_clearly_positive(expression: sympy.Expr) -> bool:
    """Return whether an expression is a positive constant plus terms known to be non-negative."""
    constant, rest = expression.as_coeff_Add()
    return bool(constant > 0 and rest.is_nonnegative)


def coefficients_of(sde: SDE) -> list[sympy.Expr]:
    """Return the drift, and then the entries of the diffusion that are not 0."""
    return [*sde.b, *(sde.g[i][j] for i in range(sde.n) for j in sde.noises_of[i])]
