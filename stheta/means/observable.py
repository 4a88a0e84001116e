"""This module defines an observable: a formula in the states whose stationary mean is wanted."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from stheta.model.numeric import evaluate
from stheta.model.sde import SDE
from stheta.model.smoothness import may_have_pole
from stheta.model.stable import stable_form
from stheta.model.structure import StateView, is_bounded, noise_driven_states, view_for_observable

_STRETCHES = (1, 4, 16, 1e3, 1e6)  # of a sample, to see the formula from there to far outside it
_MOST_POINTS = 1024
_MOST_GROWTH = 1.5  # of a bounded formula's range, from the last stretch but one to the last


class Observable(NamedTuple):
    """An observable is a named formula in the states of an equation."""

    name: str
    sde: SDE
    formula: sympy.Expr  # in its numerically stable form
    view: StateView  # the states that can influence it, with the periods of those that are angles
    text: str  # the formula as it was written

    @classmethod
    def of(cls, name: str, sde: SDE, text: str) -> "Observable":
        """Return the observable whose formula in the equation's states is parsed from `text`."""
        formula = sde.expression(text)
        view = view_for_observable(sde, formula)
        return cls(name=name, sde=sde, formula=stable_form(formula), view=view, text=text)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the formula as text, since SymPy evaluates an unpickled one again and can fail."""
        return _unpickle_observable, (self.name, self.sde, self.text)

    def values(self, states: np.ndarray) -> np.ndarray:
        """Return the observable's values at states shaped (..., state).

        A value is NaN where it is not finite, and where the path has failed.
        """
        values = evaluate([self.formula], self.sde.symbols, states)[..., 0]
        has_failed = np.isnan(states[..., 0])
        return np.where(np.isfinite(values) & ~has_failed, values, np.nan)

    @property
    def is_random(self) -> bool:
        """Return whether noise reaches any state in the observable's formula."""
        random_symbols = {self.sde.symbols[i] for i in noise_driven_states(self.sde)}
        return not random_symbols.isdisjoint(self.formula.free_symbols)

    @np.errstate(all="ignore")
    def range_around(self, points: np.ndarray) -> float:
        """Return the observable's largest value less its least; infinite if it seems unbounded.

        It is evaluated at a (point, state) sample that is stretched about its median. A formula
        with no pole counts as bounded if it stops growing far outside the sample, as
        x^20 / (2^20 + x^20) does.
        """
        if not len(points) or (may_have_pole(self.formula) and not is_bounded(self.formula)):
            return math.inf
        points = points[:: 1 + len(points) // _MOST_POINTS]
        centre = np.median(points, axis=0)
        stretched = centre + np.multiply.outer(_STRETCHES, points - centre)
        values = self.values(stretched.clip(*self.sde.domain.box))
        whole_range = np.ptp(values)
        stops_growing = whole_range <= _MOST_GROWTH * np.ptp(values[:-1])
        return float(whole_range) if stops_growing or is_bounded(self.formula) else math.inf


@lru_cache(maxsize=128)
def _unpickle_observable(name: str, sde: SDE, text: str) -> Observable:
    """Return the observable parsed from `text`, cached so that a worker parses it only once."""
    return Observable.of(name, sde, text)
