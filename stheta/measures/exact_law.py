"""The stationary law of a scalar equation: density ∝ exp(Φ) / σ², with Φ' = 2b / σ²."""

import numpy as np

from stheta.errors import LawError
from stheta.measures.scalar import FAR, SCAN, Function, Scalar, bisected, gauss_rule, integrals

_MAX_MESH = 200_000
_UNRESOLVED = "the density is not integrable, or is too narrow for double precision"


class ExactLaw:
    """The law on one regular interval, on a mesh refined wherever there is mass."""

    def __init__(self, scalar: Scalar, interval: tuple[float, float]) -> None:
        self.scalar, self.interval = scalar, interval
        self.mesh = _initial_mesh(*interval)
        usable = np.isfinite(self._potential_slope(self.mesh))
        self.mesh = self.mesh[usable & (scalar.variance(self.mesh) > 1e-280)]
        if len(self.mesh) < 40:
            raise LawError("the coefficients overflow")
        self._anchor = float(self.mesh[np.abs(self.mesh - 1).argmin()])
        self._integrate_potential()
        for end, side in zip(interval, (0, -1), strict=True):
            self._require_confining(end, side)
        for _ in range(80):
            coarse = self._coarse_cells()
            if not coarse.any():
                break
            if len(self.mesh) > _MAX_MESH:
                raise LawError("the density varies too fast to resolve")
            self.mesh = bisected(self.mesh, coarse)
            self._integrate_potential()
        else:
            raise LawError(_UNRESOLVED)
        self._log_total = 0.0
        masses = integrals(self.density, self.mesh[:-1], self.mesh[1:])
        self._log_total = float(np.log(masses.sum()))
        self.below = np.append(0, np.cumsum(masses / masses.sum()))
        self.above = np.append(np.cumsum(masses[::-1] / masses.sum())[::-1], 0)
        for end, side, tail in zip(interval, (0, -1), (self.below, self.above), strict=True):
            if not tail[self._near(end, side)] < 1e-5:
                raise LawError("the density is not integrable, or its tail is too heavy to resolve")

    def density(self, x: np.ndarray) -> np.ndarray:
        inside = (x >= self.mesh[0]) & (x <= self.mesh[-1])
        x = np.where(inside, x, self._anchor)
        cell = (np.searchsorted(self.mesh, x, side="right") - 1).clip(0, len(self.mesh) - 2)
        inside &= (self._has_mass | (self._change < 1))[cell]  # other cells are coarse and empty
        potential = self._potential[cell] + integrals(self._potential_slope, self.mesh[cell], x)
        log_density = potential - np.log(self.scalar.variance(x)) - self._log_total
        return np.exp(np.where(inside, log_density, -np.inf))

    def span(self, tail: float) -> tuple[float, float]:
        """The shortest stretch of the mesh that leaves at most `tail` of the mass on each side."""
        return float(self.mesh[self.below <= tail][-1]), float(self.mesh[self.above <= tail][0])

    def mean(self, function: Function) -> tuple[float, float]:
        """The mean of a function, and how much it changes with a rougher rule and shorter tails."""
        rules = (self.quadrature(), self.quadrature(tail=1e-12, order=3))
        best, rough = (function(x) @ (self.density(x) * weight) for x, weight in rules)
        return float(best), float(abs(best - rough))

    def quadrature(self, tail: float = 1e-18, order: int = 4) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that integrate against the density almost to rounding."""
        low, high = self.span(tail)
        mesh = self.mesh[(self.mesh >= low) & (self.mesh <= high)]
        nodes, weights = gauss_rule(mesh[:-1], mesh[1:], order)
        return nodes.ravel(), weights.ravel()

    def _potential_slope(self, x: np.ndarray) -> np.ndarray:
        return 2 * self.scalar.drift(x) / self.scalar.variance(x)

    def _integrate_potential(self) -> None:
        """Sum outwards from the heaviest cell: sums from afar would cancel to nothing."""
        mesh = self.mesh
        rises = integrals(self._potential_slope, mesh[:-1], mesh[1:])
        if not np.isfinite(rises).all():
            raise LawError("a coefficient is undefined inside the support")
        log_scale = np.log(np.gradient(mesh)) - np.log(self.scalar.variance(mesh))
        start = int(np.searchsorted(mesh, self._anchor))
        for _ in range(40):
            before, after = -np.cumsum(rises[:start][::-1])[::-1], np.cumsum(rises[start:])
            self._potential = np.concatenate([before, [0.0], after]) - log_scale[start]
            log_mass = self._potential + log_scale
            if log_mass.max() < 1:
                break
            start = int(log_mass.argmax())
        self._anchor, self._log_mass = float(mesh[start]), log_mass
        slope, width = self._potential_slope(mesh), np.diff(mesh)
        self._change = np.maximum(np.abs(slope[:-1]), np.abs(slope[1:])) * width
        hidden_peak = np.where((slope[:-1] > 0) & (slope[1:] < 0), self._change, 0)
        self._has_mass = np.maximum(log_mass[:-1], log_mass[1:]) + hidden_peak > -60

    def _coarse_cells(self) -> np.ndarray:
        mass = np.exp(self._log_mass)
        heavy = np.maximum(mass[:-1], mass[1:]) > 1e-3 * mass.sum()
        uneven = np.abs(np.diff(np.log(self.scalar.variance(self.mesh)))) > 0.5
        divisible = np.diff(self.mesh) > 1e-14 * np.abs(self.mesh[1:])
        if (heavy & ~divisible).any():
            raise LawError(_UNRESOLVED)
        near_zero = np.abs(self.mesh[1:]) < 1 / FAR
        return self._has_mass & divisible & (heavy | (uneven | (self._change > 0.5)) & ~near_zero)

    def _near(self, end: float, side: int) -> int:
        """A node about ten times as far from this end as the outermost one."""
        outermost = self.mesh[side]
        target = outermost / 10 if abs(end) == FAR else end + 10 * (outermost - end)
        return int(np.abs(self.mesh - target).argmin())

    def _require_confining(self, end: float, side: int) -> None:
        """Paths must never reach the end (Feller's test), or be pushed back from it."""
        nodes = [side, self._near(end, side)]
        x, potential = self.mesh[nodes], self._potential[nodes]
        log_distance = np.log(np.abs(x if abs(end) == FAR else x - end))
        log_mass = potential - np.log(self.scalar.variance(x)) + log_distance
        if log_mass[0] > max(log_mass[1] - 1e-6, -60):
            raise LawError(f"mass piles up at {_name(end)}, so there is no stationary density")
        log_scale = log_distance - potential
        unreachable = log_scale[0] > log_scale[1] - 1e-3 or log_mass[0] < -600
        push = self.scalar.drift(x) * (1 if side == 0 else -1)
        pushed_back = abs(end) < FAR and push[0] > 0.5 * push[1] > 0
        if not (unreachable or pushed_back):
            raise LawError(f"paths reach {_name(end)} and stop, so there is no stationary density")


def _name(end: float) -> str:
    return f"x = {end:.6g}" if abs(end) < FAR else "infinity"


def _initial_mesh(left: float, right: float) -> np.ndarray:
    """The scan, crowded geometrically towards each finite end."""
    parts, bounds = [SCAN], [left, right]
    for side, (end, inwards) in enumerate(((left, 1), (right, -1))):
        if 0 < abs(end) < FAR:
            bounds[side] = end + inwards * 1e-12 * abs(end)
            reach = min(abs(end), (right - left) / 2)
            parts.append(end + inwards * np.geomspace(2e-12 * abs(end), reach, 130))
    mesh = np.unique(np.concatenate(parts))
    mesh = mesh[(mesh > bounds[0]) & (mesh < bounds[1])]
    return mesh[np.append(True, np.diff(mesh) > 1e-13 * np.abs(mesh[1:]))]


def find_exact_law(scalar: Scalar, x0: float | None) -> ExactLaw:
    laws, reasons = [], []
    for interval in scalar.regular_intervals():
        try:
            laws.append(ExactLaw(scalar, interval))
        except LawError as error:
            reasons.append(str(error))
    if not laws:
        raise LawError(reasons[-1] if reasons else "there is no noise, so the law has no density")
    if x0 is not None:
        laws = [law for law in laws if _leads_to(scalar, x0, law.interval)]
        if not laws:
            raise LawError(f"paths from x0 = {x0:g} are not known to reach the stationary density")
    if len(laws) > 1:
        raise LawError("there are several stationary laws; give an x0 inside the one you mean")
    return laws[0]


def _leads_to(scalar: Scalar, x0: float, interval: tuple[float, float]) -> bool:
    """Whether x0 is in the interval, or the drift carries paths across every barrier between."""
    left, right = interval
    if left < x0 < right:
        return True
    entry, inwards = (left, 1) if x0 <= left else (right, -1)
    ends = {end for pair in scalar.regular_intervals() for end in pair}
    barriers = np.array([end for end in ends if min(x0, entry) <= end <= max(x0, entry)])
    nearby = 1e-3 * np.maximum(np.abs(barriers), 1e-3)
    push = inwards * scalar.drift(barriers)
    defined = np.isfinite(scalar.variance(np.array(x0)) + scalar.drift(np.array(x0)))
    return bool(defined and (push > 1e-3 * np.abs(scalar.drift(barriers + nearby))).all())
