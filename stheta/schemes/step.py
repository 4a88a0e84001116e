"""A scheme's step, as the one value that the kernel, the safeguard and the laws all read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import sympy

from stheta.model.derivative import gradient
from stheta.model.numeric import evaluate
from stheta.model.sde import SDE
from stheta.model.stable import stable
from stheta.sources import declared

# A formula may hold these. They are given at run time, so one compilation serves a whole grid.
H, THETA = sympy.Symbol("(h)", positive=True), sympy.Symbol("(theta)", nonnegative=True)


@dataclass(frozen=True, eq=False)
class Step:
    """G(X') = start(X) + explicit_weight · explicit(X) + diffusion(X) ΔW,

    where G(X') = X' - implicit_weight · implicit(X'). The weights are formulas in H and THETA.
    """

    symbols: Sequence[sympy.Symbol]
    start: Sequence[sympy.Expr]
    implicit: Sequence[sympy.Expr]
    explicit: Sequence[sympy.Expr]
    diffusion: Sequence[Sequence[sympy.Expr]]
    implicit_weight: sympy.Expr = H
    explicit_weight: sympy.Expr = H

    @property
    def n(self) -> int:
        return len(self.symbols)

    @property
    def d(self) -> int:
        return len(self.diffusion[0])

    @cached_property
    def jacobian(self) -> dict[tuple[int, int], sympy.Expr]:
        """The entries of `implicit`'s that are not zero."""
        rows = enumerate(gradient(stable(row), self.symbols) for row in self.implicit)
        return {(i, j): entry for i, row in rows for j, entry in row.items()}

    @cached_property
    def identity(self) -> str:
        """The same text for two steps just when they compile to the same code."""
        explicit = None if self.explicit == self.implicit else self.explicit
        noise = [[(j, g) for j, g in enumerate(row) if g != 0] for row in self.diffusion]
        parts = (self.symbols, self.start, self.implicit, explicit, self.d, noise)
        return sympy.srepr(parts, order="none")


class Scheme(NamedTuple):
    name: str
    step: Callable[[SDE], Step]
    has_theta: bool = False


@cache
def schemes() -> dict[str, Scheme]:
    return {scheme.name: scheme for scheme in declared("stheta.schemes", "SCHEME")}


@dataclass(frozen=True)
class Method:
    """A scheme for an equation, at one theta and h."""

    sde: SDE
    scheme: Scheme
    theta: float | None
    h: float

    @property
    def step(self) -> Step:
        steps = self.sde.derived
        if self.scheme not in steps:
            steps[self.scheme] = self.scheme.step(self.sde)
        return steps[self.scheme]

    @cached_property
    def constants(self) -> np.ndarray:
        """The two weights, then H and THETA."""
        given = np.array([self.h, self.theta or 0.0])
        weights = [self.step.implicit_weight, self.step.explicit_weight]
        return np.append(evaluate(weights, [H, THETA], given), given)

    def values(self, formulas: Sequence[sympy.Expr], points: np.ndarray) -> np.ndarray:
        """Of stable formulas, at points shaped (..., n)."""
        given = dict(zip((H, THETA), self.constants[2:], strict=True))
        return evaluate(formulas, self.step.symbols, points, given)

    @np.errstate(all="ignore")
    def implicit_map(self, points: np.ndarray) -> np.ndarray:
        """G, at points shaped (..., n)."""
        implicit = self.values(list(map(stable, self.step.implicit)), points)
        return points - self.constants[0] * implicit
