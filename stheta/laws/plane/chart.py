"""Coordinates for one state in which its law is compact: a logarithm at each barrier that paths
cannot reach, and then an asinh that draws in a long tail."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

SCORES = np.arange(-3.0, 3.1, 0.5)  # normal scores of the quantiles that a guiding sample resolves


class Barriers(NamedTuple):
    """The open interval that a state cannot leave."""

    low: float = -math.inf
    high: float = math.inf

    def unbounded(self, x: np.ndarray) -> np.ndarray:
        """The interval, mapped onto the line; NaN outside it."""
        logs = [sign * np.log(sign * (x - end)) for end, sign in self._finite()]
        return np.sum(logs, axis=0) if logs else x

    def bounded(self, y: np.ndarray) -> np.ndarray:
        if len(finite := self._finite()) == 2:
            return self.low + (self.high - self.low) * expit(y)
        return finite[0][0] + finite[0][1] * np.exp(finite[0][1] * y) if finite else y

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first two derivatives of `unbounded`."""
        if not (finite := self._finite()):
            return np.ones_like(x), np.zeros_like(x)
        first = [sign / (x - end) for end, sign in finite]
        second = [-sign / (x - end) ** 2 for end, sign in finite]
        return np.sum(first, axis=0), np.sum(second, axis=0)

    def _finite(self) -> list[tuple[float, int]]:
        return [(end, sign) for end, sign in zip(self, (1, -1), strict=True) if math.isfinite(end)]


class Stretch(NamedTuple):
    """u = asinh(bend (y - centre)) / bend."""

    centre: float = 0.0
    bend: float = 0.0

    def inner(self, y: np.ndarray) -> np.ndarray:
        offset = y - self.centre
        return np.arcsinh(self.bend * offset) / self.bend if self.bend else offset

    def outer(self, u: np.ndarray) -> np.ndarray:
        return self.centre + (np.sinh(self.bend * u) / self.bend if self.bend else u)

    def slopes(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = y - self.centre
        first = 1 / np.hypot(1, self.bend * offset)
        return first, -(self.bend**2) * offset * first**3


def extrapolated_ends(quantiles: np.ndarray, score: float) -> np.ndarray:
    """Where the quantiles at SCORES would reach this score, if each tail goes on widening."""
    ends = []
    for inner, middle, outer in (quantiles[4::-2], quantiles[-5::2]):
        # A sample's tail is noisy, and the first solve corrects the guess.
        growth = np.clip((outer - middle) / (middle - inner), 0.75, 3)
        further = growth * (growth ** (score - 3) - 1) / (growth - 1) if growth != 1 else score - 3
        ends.append(outer + (outer - middle) * further)
    return np.array(ends)


def best_stretch(quantiles: np.ndarray, ends: np.ndarray) -> tuple[Stretch, float]:
    """The one whose ends are the fewest of the law's smallest widths apart; and how many."""

    def widths(stretch: Stretch) -> float:
        u = stretch.inner(quantiles)
        return float(np.ptp(stretch.inner(ends)) / (u[2:] - u[:-2]).min())

    median, spread = quantiles[len(quantiles) // 2], (quantiles[8] - quantiles[4]) / 2
    shifts, bends = (0, -2, 2, -4, 4, -7, 7), (0.1, 0.2, 0.35, 0.6, 1)
    bent = (Stretch(median + k * spread, b / spread) for k, b in product(shifts, bends))
    best, straight = min(bent, key=widths), Stretch(median)
    best = best if widths(best) < 0.9 * widths(straight) else straight  # else it fits noise
    return best, widths(best)
