"""A scheme's step as the laws see it, for one or two states: given X, G(X') is Gaussian."""

import numpy as np

from stheta.errors import LawError
from stheta.model.stable import stable
from stheta.schemes.step import Method

_SWEEPS = 60  # of Newton's method; from a far start each gains only a third


class GaussianStep:
    """Points are shaped (..., n)."""

    def __init__(self, method: Method) -> None:
        if method.step.quadratic:
            raise LawError(f"the step of {method.scheme.name} is not Gaussian")
        self.method, self.sde, self.h = method, method.sde, method.h
        # A split step solves before its noise, so its X' is itself Gaussian.
        weight = float(method.constants[0])
        self._before, self._after = (weight, 0.0) if method.step.is_split else (0.0, weight)

    def given(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of G(X'), and the (n, d) matrix that takes standard normals to the rest."""
        method, step = self.method, self.method.step
        start = method.values(list(map(stable, step.start)), points)
        start = self._roots(start, start, self._before)
        formulas = map(stable, (*step.explicit, *(g for row in step.diffusion for g in row)))
        drift, noise = np.split(method.values(list(formulas), start), [step.n], axis=-1)
        noise = noise.reshape(*points.shape, step.d) * self.h**0.5
        return start + method.constants[1] * drift, noise

    def implicit_map(self, points: np.ndarray) -> np.ndarray:
        return self.method.implicit_map(points) if self._after else points

    def slope(self, points: np.ndarray) -> np.ndarray:
        """Of G, shaped (..., n, n)."""
        return self._slope(points, self._after)

    def inverse_slope(self, points: np.ndarray) -> np.ndarray:
        return _inverse(self.slope(points))

    def solved(self, targets: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Roots of G(x) = target by Newton's method; NaN where it finds none."""
        return self._roots(targets, start, self._after)

    def _slope(self, points: np.ndarray, weight: float) -> np.ndarray:
        n = self.sde.n
        if not weight:
            return np.broadcast_to(np.eye(n), (*points.shape, n))
        matrices = np.eye(n) - weight * self.method.jacobians(points.reshape(-1, n))
        return matrices.reshape(*points.shape, n)

    def _roots(self, targets: np.ndarray, start: np.ndarray, weight: float) -> np.ndarray:
        if not weight:
            return targets
        x, wanted = start.reshape(-1, self.sde.n).copy(), targets.reshape(-1, self.sde.n)
        rows, own = np.arange(len(x)), x
        for _ in range(_SWEEPS):
            residual = self.method.implicit_map(own) - wanted
            change = np.einsum("kij,kj->ki", _inverse(self._slope(own, weight)), residual)
            x[rows] = own = own - change
            # Convergence is quadratic, so the next change would be rounding.
            goes_on = (np.abs(change) > 1e-8 * (np.abs(own) + np.abs(wanted))).any(axis=1)
            if not len(rows := rows[goes_on]):
                break
            own, wanted = own[goes_on], wanted[goes_on]
        x[rows] = np.nan
        return x.reshape(targets.shape)


def _inverse(slope: np.ndarray) -> np.ndarray:
    """NaN where the map folds."""
    if slope.shape[-1] == 1:
        return np.where(slope > 0, 1 / slope, np.nan)
    (a, b), (c, d) = np.moveaxis(slope, (-2, -1), (0, 1))  # many times as fast as LAPACK's loop
    inverse = np.array([[d, -b], [-c, a]]) / np.where(a * d > b * c, a * d - b * c, np.nan)
    return np.moveaxis(inverse, (0, 1), (-2, -1))
