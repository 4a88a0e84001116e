"""This module gives one interface to an equation's invariant law, for one state or for two."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import sympy

from stheta.ensemble.grid import Point
from stheta.laws.differences import mean_difference
from stheta.laws.line import Distances, exact_law, method_law
from stheta.laws.mesh_law import MeshLaw
from stheta.laws.nystrom import GridLaw
from stheta.laws.plane.axis import grid_points
from stheta.laws.plane.distance import wasserstein_distances
from stheta.laws.plane.law import PlaneLaw
from stheta.laws.plane.refinement import MAX_NODES
from stheta.laws.plane.stationary import ExactPlaneLaw, exact_plane_law, method_plane_law
from stheta.laws.scalar import as_function
from stheta.model.numeric import evaluate
from stheta.model.sde import SDE
from stheta.model.stable import stable_form
from stheta.schemes.method import Method

_WEAK_ERROR_NODES = 256  # on each axis, so that a jump of an observable costs about 1%


class Comparison(NamedTuple):
    """This is a method's invariant law, with its W_p from the equation's for each p."""

    law: GridLaw | PlaneLaw
    distances: Distances


class InvariantLaw(Hashable, Protocol):
    """This is the invariant law of an equation. Starts that lead to one law give equal objects."""

    def interquartile_range(self) -> float:
        """Return the smallest interquartile range of a state."""

    def mean(self, formula: sympy.Expr) -> tuple[float, float]:
        """Return the mean of a formula in the states, and the error of that quadrature."""

    def compare(self, method: Method, powers: Sequence[float]) -> Comparison:
        """Return the method's invariant law and its W_p from this law, or raise a LawError."""

    def weak_error(self, comparison: Comparison, formula: sympy.Expr) -> tuple[float, float]:
        """Return a formula's mean under a method's law less that under this, and the error."""


@dataclass(frozen=True)
class OneStateLaw:
    """This is the `InvariantLaw` of one state, from the closed form of its density."""

    sde: SDE
    interval: tuple[float, float]  # the support, which tells apart the laws of one equation
    exact: MeshLaw = field(compare=False)

    @classmethod
    def reached_from(cls, sde: SDE, x0: Point) -> "OneStateLaw":
        """Return the invariant law that paths from x0 converge to, or raise a LawError."""
        exact = exact_law(sde, x0[0])
        return cls(sde, exact.interval, exact)

    def interquartile_range(self) -> float:
        """Return the interquartile range of the invariant law."""
        return self.exact.interquartile_range()

    def mean(self, formula: sympy.Expr) -> tuple[float, float]:
        """Return the stationary mean of a formula in the state, and its quadrature error."""
        return self.exact.mean(as_function(self.sde, formula))

    def compare(self, method: Method, powers: Sequence[float]) -> Comparison:
        """Return the method's invariant law, and its W_p from the equation's for each power p."""
        law, distances = method_law(self.exact, method, powers)
        return Comparison(law, distances)

    def weak_error(self, comparison: Comparison, formula: sympy.Expr) -> tuple[float, float]:
        """Return a formula's mean under a method's law less that under this, and the error."""
        law = comparison.law
        assert isinstance(law, GridLaw)
        function = as_function(self.sde, formula)
        values = function(law.x)
        coarser = function(law.coarser.x) @ law.coarser.excess
        value, error = mean_difference(values, law.mass, law.excess, [coarser])
        return value, error + law.leak * float(np.ptp(values))


@dataclass(frozen=True)
class TwoStateLaw:
    """This is the `InvariantLaw` of two states, from the Fokker-Planck equation on a grid."""

    sde: SDE
    exact: ExactPlaneLaw

    @classmethod
    def reached_from(cls, sde: SDE, x0: Point, max_nodes: int = MAX_NODES) -> "TwoStateLaw":
        """Return the invariant law that paths from x0 converge to, or raise a LawError.

        No grid that is solved on has more than `max_nodes` nodes.
        """
        return cls(sde, exact_plane_law(sde, x0, max_nodes))

    def interquartile_range(self) -> float:
        """Return the smaller of the two states' interquartile ranges under the invariant law."""
        return min(self.exact.law.interquartile_range(i) for i in (0, 1))

    def mean(self, formula: sympy.Expr) -> tuple[float, float]:
        """Return the stationary mean of a formula in the two states, and its estimated error."""
        return self.exact.law.mean(lambda x: evaluate([formula], self.sde.symbols, x)[..., 0])

    def compare(self, method: Method, powers: Sequence[float]) -> Comparison:
        """Return the method's invariant law, and its W_p from the equation's for each power p."""
        law = method_plane_law(self.exact, method)
        value, error = wasserstein_distances(law, self.exact.law, self.sde.domain, powers)
        return Comparison(law, Distances(value, error))

    def weak_error(self, comparison: Comparison, formula: sympy.Expr) -> tuple[float, float]:
        """Return a formula's mean under a method's law less that under this, and the error."""
        law = comparison.law
        exact = self.exact.law
        assert isinstance(law, PlaneLaw) and law.coarser and exact.coarser
        fine = law.upsampled(_WEAK_ERROR_NODES)
        values = evaluate([stable_form(formula)], self.sde.symbols, grid_points(fine.axes))[..., 0]
        exact_mass = exact.masses_on(fine.axes)
        coarser_differences = (
            law.coarser.masses_on(fine.axes) - exact_mass,
            fine.mass - exact.coarser.masses_on(fine.axes),
        )
        others = [(values * each).sum() for each in coarser_differences]
        value, error = mean_difference(values, fine.mass, fine.mass - exact_mass, others)
        return value, law.safety_factor * error + law.leak * float(np.ptp(values))
