"""A one-dimensional equation on the real line: its coefficients, and where they are regular."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import sympy

from stheta.errors import LawError
from stheta.model.domain import Rule
from stheta.model.nodes import is_polynomial
from stheta.model.numeric import evaluate
from stheta.model.sde import SDE
from stheta.model.stable import stable
from stheta.model.zeros import landmarks

Function = Callable[[np.ndarray], np.ndarray]

FAR = 1e60  # stands for infinity
_POSITIVE = np.union1d(
    np.geomspace(1 / FAR, FAR, 1201), 10 ** (np.arange(-1200, 1601) / 400 + 1e-4)
)
SCAN = np.concatenate([-_POSITIVE[::-1], [0.0], _POSITIVE])
_MAX_INTERVALS = 64
_MAX_LANDMARKS = 200


def as_function(sde: SDE, expression: sympy.Expr) -> Function:
    """Of an expression that is already stable."""
    return lambda x: evaluate([expression], sde.symbols, np.asarray(x)[..., None])[..., 0]


class Scalar:
    def __init__(self, sde: SDE) -> None:
        self.name = sde.state[0]
        self.bound = sde.domain.bounds.get(0)
        self.drift = as_function(sde, stable(sde.b[0]))
        self._noises = [as_function(sde, stable(entry)) for entry in sde.g[0]]
        coefficients = [each for each in (*sde.b, *sde.g[0]) if not is_polynomial([each])]
        places = {float(place) for each in coefficients for place in landmarks(each, *sde.symbols)}
        self.landmarks = sorted(places, key=abs)[:_MAX_LANDMARKS]

    def is_defined(self, x: float) -> bool:
        return bool(np.isfinite(self.drift(np.array(x)) + self.variance(np.array(x))))

    def variance(self, x: np.ndarray) -> np.ndarray:
        return np.sum([noise(x) ** 2 for noise in self._noises], axis=0)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Φ' = 2b / σ²."""
        return 2 * self.drift(x) / self.variance(x)

    def is_wall(self, x: float) -> bool:
        return self.bound is not None and self.bound.rule == Rule.REFLECT and x in self.bound[1:]

    def _regularity(self, x: np.ndarray) -> np.ndarray:
        """Positive, but 0 where the noise vanishes or a coefficient is infinite or undefined."""
        variance, drift = self.variance(x), np.abs(self.drift(x))
        usable = (variance > 1e-280) & (variance < 1e280) & (drift / variance < 1e240)
        return np.where(usable, np.sqrt(variance) / (1 + drift), 0.0)

    def regular_intervals(self) -> list[tuple[float, float]]:
        """The intervals between the zeros of the noise, the drift's poles and the domain's ends."""
        value = self._regularity(SCAN)
        edges = np.flatnonzero((value[:-1] > 0) != (value[1:] > 0))
        inner, outer = SCAN[edges + (value[edges] == 0)], SCAN[edges + (value[edges] > 0)]
        for _ in range(60):
            middle = (inner + outer) / 2
            regular = self._regularity(middle) > 0
            inner, outer = np.where(regular, middle, inner), np.where(regular, outer, middle)
        ends = np.unique(np.concatenate([[-FAR, FAR], outer, self._zeros(value)]))
        ends = np.unique(np.where(np.abs(ends) < 1e-20, 0.0, ends))  # underflow next to a zero
        ends = ends[(np.abs(ends) == FAR) | ~self._is_harmless(ends)]
        if self.bound:
            low, high = np.clip(self.bound[1:], -FAR, FAR)
            is_own = ~np.isclose(ends, low, 1e-12, 0) & ~np.isclose(ends, high, 1e-12, 0)
            ends = np.array([low, *ends[is_own & (ends > low) & (ends < high)], high])
        intervals = [
            (float(left), float(right))
            for left, right in pairwise(ends)
            if self._regularity(np.array(left + 0.382 * (right - left))) > 0
            and right - left > 1e-9 * abs(left)
        ]
        if len(intervals) > _MAX_INTERVALS:
            raise LawError("the noise has too many zeros, or the drift too many poles, to search")
        return intervals

    def _is_harmless(self, x: np.ndarray) -> np.ndarray:
        """Whether a formula fails at these points alone, as x log|x| does, with nothing amiss on
        either side."""
        offsets = np.maximum(np.abs(x), 1e-3) * np.array([[1e-12], [-1e-12], [1e-6], [-1e-6]])
        near, further = np.split(self._regularity(x + offsets), 2)
        return ((near > 0.9 * further) & (further > 0)).all(axis=0)

    def _zeros(self, value: np.ndarray) -> np.ndarray:
        """Zoom in on each dip of the scan, and keep those that reach zero."""
        here = value[1:-1]
        dips = np.flatnonzero((here > 0) & (here < value[:-2]) & (here <= value[2:]))
        low, high, rows = SCAN[dips], SCAN[dips + 2], np.arange(len(dips))
        for _ in range(18):
            trial = np.linspace(low, high, 17, axis=1)
            best = self._regularity(trial).argmin(axis=1).clip(1, 15)
            low, high = trial[rows, best - 1], trial[rows, best + 1]
        return low[self._regularity(low) < 1e-5 * np.maximum(value[dips], value[dips + 2])]


def gauss_rule(left: np.ndarray, right: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights, a row for each interval."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = (right - left)[..., None] / 2
    return left[..., None] + half * (nodes + 1), half * weights


def integrals(function: Function, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    nodes, weights = gauss_rule(left, right, 8)
    return (function(nodes) * weights).sum(axis=-1)


def integration_errors(function: Function, mesh: np.ndarray, found: np.ndarray) -> np.ndarray:
    """How far each cell's Gauss integral is from Lobatto's, which has nodes at the ends and the
    middle, and so differs wherever a jump lies."""
    legendre = np.polynomial.Legendre.basis(8)
    nodes = np.r_[-1, legendre.deriv().roots(), 1]
    half = np.diff(mesh) / 2
    values = function(mesh[:-1, None] + half[:, None] * (nodes + 1))
    weights = 2 / (8 * 9 * legendre(nodes) ** 2)
    rounding = 1e-15 * np.abs(mesh[1:]) * np.ptp(values, axis=1) + 1e-14 * np.abs(found)
    return np.fmax(np.abs(half * (values @ weights) - found) - rounding, 0)


def bisected(mesh: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.union1d(mesh, (mesh[:-1][cells] + mesh[1:][cells]) / 2)
