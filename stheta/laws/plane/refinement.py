"""This module solves for a law of two states on ever wider and finer grids, until two agree.

The budget is in grid sizes and not in seconds, so the outcome is the same on every machine. A
time limit can only abandon the whole computation.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stheta import clock
from stheta.errors import LawError
from stheta.laws.plane.axis import Axes, Basis, GridAxis, with_count
from stheta.laws.plane.generator import DiscreteGenerator, Grid
from stheta.laws.plane.law import PlaneLaw, geometric_safety_factor
from stheta.laws.plane.region import MAX_AXIS_NODES, MIN_AXIS_NODES, Region
from stheta.laws.plane.solution import STIFF, VERY_STIFF, Solution, solve_on_grid

# It takes a grid, rough masses at the kept nodes, and the error allowed in the matrix.
Discretiser = Callable[[Grid, np.ndarray, float], DiscreteGenerator]

MAX_NODES = 7000  # a matrix of 400 MB, factorised in about 5 s
_MAX_WORK = 2.5  # the sum of the cubes of all the grids' sizes, over that of the largest allowed
_MAX_GRIDS = 14
TOLERANCE = 1e-7  # on the change from the grid before; the last grid is then good to about 1e-10
# For W_p, which the transport gives to about 1% anyway, a method's law needs only this share of its
# difference from the exact law, and never a looser tolerance than the second number.
_RELATIVE_TOLERANCE = 2e-3
_LOOSEST_TOLERANCE = 1e-4
_MAX_ERROR = 5e-3  # beyond it, no law is given
_TAIL_SHARE = 1e-4  # of the tolerance: the mass allowed at an open end, which far moments magnify
_PADDING = 4  # nodes kept around those that hold mass
# A grid that drains a well keeps it empty. So an underweight well is believed only if the
# relaxation time changes by less than this from one grid to the next.
_RELAXATION_TOLERANCE = 0.02
_MIN_GROWTH = 1.15  # of an axis's nodes; even a resolved axis is refined, as a check
_MAX_GROWTH = 1.6


class _Cause(Enum):
    """This names the main source of a solution's error."""

    RESOLUTION = auto()  # the nodes are too far apart
    TRUNCATION = auto()  # the grid cuts off a tail
    METASTABILITY = auto()  # the weights of the wells are not resolved


class _Assessment(NamedTuple):
    """This is a law with its estimated error, and the main source of that error."""

    law: PlaneLaw
    cause: _Cause
    heaviest_edge: str  # the end of an axis with the most mass, as text such as "x = 3.2"


def solve_adaptively(
    region: Region,
    discretise: Discretiser,
    exact: PlaneLaw | None,
    tolerance: float | None,
    max_nodes: int = MAX_NODES,
) -> PlaneLaw:
    """Return the invariant law of a generator, on grids refined until two agree to `tolerance`.

    `discretise` gives the generator's matrix on a grid. For a method, `exact` is the equation's
    law, from which the grids start; with no `tolerance`, they just resolve the difference from it.
    When the budget runs out, return the best law so far, or raise a LawError if none is usable.
    """
    is_relative = tolerance is None
    tolerance = tolerance or _LOOSEST_TOLERANCE
    if exact:
        axes = _coarsest_sufficient_axes(exact, tolerance)
    else:
        axes = region.initial_axes(tail=tolerance * _TAIL_SHARE)
    previous: Solution | None = None
    latest: _Assessment | None = None
    best: PlaneLaw | None = None
    work = 0
    last_seconds = 0.0
    last_size = 1
    for _ in range(_MAX_GRIDS):
        grid, guess = _grid_within_budget(region, axes, previous, exact, tolerance, max_nodes)
        size = int(grid.kept.sum())
        work += size**3
        is_too_large = size > max_nodes or max(grid.kept.shape) > MAX_AXIS_NODES
        if is_too_large or work > _MAX_WORK * max_nodes**3:
            break
        clock.require(last_seconds * (size / last_size) ** 2)  # the cube is only a part of the time
        start_time = clock.now()
        try:
            # The matrix gets no name here, so that it is freed before the next one is built.
            current = solve_on_grid(
                region, grid, discretise(grid, guess[grid.kept], tolerance / 100), guess
            )
        except LawError:
            if best is None:
                raise
            break
        last_seconds = clock.now() - start_time
        last_size = size
        if exact and is_relative:
            difference = np.abs(current.law.mass - exact.masses_on(grid.axes)).sum()
            wanted = _RELATIVE_TOLERANCE * difference
            tolerance = float(np.clip(wanted, TOLERANCE, _LOOSEST_TOLERANCE))
        if previous:
            latest = _assess(region, previous, current)
            error_to_beat = best.error if best else _MAX_ERROR
            if latest.law.error < error_to_beat:
                best = latest.law
            if _should_stop(latest, current, size, tolerance):
                break
        axes = (
            _next_axis(region, current, 0, tolerance),
            _next_axis(region, current, 1, tolerance),
        )
        previous = current
    if best is None:
        raise _unresolved_error(latest, max_nodes)
    return best


def _should_stop(assessment: _Assessment, solution: Solution, size: int, tolerance: float) -> bool:
    """Return whether a solution on `size` nodes is accurate enough, or no finer grid would help."""
    if size >= MAX_NODES / 2:  # a large grid is costly, and already far better than its error says
        tolerance = min(100 * tolerance, _LOOSEST_TOLERANCE)
    if assessment.law.error < tolerance:
        return True
    is_resolved_to_rounding = solution.spectral_tail.max() < 1e-12
    return assessment.cause == _Cause.METASTABILITY and is_resolved_to_rounding


def _unresolved_error(last: _Assessment | None, max_nodes: int) -> LawError:
    """Return the error that says why no grid gave a usable law, from the last assessment if any."""
    if last and last.cause == _Cause.METASTABILITY:
        return LawError(
            "the law's wells exchange mass too rarely for a grid to resolve their weights; use "
            "stronger noise, or keep paths in one well by a domain with `reflect`"
        )
    if last and last.cause == _Cause.TRUNCATION:
        reason = f"mass still lies at the edge of the widest grid, at {last.heaviest_edge}"
    else:
        reason = f"the law has a ridge, a kink or a peak too fine for {max_nodes:,} nodes"
    if last:
        reason += f" (the error is {last.law.error:.1e}, and {_MAX_ERROR:g} is allowed)"
    return LawError(f"{reason}; use simulated paths instead")


def _coarsest_sufficient_axes(law: PlaneLaw, tolerance: float) -> Axes:
    """Return the law's axes with just enough nodes for the frequencies above `tolerance`."""
    axes = []
    for i, axis in enumerate(law.axes):
        highest_frequency = np.flatnonzero(law.spectrum(i) > tolerance)[-1]
        count = max(MIN_AXIS_NODES, min(axis.count, highest_frequency + 2))
        axes.append(with_count(axis, count))
    return axes[0], axes[1]


def _grid_within_budget(
    region: Region,
    axes: Axes,
    previous: Solution | None,
    exact: PlaneLaw | None,
    tolerance: float,
    max_nodes: int,
) -> tuple[Grid, np.ndarray]:
    """Return the next grid on these axes, coarsened to `max_nodes` if useful, and rough masses.

    A grid that is too large is coarsened only if its less resolved axis still has 8% more nodes
    than in the `previous` solution. Otherwise it is returned as it is.
    """
    grid, guess = _pruned_grid(region, axes, previous, exact, tolerance)
    if previous and grid.kept.sum() > max_nodes:
        shrink = 0.95 * math.sqrt(max_nodes / grid.kept.sum())
        first, second = (with_count(axis, axis.count * shrink) for axis in axes)
        smaller = (first, second)
        worse = int(previous.spectral_tail.argmax())
        if smaller[worse].count > 1.08 * previous.law.axes[worse].count:
            return _pruned_grid(region, smaller, previous, exact, tolerance)
    return grid, guess


def _pruned_grid(
    region: Region, axes: Axes, previous: Solution | None, exact: PlaneLaw | None, tolerance: float
) -> tuple[Grid, np.ndarray]:
    """Return the grid on these axes without the nodes far from any mass, and rough masses on it.

    The masses come from the `previous` solution, or else from the `exact` law, or else from the
    pilot sample. They are not negative, and they sum to 1.
    """
    guess = region.sample_histogram(axes)
    # A light well can hide under a coarse grid's ripples, and is lost if the way to it is cut.
    has_mass = (guess > 0) | region.is_between_wells(axes)
    known = previous.law if previous else exact
    if known:
        guess = known.masses_on(axes, extrapolate=True)
        # An unresolved law ripples as far up as down, and ripples are not mass.
        has_mass |= guess > max(-2 * guess.min(), tolerance * _TAIL_SHARE * guess.max())
    if previous and previous.stiffness > STIFF:  # keep any well that the last grid left empty
        mode = np.abs(replace(previous.law, mass=previous.slow_mode).masses_on(axes))
        threshold = tolerance * _TAIL_SHARE if previous.has_underweight_well else 1e-3
        has_mass |= mode > threshold * mode.max()
    padding = _PADDING if known else 2 * _PADDING  # a sample does not reach the tails
    edge_rules = ["wrap" if axis.basis == Basis.FOURIER else "constant" for axis in axes]
    kept = ndimage.maximum_filter(has_mass, size=2 * padding + 1, mode=edge_rules)
    guess = guess.clip(0) * kept
    return Grid(axes, kept), guess / guess.sum()


def _assess(region: Region, previous: Solution, current: Solution) -> _Assessment:
    """Return the current law with an estimate of its error, and the main source of that error.

    The estimate starts from the sum of the masses' changes since the previous grid. It is raised if
    the grid cuts off a tail, or if the relaxation time between wells has not converged.
    """
    change = np.abs(current.law.mass - previous.law.masses_on(current.law.axes)).sum()
    # Where the spectrum falls slowly, as at a kink, many more changes of this size are to come.
    previous_tail = max(previous.spectral_tail.max(), TOLERANCE / 10)
    safety_factor = geometric_safety_factor(min(0.9, current.spectral_tail.max() / previous_tail))
    if current.edge_mass.max() > current.spectral_tail.max():
        lost_tail = 30 * current.edge_mass.max()  # a tail that is cut off is many nodes' worth
        errors = {_Cause.TRUNCATION: max(safety_factor * change, lost_tail)}
    else:
        errors = {_Cause.RESOLUTION: safety_factor * change}

    relaxation_change = abs(math.log(current.relaxation_time / previous.relaxation_time))
    stiffness = max(current.stiffness, previous.stiffness)
    stiffness_limit = STIFF if relaxation_change > 0.5 else VERY_STIFF
    if stiffness > stiffness_limit:
        errors[_Cause.METASTABILITY] = relaxation_change + 1e-15 * stiffness
    if current.has_underweight_well and relaxation_change > _RELAXATION_TOLERANCE:
        errors[_Cause.METASTABILITY] = 1.0

    cause = max(errors, key=lambda each: errors[each])
    error = errors[cause] + current.law.leak
    if stiffness > VERY_STIFF and errors[_Cause.METASTABILITY] > _MAX_ERROR:
        cause = _Cause.METASTABILITY  # the weights of the wells are then what changes
    law = replace(current.law, coarser=previous.law, error=error, safety_factor=safety_factor)
    return _Assessment(law, cause, _heaviest_edge(region, current))


def _heaviest_edge(region: Region, solution: Solution) -> str:
    """Return the end of an axis at which the solution has the most mass, as text like "x = 3.2"."""
    i, side = np.unravel_index(solution.edge_mass.argmax(), (2, 2))
    nodes = solution.law.axes[i].x
    end = nodes[0] if side == 0 else nodes[-1]
    return f"{region.sde.state[i]} = {end:.3g}"


def _next_axis(region: Region, solution: Solution, i: int, tolerance: float) -> GridAxis:
    """Return the axis of state i for the next grid: finer, and longer where it cuts off a tail."""
    axis = solution.law.axes[i]
    edge_mass = solution.edge_mass[i]
    spectral_tail = solution.spectral_tail[i]
    growth = _MIN_GROWTH
    if spectral_tail > max(2 * edge_mass.max(), solution.spectral_tail.max() / 100):
        # The spectrum falls about exponentially, so the digits grow in proportion to the nodes.
        needed = math.log(tolerance / 3) / math.log(np.clip(spectral_tail, 1e-300, 0.1))
        growth = np.clip(needed, _MIN_GROWTH, _MAX_GROWTH)
    allowed_mass = tolerance * _TAIL_SHARE
    cuts_tail = (edge_mass > allowed_mass) & (edge_mass > spectral_tail / 5)
    if cuts_tail.any():
        # Each tail is continued at its exponential rate over the outermost four nodes.
        density = np.abs(solution.law.marginal(i) / axis.weights)
        decay_rate = np.log(density[[3, -4]] / density[[0, -1]]) / axis.t[3]
        extension = 1.3 * np.log(edge_mass / allowed_mass) / np.fmax(decay_rate, 1e-9)
        axis = region.extended_axis(i, axis, np.where(cuts_tail, extension.clip(0.05, 0.4), 0))
    return with_count(axis, math.ceil(axis.count * growth))
