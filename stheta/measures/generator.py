"""Functions Lφ = b·∇φ + ½ ggᵀ:∇²φ, whose mean under the equation's stationary law is 0.

Each φ is a monomial in coordinates that let no probability through a boundary: the cosine and sine
of an angle, and for a state between walls a function that is level at them.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from stheta.model.domain import Rule
from stheta.model.numeric import evaluate
from stheta.model.sde import SDE
from stheta.model.stable import stable

Monomial = tuple[int, ...]  # its factors, as numbers of coordinates in rising order

_MOST_DEGREE = 8  # beyond it the normal equations lose too many digits
_MOST_OF_A_DEGREE = 128  # monomials; they bound the time for each stored state


class Coordinate(NamedTuple):
    """A function of one state, with a spread of about 1."""

    state: int
    centre: float
    scale: float
    period: float | None = None
    walls: tuple[float, float] | None = None

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | float, np.ndarray | float]:
        """The value and its first two derivatives."""
        z, unit = (x - self.centre) / self.scale, 1 / self.scale
        if self.period:
            frequency = 2 * np.pi / self.period
            angle = frequency * (x - self.centre)
            sine = np.sin(angle)
            return sine, frequency * np.cos(angle), -(frequency**2) * sine
        if self.walls is None:
            return z, unit, 0.0
        low, high = self.walls
        weight = 1 / (1 + math.exp((low - high) * unit))
        left, right = weight * np.exp((low - x) * unit), weight * np.exp((x - high) * unit)
        return z + left - right, unit * (1 - left - right), unit**2 * (left - right)


def coordinates_of(
    sde: SDE, periods: dict[int, float | None], sample: np.ndarray
) -> Iterator[Coordinate]:
    """For the states that `periods` lists, in its order. `sample` is shaped (point, state)."""
    for i, period in periods.items():
        bound = sde.domain.bounds.get(i)
        if period:
            yield from (Coordinate(i, shift * period, 1, period) for shift in (0, 0.25))
        else:
            walls = bound[1:] if bound and bound.rule == Rule.REFLECT else None
            yield Coordinate(i, float(sample[:, i].mean()), float(sample[:, i].std()), walls=walls)


def monomials(count: int, most: int) -> list[Monomial]:
    """By degree, at most `most`. Where there are too many, only the first coordinates mix."""
    found: list[Monomial] = []
    for degree in range(1, _MOST_DEGREE + 1):
        fitting = (
            m for m in range(count, 0, -1) if math.comb(m + degree - 1, degree) <= _MOST_OF_A_DEGREE
        )
        mixing = next(fitting, 0)
        new = [*combinations_with_replacement(range(mixing), degree)]
        new += [(j,) * degree for j in range(mixing, count)]
        if len(found) + len(new) > most or (mixing < count and degree > 4):
            break
        found += new
    return found


@cache
def _recipe(monomial: Monomial) -> list[tuple[int, Monomial, Monomial]]:
    """Itô's formula, as terms: a factor, the coordinates differentiated in, and what is left."""
    powers, terms = Counter(monomial), []
    for taken in (*((j,) for j in powers), *combinations_with_replacement(powers, 2)):
        factor = math.prod(math.comb(powers[j], k) for j, k in Counter(taken).items())
        if factor:
            terms.append((factor, taken, tuple((powers - Counter(taken)).elements())))
    return terms


@np.errstate(all="ignore")
def apply_generator(
    sde: SDE, coordinates: Sequence[Coordinate], basis: Sequence[Monomial], points: np.ndarray
) -> np.ndarray:
    """Lφ for each monomial φ, shaped (monomial, point), at points shaped (point, state)."""
    states = sorted({each.state for each in coordinates})
    entries = [(i, j) for i in states for j in sde.noises_of[i]]
    formulas = [*(sde.b[i] for i in states), *(sde.g[i][j] for i, j in entries)]
    values = evaluate(list(map(stable, formulas)), sde.symbols, points).T.copy()
    coefficient = dict(zip([*states, *entries], values, strict=True))
    u, slope, bend = zip(*(c.at(points[:, c.state]) for c in coordinates), strict=True)

    def covariance(i: int, k: int) -> np.ndarray | None:
        shared = [j for j in sde.noises_of[i] if (k, j) in coefficient]
        products = [coefficient[i, j] * coefficient[k, j] for j in shared]
        return np.sum(products, axis=0) if shared else None

    def rate(taken: Monomial) -> np.ndarray | None:
        """The drift of one coordinate, or the covariation of two; None where that is 0."""
        j, k = taken[0], taken[-1]
        noise = covariance(coordinates[j].state, coordinates[k].state)
        if len(taken) == 2:
            return None if noise is None else noise * (slope[j] * slope[k])
        drift = coefficient[coordinates[j].state] * slope[j]
        return drift if noise is None else drift + noise * (bend[j] / 2)

    rates: dict[Monomial, np.ndarray | None] = {}
    products: dict[Monomial, np.ndarray | float] = {(): 1.0}
    result = np.zeros((len(basis), len(points)))
    for row, monomial in zip(result, basis, strict=True):
        products[monomial] = products[monomial[:-1]] * u[monomial[-1]]
        for factor, taken, rest in _recipe(monomial):
            if taken not in rates:
                rates[taken] = rate(taken)
            if (own := rates[taken]) is not None:
                row += factor * products[rest] * own
    return result
