"""The tamed Euler method: X' = X + h b / (1 + h|b|) + g ΔW."""

from stheta.model.nodes import Named, norm
from stheta.model.sde import SDE
from stheta.schemes.step import H, Scheme, Step, explicit_step


def step(sde: SDE) -> Step:
    drift = list(map(Named, sde.b))
    taming = Named(1 / (1 + H * norm(drift)))
    return explicit_step(sde, [taming * b for b in drift], sde.g)


SCHEME = Scheme("tamed", step)
