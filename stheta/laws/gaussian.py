"""A scheme's step as the laws see it, for one or two states: given X, G(X') is Gaussian."""

import numpy as np

from stheta.model.stable import stable
from stheta.schemes.step import Method

_SWEEPS = 60  # of Newton's method; from a far start each gains only a third


class GaussianStep:
    """Points are shaped (..., n)."""

    def __init__(self, method: Method) -> None:
        self.method, self.sde, self.h = method, method.sde, method.h

    def given(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of G(X'), and the (n, d) matrix that takes standard normals to the rest."""
        method, step = self.method, self.method.step
        start = method.values(list(map(stable, step.start)), points)
        formulas = map(stable, (*step.explicit, *(g for row in step.diffusion for g in row)))
        drift, noise = np.split(method.values(list(formulas), points), [step.n], axis=-1)
        noise = noise.reshape(*points.shape, step.d) * self.h**0.5
        return start + method.constants[1] * drift, noise

    def implicit_map(self, points: np.ndarray) -> np.ndarray:
        return self.method.implicit_map(points)

    def slope(self, points: np.ndarray) -> np.ndarray:
        """Of G, shaped (..., n, n)."""
        method, n = self.method, self.sde.n
        matrices = np.eye(n) - method.constants[0] * method.jacobians(points.reshape(-1, n))
        return matrices.reshape(*points.shape, n)

    def inverse_slope(self, points: np.ndarray) -> np.ndarray:
        """NaN where G folds."""
        slope = self.slope(points)
        if self.sde.n == 1:
            return np.where(slope > 0, 1 / slope, np.nan)
        (a, b), (c, d) = np.moveaxis(slope, (-2, -1), (0, 1))  # many times as fast as LAPACK's loop
        inverse = np.array([[d, -b], [-c, a]]) / np.where(a * d > b * c, a * d - b * c, np.nan)
        return np.moveaxis(inverse, (0, 1), (-2, -1))

    def solved(self, targets: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Roots of G(x) = target by Newton's method; NaN where it finds none."""
        if not self.method.constants[0]:
            return targets
        x, wanted = start.reshape(-1, self.sde.n).copy(), targets.reshape(-1, self.sde.n)
        rows, own = np.arange(len(x)), x
        for _ in range(_SWEEPS):
            residual = self.implicit_map(own) - wanted
            change = np.einsum("kij,kj->ki", self.inverse_slope(own), residual)
            x[rows] = own = own - change
            # Convergence is quadratic, so the next change would be rounding.
            goes_on = (np.abs(change) > 1e-8 * (np.abs(own) + np.abs(wanted))).any(axis=1)
            if not len(rows := rows[goes_on]):
                break
            own, wanted = own[goes_on], wanted[goes_on]
        x[rows] = np.nan
        return x.reshape(targets.shape)
