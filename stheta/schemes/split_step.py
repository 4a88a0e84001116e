"""The split-step theta method: Y = X + θh b(Y), then X' = X + h b(Y) + g(Y) ΔW."""

from dataclasses import replace

from stheta.model.sde import SDE
from stheta.schemes import theta
from stheta.schemes.step import Scheme, Step


def step(sde: SDE) -> Step:
    return replace(theta.step(sde), is_split=True)


SCHEME = Scheme("split-step", step, has_theta=True)
