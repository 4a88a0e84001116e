"""Exact transport between subsamples, repeated on separate paths for limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stheta.measures.estimate import Estimate, alive
from stheta.measures.transport import wasserstein

REPEATS = 5


class Design(NamedTuple):
    """Repeat r compares paths block 2r of one sample with block 2r + 1 of the other.

    The blocks share no path, so two samples of one law give the floor of sampling noise.
    """

    size: int

    @classmethod
    def within(cls, paths: int, largest: int) -> "Design":
        return cls(min(largest, paths // (2 * REPEATS)))

    @property
    def paths(self) -> int:
        return 2 * REPEATS * self.size

    def distances(self, a: np.ndarray, b: np.ndarray, powers: Sequence[float]) -> Estimate:
        """W_p for each p, between (path, component) samples; NaN if a block has no path."""
        blocks = np.arange(self.paths).reshape(REPEATS, 2, self.size)
        values = np.full((REPEATS, len(powers)), np.nan)
        for repeat, (own, other) in enumerate(blocks):
            x, y = alive(a[own]), alive(b[other])
            if not (len(x) and len(y) and max(np.abs(x).max(), np.abs(y).max()) < 1e300):
                return Estimate.of_repeats(values * np.nan)
            values[repeat] = [wasserstein(x, y, p) for p in powers]
        return Estimate.of_repeats(values)


def stands_out(distance: Estimate, floor: Estimate) -> np.ndarray:
    """Where a distance is clearly more than sampling noise."""
    return (distance.value > 2 * floor.value) & ((distance - floor).limits()[1] > 0)
