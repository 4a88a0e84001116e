"""Exact transport between subsamples, repeated on separate paths for limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stheta.measures.estimate import Estimate, alive
from stheta.measures.transport import on_domain
from stheta.model.domain import Domain
from stheta.model.sde import SDE

REPEATS = 5


class Design(NamedTuple):
    """Repeat r compares paths block 2r of one sample with block 2r + 1 of the other.

    The blocks share no path, so two samples of one law give the floor of sampling noise.
    """

    size: int
    domain: Domain

    @classmethod
    def within(cls, paths: int, sde: SDE, on_line: int, otherwise: int) -> "Design":
        """The largest sizes: transport on the line is far cheaper than elsewhere."""
        largest = on_line if sde.n == 1 and not sde.domain.periods else otherwise
        return cls(min(largest, paths // (2 * REPEATS)), sde.domain)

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
            values[repeat] = [on_domain(x, y, p, self.domain) for p in powers]
        return Estimate.of_repeats(values)


def stands_out(distance: Estimate, floor: Estimate) -> np.ndarray:
    """Where a distance is clearly more than sampling noise."""
    return (distance.value > 2 * floor.value) & ((distance - floor).interval()[1] > 0)


def saturation(x: np.ndarray, y: np.ndarray) -> float:
    """The error x - y against the spread of y, in the worst direction; 1 if they are unrelated.

    One wide, slow direction must not hide a fast one that the step does not resolve.
    """
    if len(x) < 2 or not np.abs([x, y]).max() < 1e100:
        return np.nan
    _, widths, axes = np.linalg.svd(y - y.mean(axis=0), full_matrices=False)
    if not (spread_out := widths > 1e-9 * np.abs(y).max() * np.sqrt(len(y))).any():
        return np.nan
    return float(np.linalg.norm((x - y) @ axes[spread_out].T / widths[spread_out], 2) / np.sqrt(2))
