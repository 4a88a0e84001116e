"""This module finds the invariant law of a method for one state, by the Nyström method.

Given X = x, G(X') is Gaussian with some mean m(x) and standard deviation s(x), where G is the
implicit map, such as x - θh b(x). So the invariant density p solves

    p(y) = ∫ p(x) k(x, y) dx,  with the transition kernel  k(x, y) = G'(y) N(G(y); m(x), s(x)²).

The integral is replaced by the trapezoidal rule, in a smooth coordinate that spaces the nodes in
proportion to the kernel's width. For smooth integrands that die out, that rule converges faster
than any power of the spacing; see Trefethen and Weideman (2014).

The "leak" is the mass that steps off the grid in the time that the noise takes to cross the law.
The result is conditioned on staying on the grid.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import ndtr

from stheta.errors import LawError
from stheta.laws.gaussian import GaussianStep
from stheta.laws.mesh_law import MeshLaw
from stheta.laws.quadrature import bisect_panels, integrate, integrate_panels
from stheta.laws.scalar import FAR, Interval
from stheta.schemes.method import Method

MAX_LEAK = 1e-7  # beyond it, no law is given
KERNEL_REACH = 8.5  # standard deviations, beyond which a Gaussian is below rounding
# These three keep one solve within some seconds and half a gigabyte.
_MAX_NODES = 60_000
_MAX_ENTRIES = 12_000_000
_MAX_ELIMINATION_WORK = 3e10
_MIN_NODES = 500  # a wide kernel needs fewer, but W_p does not
_OVERSAMPLING = 1.1  # nodes for each one that the node density asks for
# A leaking end moves out by this factor, so all the rounds together reach 5,000 times as far.
_WIDENING = 1.7
_MAX_WIDENINGS = 16


class GridLaw(NamedTuple):
    """This is a method's invariant law on a grid of one state. The density is mass / weight."""

    x: np.ndarray  # the nodes
    weight: np.ndarray  # their quadrature weights
    mass: np.ndarray
    leak: float  # the mass that steps off the grid while the noise crosses the law once
    # These two are set once the law has been compared with the equation's.
    excess: np.ndarray = np.empty(0)  # its mass at each node, less the equation's
    coarser: Any = None  # the `GridLaw` on the grid before


class NystromSolver:
    """This class solves for the invariant law of a method with one state, on grids of any level.

    The equation's own law, `exact`, tells it where to put the nodes.
    """

    def __init__(self, exact: MeshLaw, method: Method) -> None:
        """Take the grid's scales from the exact law, and find where the step is well defined."""
        self.exact = exact
        self.method = method
        self.h = method.h
        self.step = GaussianStep(method)
        lower_quartile, upper_quartile = exact.central_interval(0.25)
        self.centre = (lower_quartile + upper_quartile) / 2
        self.interquartile_range = upper_quartile - lower_quartile
        # Where the noise vanishes past the support, nodes crowd at most 4 times as close as in it.
        self.variance_floor = float(self._variance_rate(exact.central_mesh(1e-14)).min()) / 16
        variance_of_step = self.h * self._variance_rate(np.array(self.centre))
        self.steps_to_cross = max(1.0, self.interquartile_range**2 / variance_of_step)
        # G steepens without bound in the tails, where so little mass is not worth resolving.
        slopes_at_percentiles = self._implicit_slope(np.array(exact.central_interval(0.01)))
        self.slope_cap = 30 * max(1.0, *np.abs(slopes_at_percentiles))
        self.valid_interval = self._find_valid_interval()

    def solve(self, level: int) -> GridLaw:
        """Return the method's invariant law on a grid that is widened until little mass leaks.

        Each `level` from 0 doubles the nodes and takes in more of the tails. Raise a LawError if
        more than MAX_LEAK still steps off the grid.
        """
        ends = self._initial_ends(level)
        law, leaks = self._solve_between(ends, level)
        for _ in range(_MAX_WIDENINGS):
            wider = self._widened_ends(ends, law, leaks, level)
            if np.array_equal(wider, ends):
                break
            ends = wider
            try:
                law, leaks = self._solve_between(ends, level)
            except LawError:
                break  # the last grid is judged by its leak
        if not law.leak <= MAX_LEAK:
            raise self._leak_error(law)
        return law

    def _leak_error(self, law: GridLaw) -> LawError:
        """Return the error that says where the mass goes that steps off the grid of `law`."""
        limits = np.array(self.valid_interval)
        lost_per_step = self._escaping_mass(law.x, law.mass, limits) @ ~self._is_closed(limits)
        if not lost_per_step * self.steps_to_cross > MAX_LEAK:
            return LawError(
                f"mass leaves the widest affordable grid at h = {self.h:g}, "
                f"{law.leak / self.steps_to_cross:.1e} of it in each step, so the method may have "
                "no invariant law; try a smaller h"
            )
        if self.method.step.clips_states:
            return LawError(
                f"{lost_per_step:.1e} of the steps end outside the domain at h = {self.h:g}, so "
                "the method's law has an atom on the boundary, and no density; use simulated "
                "paths, or try a smaller h"
            )
        return LawError(
            f"mass leaves at h = {self.h:g}: {lost_per_step:.1e} of the steps land where a "
            "coefficient is undefined or the implicit equation has no unique root; try a smaller h"
        )

    def _solve_between(self, ends: np.ndarray, level: int) -> tuple[GridLaw, np.ndarray]:
        """Return the invariant law on a grid between two ends, and the mass that leaks at each."""
        x, weight = self._nodes_and_weights(ends, level)
        landings, node_of_landing = self._landing_points(x, ends)
        matrix = self._transition_matrix(x, weight, landings, node_of_landing)
        mass = _stationary_vector(matrix, pinned=self._node_with_mass(x, weight))
        leaks = self._escaping_mass(x, mass, x[[0, -1]]) * self.steps_to_cross
        leaks = np.where(self._is_closed(ends), 0, leaks)
        return GridLaw(x=x, weight=weight, mass=mass, leak=float(leaks.sum())), leaks

    def _node_with_mass(self, x: np.ndarray, weight: np.ndarray) -> int:
        """Return the index of a node that should hold mass: the one midway between quartiles."""
        return int(np.searchsorted(x, self.centre))

    def _initial_ends(self, level: int) -> np.ndarray:
        """Return the first ends of the grid, which cut 1e-10 to 1e-14 off the exact law's tails."""
        tail = 10.0 ** -min(10 + 2 * level, 14)
        return np.clip(self.exact.central_interval(tail), *self.valid_interval)

    def _is_closed(self, ends: np.ndarray) -> np.ndarray:
        """Return whether each end of the grid reflects or wraps paths; on the line neither does."""
        return np.zeros(2, dtype=bool)

    def _landing_points(self, x: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the increasing points that a step may land on, and the index of each one's node.

        On the line they are just the nodes x.
        """
        return x, np.arange(len(x))

    def _reference_rule(self, length: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` equally spaced nodes on [0, length], and their midpoint-rule weights."""
        spacing = length / count
        return (np.arange(count) + 0.5) * spacing, np.full(count, spacing)

    def _widened_ends(
        self, ends: np.ndarray, law: GridLaw, leaks: np.ndarray, level: int
    ) -> np.ndarray:
        """Return the two ends of the grid, with each one that leaks too much mass moved outwards.

        An end passes the edge of the exact law's support only if the method's steps do. Otherwise
        it goes at most three quarters of the way there.
        """
        allowed_leak = MAX_LEAK * 10.0 ** -min(2 + level, 4)
        expanded = self.centre + _WIDENING * (ends - self.centre)
        support = np.clip(self.exact.interval, *self.valid_interval)
        leaks_from_support = self._escaping_mass(law.x, law.mass, support) * self.steps_to_cross
        near_support = support + (ends - support) / 4
        inside = np.array([max(expanded[0], near_support[0]), min(expanded[1], near_support[1])])
        wider = np.where(leaks_from_support > allowed_leak, expanded, inside)
        wider = np.clip(wider, *self.valid_interval)
        moves_outwards = np.array([wider[0] < ends[0], wider[1] > ends[1]])
        return np.where((leaks > allowed_leak) & moves_outwards, wider, ends)

    def _variance_rate(self, x: np.ndarray) -> np.ndarray:
        """Return the variance of the noise in a step from x, over h: g(x)² for the theta method."""
        _, deviation = self._mean_and_deviation(x)
        return deviation**2 / self.h

    def _mean_and_deviation(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and standard deviation of G(X') for a step from x to X'.

        G is the implicit map. The deviation is never quite 0, so that it can be divided by.
        """
        mean, noise = self.step.mean_and_noise(x[..., None])
        return mean[..., 0], np.sqrt((noise[..., 0, :] ** 2).sum(axis=-1)) + 1e-300

    def _escaping_mass(self, x: np.ndarray, mass: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return how much of the masses at x one step carries below ends[0], and above ends[1]."""
        low, high = self._implicit_map(ends)
        mean, deviation = self._mean_and_deviation(x)
        return ndtr(np.array([low - mean, mean - high]) / deviation) @ mass

    def _implicit_map(self, x: np.ndarray) -> np.ndarray:
        """Return G(x), the left-hand side of the implicit equation, such as x - θh b(x)."""
        return self.step.implicit_map(x[..., None])[..., 0]

    def _implicit_slope(self, x: np.ndarray) -> np.ndarray:
        """Return G'(x), the derivative of the implicit map, such as 1 - θh b'(x)."""
        return self.step.jacobian(x[..., None])[..., 0, 0]

    def _find_valid_interval(self) -> Interval:
        """Return the widest interval about the law's centre on which the step is well defined.

        There the coefficients are finite, and the implicit map G increases without a jump. Raise a
        LawError if the interval misses more than 1e-6 of the exact law on either side.
        """
        mesh = np.union1d(self.exact.scalar.scan_points, self.exact.mesh)
        bound = self.exact.scalar.bound
        if bound:
            interior = mesh[(mesh > bound.low) & (mesh < bound.high)]
            mesh = np.union1d(interior, np.clip(bound[1:], -FAR, FAR))
        invalid = np.flatnonzero(~self._is_valid_panel(mesh))
        middle = np.searchsorted(mesh, self.centre)
        invalid_below = invalid[invalid < middle]
        invalid_above = invalid[invalid >= middle]
        low = mesh[invalid_below[-1] + 1] if len(invalid_below) else mesh[0]
        high = mesh[invalid_above[0]] if len(invalid_above) else mesh[-1]
        needed_low, needed_high = self.exact.central_interval(1e-6)
        if low > needed_low or high < needed_high:
            panel = invalid_below[-1] if low > needed_low else invalid_above[0]
            raise self._invalid_step_error(mesh[panel : panel + 2])
        return float(low), float(high)

    def _is_valid_panel(self, mesh: np.ndarray) -> np.ndarray:
        """Return whether the implicit map is finite, increasing and continuous on each mesh panel.

        The map has a jump where its change differs from the integral of its derivative.
        """
        values = self._implicit_map(mesh)
        is_finite = np.isfinite(values + self._variance_rate(mesh))
        is_valid = is_finite & (self._implicit_slope(mesh) > 0)
        smooth_change = integrate_panels(self._implicit_slope, mesh)
        rounding = 1e-9 * (np.abs(values[1:]) + self.interquartile_range)
        has_jump = np.abs(np.diff(values) - smooth_change) > 0.1 * smooth_change + rounding
        return is_valid[:-1] & is_valid[1:] & ~has_jump

    def _invalid_step_error(self, panel: np.ndarray) -> LawError:
        """Return the error that says why the implicit map cannot be inverted between two points."""
        midpoint = round(panel.mean(), 9) + 0.0  # adding 0 turns -0 into 0
        place = f"{self.exact.scalar.name} = {midpoint:.6g}"
        if not all(map(self.exact.scalar.is_defined, panel)):
            return LawError(
                f"a coefficient is infinite or undefined at {place}, where the law has mass; use "
                "simulated paths instead"
            )
        if self.method.step.solve is None:
            return LawError(
                f"the map that ends the step does not increase smoothly near {place} at h = "
                f"{self.h:g}, so the method's law has no smooth density; use simulated paths, or "
                "try a smaller h"
            )
        if np.diff(self._implicit_map(panel)) > 0 and (self._implicit_slope(panel) > 0).all():
            return LawError(
                f"the drift drops so abruptly at {place} that implicit steps stick there, and the "
                "method's law has no smooth density; smooth the drift, or use theta = 0"
            )
        return LawError(
            f"the implicit equation has several roots near {place} at h = {self.h:g}, so the step "
            "is not unique; try a smaller h"
        )

    def _node_density(self, x: np.ndarray) -> np.ndarray:
        """Return the number of grid nodes wanted for each unit of length at x.

        That is about one for each width of the transition kernel, √h |g| / G' with G the implicit
        map, and a few for each width of the law. Both are combined smoothly, as the rule needs.
        """
        slope = self._implicit_slope(x)
        capped_slope_squared = 1 / (slope**-2.0 + self.slope_cap**-2.0) + 0.25
        variance = self.h * (self._variance_rate(x) + self.variance_floor)
        for_kernel = capped_slope_squared / variance
        for_law = 4 / (self.interquartile_range**2 + (x - self.centre) ** 2)
        return np.sqrt(for_kernel + for_law)

    def _nodes_and_weights(self, ends: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's nodes between two ends, and their quadrature weights.

        The reference rule is laid out in the coordinate u = ∫ node density dx, and mapped back to x
        by Newton's method. Each `level` doubles the number of nodes.
        """
        mesh, u_of_mesh = self._cumulative_node_density(ends, level)
        length = u_of_mesh[-1]
        count = max(_MIN_NODES, int(_OVERSAMPLING * length)) * 2**level
        u, weights_in_u = self._reference_rule(length, count)
        panel = np.searchsorted(u_of_mesh, u) - 1
        x = np.interp(u, u_of_mesh, mesh)
        for _ in range(4):
            residual = u_of_mesh[panel] + integrate(self._node_density, mesh[panel], x) - u
            x = np.clip(x - residual / self._node_density(x), mesh[panel], mesh[panel + 1])
        return x, weights_in_u / self._node_density(x)

    def _cumulative_node_density(
        self, ends: np.ndarray, level: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a mesh between two ends, and the number of grid nodes wanted below each point.

        The mesh is bisected until no panel wants more than half a node. Raise a LawError if the
        grid of this `level` would have too many nodes.
        """
        low, high = ends
        mesh = np.union1d(self.exact.mesh[::8], np.linspace(low, high, 200))
        mesh = mesh[(mesh >= low) & (mesh <= high)]
        while True:
            counts = integrate_panels(self._node_density, mesh)
            density = self._node_density(mesh)
            is_coarse = np.maximum(density[:-1], density[1:]) * np.diff(mesh) > 0.5
            finer = bisect_panels(mesh, is_coarse)
            has_reached_rounding = is_coarse.any() and len(finer) == len(mesh)
            if has_reached_rounding or not counts.sum() * 2**level < _MAX_NODES / _OVERSAMPLING:
                raise LawError(
                    f"one step at h = {self.h:g} is so short beside the law's range that a grid "
                    f"would need over {_MAX_NODES:,} nodes; try a larger h, or use simulated paths"
                )
            if not is_coarse.any():
                return mesh, np.append(0, np.cumsum(counts))
            mesh = finer

    def _transition_matrix(
        self, x: np.ndarray, weight: np.ndarray, landings: np.ndarray, node_of_landing: np.ndarray
    ) -> sparse.csr_array:
        """Return the matrix of the probabilities of a step from node x[i] to node x[j].

        An entry is the transition density at a landing point times the quadrature weight of that
        point's node, and each row is scaled to sum to 1. Rows whose density the grid does not
        resolve are filled by interpolation instead.
        """
        size = len(x)
        targets = self._implicit_map(landings)
        mean, deviation = self._mean_and_deviation(x)
        reach = KERNEL_REACH * deviation
        first, stop = np.searchsorted(targets, [mean - reach, mean + reach])
        row_lengths = stop - first
        row_starts = np.append(0, np.cumsum(row_lengths))
        diagonal = np.searchsorted(landings, x)
        bandwidths = np.maximum(stop - diagonal, diagonal - first).clip(max=size).astype(float)
        if row_starts[-1] > _MAX_ENTRIES or bandwidths @ bandwidths > _MAX_ELIMINATION_WORK:
            raise LawError(
                f"one step at h = {self.h:g} reaches so many of the grid's {size:,} nodes that the "
                "linear system is too costly; try a smaller h, or use simulated paths"
            )
        rows = np.repeat(np.arange(size), row_lengths)
        columns = np.arange(row_starts[-1]) + (first - row_starts[:-1])[rows]
        z = (targets[columns] - mean[rows]) / deviation[rows]
        factors = self._implicit_slope(landings) * weight[node_of_landing] / np.sqrt(2 * np.pi)
        entries = np.exp(-z * z / 2) * factors[columns] / deviation[rows]
        row_sums = np.bincount(rows, weights=entries, minlength=size)
        is_resolved = (np.abs(row_sums - 1) < 1e-3) & (row_lengths > 8)
        entries = np.where(is_resolved[rows], entries / row_sums[rows], 0)
        matrix = sparse.csr_array(
            (entries, node_of_landing[columns], row_starts), shape=(size, size)
        )
        matrix.sum_duplicates()
        unresolved = np.flatnonzero(~is_resolved)
        return matrix + _interpolated_rows(unresolved, mean, deviation, targets, node_of_landing)


def _interpolated_rows(
    rows: np.ndarray,
    mean: np.ndarray,
    deviation: np.ndarray,
    targets: np.ndarray,
    node_of_target: np.ndarray,
) -> sparse.csr_array:
    """Return a transition matrix with only `rows` filled, for steps narrower than the grid.

    That happens where the noise vanishes. Row i is the Gaussian N(mean[i], deviation[i]²), replaced
    by a Gauss-Hermite rule. Each point of the rule is shared linearly between its two neighbours
    among the increasing `targets`, which preserves the mean.
    """
    z, weights = np.polynomial.hermite_e.hermegauss(32)
    points = mean[rows, None] + deviation[rows, None] * z
    fractional_index = np.interp(points, targets, range(len(targets)))
    left = np.minimum(fractional_index.astype(int), len(targets) - 2)
    shares = np.array([left + 1 - fractional_index, fractional_index - left])
    entries = shares * weights / weights.sum()
    row_indices = np.broadcast_to(rows[:, None], entries.shape).ravel()
    column_indices = node_of_target[np.ravel([left, left + 1])]
    size = len(mean)
    return sparse.csr_array((entries.ravel(), (row_indices, column_indices)), shape=(size, size))


def _stationary_vector(transitions: sparse.csr_array, pinned: int) -> np.ndarray:
    """Return the probability vector m with m P = m, for the transition matrix P of a Markov chain.

    `pinned` is the index of a node with mass. Adding 1 to its diagonal entry of I - Pᵀ, with a unit
    source there, fixes its mass at 1 and makes the system regular.
    """
    size = transitions.shape[0]
    source = np.zeros(size)
    source[min(pinned, size - 1)] = 1
    system = sparse.diags_array(1 + source) - transitions.T
    try:
        if transitions.nnz > size * size / 8:  # a dense solve is then the faster
            mass = np.linalg.solve(system.toarray(), source)
        else:
            mass = splu(system.tocsc(), permc_spec="NATURAL").solve(source)
    except (np.linalg.LinAlgError, RuntimeError):
        mass = np.full(size, np.nan)
    if not mass.min() > -1e-9 * mass.max():
        raise LawError(
            f"the method has no unique non-negative law on a grid of {size:,} nodes, so it is "
            "unstable or its wells do not exchange mass; try a smaller h, or use simulated paths"
        )
    mass = np.maximum(mass, 0)
    return mass / mass.sum()
