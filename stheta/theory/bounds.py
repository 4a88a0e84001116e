"""The explicit bounds that the theory's proofs give, for a step h and a theta in (1/2, 1]."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stheta.model.sde import SDE
from stheta.notation import listed


def implicit_map(sde: SDE, theta: float, h: float, points: np.ndarray) -> np.ndarray:
    """G(x) = x - θh b(x)."""
    with np.errstate(all="ignore"):
        return points - theta * h * sde.drift_at(points)


@dataclass(frozen=True)
class Guarantee:
    """What the theory promises. A constant that the check did not find is NaN, as is its bound."""

    refuted: tuple[str, ...]
    unproved: tuple[str, ...]
    alpha: float
    c1: float
    beta: float

    @classmethod
    def from_check(cls, check: dict[str, Any]) -> "Guarantee":
        assumptions = check["assumptions"]
        constants = {k: v for each in assumptions.values() for k, v in each["constants"].items()}
        return cls(
            tuple(name for name, each in assumptions.items() if each["status"] == "refuted"),
            tuple(name for name, each in assumptions.items() if each["status"] == "unrefuted"),
            *(constants.get(name, math.nan) for name in ("alpha", "c1", "beta")),
        )

    def why_outside(self, theta: float, h: float) -> str:
        """Why the theory says nothing of this cell; empty if it does apply."""
        verb = "are" if len(self.refuted) > 1 else "is"
        reasons = [f"{listed(self.refuted)} {verb} refuted"] if self.refuted else []
        reasons += [f"theta = {theta:g} is not above 1/2"] if theta <= 0.5 else []
        reasons += [f"h = {h:g} is not below 1"] if h >= 1 else []
        return ", and ".join(reasons)

    def rho(self, theta: float) -> float:
        return _rate(self.alpha, theta)

    def rho_tilde(self, theta: float) -> float:
        return _rate(self.beta, theta)

    def for_theta(self, theta: float) -> dict[str, float]:
        """The step limit is min(1, 1/rho, 1/rho_tilde); as both rates are at most 1/2, it is 1."""
        rho, rho_tilde = self.rho(theta), self.rho_tilde(theta)
        limit = float(np.min([1, 1 / rho, 1 / rho_tilde]))
        return {"theta": theta, "rho": rho, "rho_tilde": rho_tilde, "step_limit": limit}

    def second_moment(self, theta: float, h: float, time: float, start: float) -> float:
        """The bound on E|X|², where `start` is |G(x0)|²."""
        if self.why_outside(theta, h):
            return math.nan
        rho = self.rho(theta)
        fading = (1 - rho * h) ** round(time / h) * start
        return (fading + self.c1 / rho + self.c1 * theta * h) / (1 + theta * self.alpha * h)

    def contraction(self, theta: float, h: float, time: float, gap: float) -> float:
        """The bound on E|X - Y|², where `gap` is E|G(x0) - G(y0)|²."""
        if self.why_outside(theta, h):
            return math.nan
        return (
            (1 - self.rho_tilde(theta) * h) ** round(time / h) * gap / (1 + theta * self.beta * h)
        )


def _rate(constant: float, theta: float) -> float:
    if theta <= 0.5 or math.isnan(constant):
        return math.nan
    return min(constant / 2, (2 * theta - 1) / (2 * theta**2))
