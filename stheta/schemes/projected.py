"""The projected Euler method: Y = X min(1, R/|X|), then X' = Y + h b(Y) + g(Y) ΔW."""

from dataclasses import replace
from functools import lru_cache

import sympy

from stheta.errors import InputError
from stheta.model.nodes import Named, is_polynomial, norm
from stheta.model.sde import SDE
from stheta.schemes.step import H, Scheme, Step, explicit_step


def step(sde: SDE, radius: sympy.Expr | None = None) -> Step:
    """By default R = h^(-1/(2(q - 1))) for coefficients of degree q. An angle is left as it is."""
    plain = explicit_step(sde, sde.b, sde.g)
    free = [x for i, x in enumerate(sde.symbols) if i not in sde.domain.periods]
    if radius is None:
        coefficients = [*sde.b, *(g for row in sde.g for g in row)]
        if not is_polynomial(coefficients):
            raise InputError(
                "the coefficients are not polynomials, so their degree q is unknown. Give a radius "
                'like h^(-1/(2(q - 1))), as in {name: projected, radius: "10*h^(-1/4)"}.'
            )
        if (q := max(map(_degree, coefficients))) <= 1:
            return plain  # the radius is infinite
        radius = H ** sympy.Rational(-1, 2 * (q - 1))
    share = Named(radius / sympy.Max(radius, norm(free), evaluate=False)) if free else 1
    return replace(plain, start=[x * share if x in free else x for x in sde.symbols])


@lru_cache(maxsize=2**14)
def _degree(node: sympy.Expr) -> int:
    """As written: terms that would cancel if multiplied out still count."""
    if node.is_Symbol or node.is_number:
        return int(node.is_Symbol)
    if node.is_Pow:
        return _degree(node.base) * int(node.exp)
    return sum(map(_degree, node.args)) if node.is_Mul else max(map(_degree, node.args))


SCHEME = Scheme("projected", step)
