"""This module gives the two invariant laws for one state, on any domain, and their distance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stheta.errors import LawError
from stheta.laws.circle import CircleLaw
from stheta.laws.exact import find_interval_law
from stheta.laws.images import ImageSolver
from stheta.laws.mesh_law import MeshLaw
from stheta.laws.nystrom import GridLaw, NystromSolver
from stheta.laws.scalar import ScalarSDE
from stheta.measures.quantiles import distance_between_histograms
from stheta.model.domain import Domain, Rule
from stheta.model.sde import SDE
from stheta.schemes.method import Method

_TOLERANCE = 3e-4  # the relative change of W_p between two grids at which refining stops
_MAX_RELATIVE_ERROR = 0.05  # beyond it, no distance is given
_RESOLUTION = 1e-9  # a W_p that no grid can tell from 0, relative to the law's width to the power p


class Distances(NamedTuple):
    """These are Wasserstein distances W_p and their estimated errors, one entry for each p."""

    value: np.ndarray
    error: np.ndarray


@np.errstate(all="ignore")
def exact_law(sde: SDE, x0: float | None) -> MeshLaw:
    """Return the invariant law of an equation with one state, or raise a LawError.

    `x0` chooses among several invariant laws, and may be None if there is only one.
    """
    if sde.domain.periods:
        return CircleLaw(ScalarSDE(sde), sde.domain.bounds[0][1:])
    return find_interval_law(ScalarSDE(sde), x0)


@np.errstate(all="ignore")
def method_law(
    exact: MeshLaw, method: Method, powers: Sequence[float]
) -> tuple[GridLaw, Distances]:
    """Return a method's invariant law for one state, and its W_p from `exact` for each power p.

    The grid is doubled, up to three times, until two grids give the same distances. Their error is
    the last change plus the mass that leaks off the grid. Raise a LawError if it stays too large.
    """
    domain = method.sde.domain
    has_images = bool(domain) and domain.bounds[0].rule != Rule.WITHIN
    solver = ImageSolver(exact, method) if has_images else NystromSolver(exact, method)
    unit = solver.interquartile_range ** np.minimum(powers, 1)
    absolute_tolerance = 1e3 * _RESOLUTION * unit
    law, value = _solve_and_measure(solver, powers, level=0)
    for level in (1, 2, 3):
        try:
            finer_law, finer_value = _solve_and_measure(solver, powers, level)
        except LawError:
            if level == 1:
                raise
            break  # the last two grids already give a value and an error
        law = finer_law._replace(coarser=law._replace(coarser=None))
        error = np.abs(finer_value - value) + (law.leak + _RESOLUTION) * unit
        value = finer_value
        if (error < _TOLERANCE * value + absolute_tolerance).all():
            break
    # For p > 1 a heavy tail may be to blame, which leaves the other distances good.
    is_unresolved = (error > _MAX_RELATIVE_ERROR * value + absolute_tolerance) & (
        np.array(powers) <= 1
    )
    if is_unresolved.any():
        k = is_unresolved.argmax()
        raise LawError(
            f"W_{powers[k]:g} = {value[k]:.2g} is still uncertain by {error[k]:.2g} on the finest "
            f"grid at h = {method.h:g}, so the grids do not converge; use simulated paths instead"
        )
    return law, Distances(value, error)


def _solve_and_measure(
    solver: NystromSolver, powers: Sequence[float], level: int
) -> tuple[GridLaw, np.ndarray]:
    """Return the method's law on the grid of one level, and its W_p from the exact law by p."""
    law = solver.solve(level)
    exact_mass = solver.exact.density(law.x) * law.weight
    if abs(exact_mass.sum() - 1) > 1e-3:
        raise LawError(
            f"the equation's density sums to {exact_mass.sum():.4g} on the grid for h = "
            f"{solver.h:g}, so that grid does not resolve it; try a smaller h"
        )
    law = law._replace(excess=law.mass - exact_mass / exact_mass.sum())
    domain = solver.method.sde.domain
    return law, np.array([_distance(law, p, domain) for p in powers])


def _distance(law: GridLaw, p: float, domain: Domain) -> float:
    """Return W_p between a method's law and the equation's on the same grid.

    For p ≤ 1 the mass that the laws share stays put, so only their difference is transported. For
    p > 1 all the mass moves a little, so each node's is spread over a bin around it.
    """
    from stheta.measures.line import circle_cost, line_cost  # Numba is slow to import

    period = domain.periods.get(0)
    if p <= 1 and period:
        return circle_cost(law.x, law.excess, p, period)
    if p <= 1:
        return line_cost(law.x, law.excess, p)
    if period:
        lowest = (law.x[0] + law.x[-1] - period) / 2
        ends = [lowest, lowest + period]
    else:
        ends = np.clip(law.x[[0, -1]] + law.weight[[0, -1]] * [-0.5, 0.5], *domain.box[:, 0])
    edges = np.concatenate([ends[:1], (law.x[1:] + law.x[:-1]) / 2, ends[1:]])
    masses = (law.mass.clip(0), (law.mass - law.excess).clip(0))
    return distance_between_histograms(edges, *masses, p, is_circle=bool(period))
