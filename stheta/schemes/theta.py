"""The stochastic theta method: X' = X + θh b(X') + (1 - θ)h b(X) + g(X) ΔW."""

from stheta.model.sde import SDE
from stheta.schemes.step import THETA, H, Scheme, Step


def step(sde: SDE) -> Step:
    return Step(sde.symbols, sde.symbols, sde.b, sde.b, sde.g, THETA * H, (1 - THETA) * H)


SCHEME = Scheme("theta", step, has_theta=True)
