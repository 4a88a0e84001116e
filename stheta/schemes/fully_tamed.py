"""Drift and noise tamed together: X' = X + (h b + g ΔW) / (1 + √h (|b| + |g|²))."""

import sympy

from stheta.model.nodes import Named, norm
from stheta.model.sde import SDE
from stheta.schemes.step import H, Scheme, Step, explicit_step


def step(sde: SDE) -> Step:
    drift, noise = list(map(Named, sde.b)), [list(map(Named, row)) for row in sde.g]
    size = norm(drift) + sympy.Add(*(g**2 for row in noise for g in row if g != 0))
    taming = Named(1 / (1 + sympy.sqrt(H) * size))
    rows = [[g if g == 0 else taming * g for g in row] for row in noise]
    return explicit_step(sde, [taming * b for b in drift], rows)


SCHEME = Scheme("fully-tamed", step)
