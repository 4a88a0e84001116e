"""The stationary law of an angle. A current may flow, and the density is then

exp(Φ(x)) / σ(x)² ∫ exp(-Φ(y)) dy, over one turn from x on.
"""

import numpy as np

from stheta.errors import LawError
from stheta.laws.exact import MeshLaw
from stheta.laws.scalar import Scalar, bisected, gauss_rule, integrals, integration_errors

_MAX_MESH = 50_000


class CircleLaw(MeshLaw):
    def __init__(self, scalar: Scalar, interval: tuple[float, float]) -> None:
        self.scalar, self.interval = scalar, interval
        if scalar.regular_intervals() != [interval]:
            raise LawError("the noise vanishes on the circle, or a coefficient is not finite")
        self.mesh = self._resolving_mesh()
        left, right = self.mesh[:-1], self.mesh[1:]
        self._potential = np.append(0, np.cumsum(integrals(scalar.slope, left, right)))
        cells = np.log(self._scale(left, right)) - self._potential[:-1]
        # The logarithms of the integral from each node to the end, and from the start a turn later.
        ahead = np.append(np.logaddexp.accumulate(cells[::-1])[::-1], -np.inf)
        behind = np.append(-np.inf, np.logaddexp.accumulate(cells)) - self._potential[-1]
        self._log_turn = np.logaddexp(ahead, behind)
        self._log_total = float((self._potential + self._log_turn).max())
        masses = integrals(self.density, left, right)
        self._log_total += float(np.log(masses.sum()))
        self.set_masses(masses / masses.sum())

    def density(self, x: np.ndarray) -> np.ndarray:
        cell = (np.searchsorted(self.mesh, x, side="right") - 1).clip(0, len(self.mesh) - 2)
        left, right, turn = self.mesh[cell], self.mesh[cell + 1], self._potential[-1]
        potential = self._potential[cell] + integrals(self.scalar.slope, left, x)
        # The turn from x is that from a node, with the piece between them moved by a turn. The
        # node is on the side that makes this an addition.
        if turn < 0:
            whole = np.exp(potential + self._log_turn[cell] - self._log_total)
            shift = potential - self._potential[cell] - turn - self._log_total
            value = whole - self._scale(left, x) * np.exp(shift) * np.expm1(turn)
        else:
            whole = np.exp(potential + self._log_turn[cell + 1] - self._log_total)
            value = whole - self._scale(x, right) * np.exp(-self._log_total) * np.expm1(-turn)
        return value / self.scalar.variance(x)

    def _scale(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """∫ exp(Φ(left) - Φ(y)) dy, within a cell."""
        y, weights = gauss_rule(left, right, 6)
        rise = integrals(self.scalar.slope, np.broadcast_to(left[..., None], y.shape), y)
        return (np.exp(-rise) * weights).sum(axis=-1)

    def _resolving_mesh(self) -> np.ndarray:
        """A current crosses every barrier, so Φ is resolved everywhere."""
        mesh, scalar = np.linspace(*self.interval, 1001), self.scalar
        while len(mesh) < _MAX_MESH:
            coarse = np.zeros(len(mesh) - 1, dtype=bool)
            for function in (scalar.slope, lambda x: np.log(scalar.variance(x))):
                parts = integrals(function, mesh[:-1], mesh[1:])
                coarse |= (np.abs(parts) > 0.25) | (
                    integration_errors(function, mesh, parts) > 1e-11
                )
            if len(finer := bisected(mesh, coarse)) == len(mesh):
                return mesh
            mesh = finer
        raise LawError("the density varies too fast to resolve")
