"""The explicit bounds that the theory's proofs give, for a step h and a theta in (1/2, 1]."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stheta.ensemble.grid import Cell
from stheta.measures.estimate import squared_length
from stheta.notation import listed
from stheta.schemes.theta import SCHEME

UNCHECKED = {  # what is known when the check itself fails
    "assumptions": {
        name: {"status": "unrefuted", "constants": {}, "note": "The check failed."}
        for name in ("growth", "monotonicity", "dissipativity")
    },
    "out_of_time": False,
}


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

    def why_outside(self, cell: Cell) -> str:
        """Why the theory says nothing of this cell; empty if it does apply."""
        if cell.scheme != SCHEME or cell.theta is None:
            return "its theorems are for the theta method alone"
        if cell.sde.domain:
            return "its theorems are for the whole space, with no rule at a boundary"
        verb = "are" if len(self.refuted) > 1 else "is"
        reasons = [f"{listed(self.refuted)} {verb} refuted"] if self.refuted else []
        reasons += [f"theta = {cell.theta:g} is not above 1/2"] if cell.theta <= 0.5 else []
        reasons += [f"h = {cell.h:g} is not below 1"] if cell.h >= 1 else []
        return ", and ".join(reasons)

    def _theta(self, cell: Cell) -> float:
        """NaN outside the theory, which makes every bound NaN."""
        return math.nan if self.why_outside(cell) or cell.theta is None else cell.theta

    def for_theta(self, theta: float) -> dict[str, float]:
        """The step limit is min(1, 1/rho, 1/rho_tilde); as both rates are at most 1/2, it is 1."""
        rho, rho_tilde = _rate(self.alpha, theta), _rate(self.beta, theta)
        limit = float(np.min([1, 1 / rho, 1 / rho_tilde]))
        return {"theta": theta, "rho": rho, "rho_tilde": rho_tilde, "step_limit": limit}

    def second_moment(self, cell: Cell, times: list[float]) -> list[float]:
        """The bounds on E|X|²."""
        theta, h = self._theta(cell), cell.h
        rho, start = _rate(self.alpha, theta), squared_length(cell.implicit_map(np.array(cell.x0)))
        fading = ((1 - rho * h) ** round(time / h) * float(start) for time in times)
        damping = 1 + theta * self.alpha * h
        return [(each + self.c1 / rho + self.c1 * theta * h) / damping for each in fading]

    def contraction_rate(self, cell: Cell) -> float:
        return _rate(self.beta, self._theta(cell))

    def contraction(self, cell: Cell, times: list[float], gap: float) -> list[float]:
        """The bounds on E|X - Y|², where `gap` is E|G(x0) - G(y0)|²."""
        factor = 1 - self.contraction_rate(cell) * cell.h
        damping = 1 + self._theta(cell) * self.beta * cell.h
        return [factor ** round(time / cell.h) * gap / damping for time in times]


def _rate(constant: float, theta: float) -> float:
    if not theta > 0.5 or math.isnan(constant):
        return math.nan
    return min(constant / 2, (2 * theta - 1) / (2 * theta**2))
