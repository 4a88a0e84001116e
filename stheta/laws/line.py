"""For one state: the two stationary laws on any domain, and the distance between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stheta.errors import LawError
from stheta.laws.circle import CircleLaw
from stheta.laws.exact import MeshLaw, find_exact_law
from stheta.laws.folded import FoldedLaw
from stheta.laws.numerical import GridLaw, SchemeLaw
from stheta.laws.scalar import Scalar
from stheta.model.domain import Rule
from stheta.model.sde import SDE
from stheta.schemes.step import Method

_AIM = 3e-4  # relative change between two grids at which refining stops
_WORST = 0.05  # the change beyond which no number is given
_NEGLIGIBLE = 1e-9  # a distance, relative to the law's width, that the grid cannot tell from 0


class Distances(NamedTuple):
    value: np.ndarray  # for each p
    error: np.ndarray


@np.errstate(all="ignore")
def exact_law(sde: SDE, x0: float | None) -> MeshLaw:
    if sde.domain.periods:
        return CircleLaw(Scalar(sde), sde.domain.bounds[0][1:])
    return find_exact_law(Scalar(sde), x0)


@np.errstate(all="ignore")
def scheme_law(
    exact: MeshLaw, method: Method, powers: Sequence[float]
) -> tuple[GridLaw, Distances]:
    """The method's law and its W_p from the exact one, refined until two grids agree."""
    from stheta.measures.line import circle_cost, line_cost  # Numba is slow to import

    domain = method.sde.domain
    is_folded = bool(domain) and domain.bounds[0].rule != Rule.WITHIN
    scheme = (FoldedLaw if is_folded else SchemeLaw)(exact, method)
    unit = scheme.scale ** np.array(powers)

    def measured(level: int) -> tuple[GridLaw, np.ndarray]:
        law = scheme.solve(level)
        true_mass = exact.density(law.x) * law.weight
        if abs(true_mass.sum() - 1) > 1e-3:
            raise LawError("the grid does not resolve the exact density at this h")
        excess = law.mass - true_mass / true_mass.sum()
        if domain.periods:
            return law, np.array([circle_cost(law.x, excess, p, domain.periods[0]) for p in powers])
        return law, np.array([line_cost(law.x, excess, p) for p in powers])

    _, value = measured(0)
    for level in (1, 2, 3):
        try:
            law, finer = measured(level)
        except LawError:
            if level == 1:
                raise
            break  # the grids so far stand, with their own error
        value, error = finer, np.abs(finer - value) + (law.leak + _NEGLIGIBLE) * unit
        if (error < _AIM * value + 1e3 * _NEGLIGIBLE * unit).all():
            break
    if (error > _WORST * value + 1e3 * _NEGLIGIBLE * unit).any():
        raise LawError("refining the grid keeps changing the result")
    return law, Distances(value, error)
