"""A scheme's stationary law between walls or on a circle, without sampling.

A step that leaves the domain lands on an image of a node: its mirror, or the node a turn away. The
kernel is then smooth up to the ends, but not across them, so the nodes are Gauss's, in panels.
"""

import numpy as np

from stheta.errors import LawError
from stheta.laws.numerical import REACH, SchemeLaw
from stheta.model.domain import Rule

_PANEL = 8
_MAX_IMAGES = 20


class FoldedLaw(SchemeLaw):
    def _stretch(self) -> tuple[float, float]:
        """Nothing leaks through a wall."""
        low, high = super()._stretch()
        _, lower_wall, upper_wall = self.method.sde.domain.bounds[0]
        return max(low, lower_wall), min(high, upper_wall)

    def _is_closed(self, ends: np.ndarray) -> np.ndarray:
        return ends == self.method.sde.domain.bounds[0][1:]

    def _heavy_node(self, x: np.ndarray, weight: np.ndarray) -> int:
        """The median of a law that sits on the cut of a circle is where it has no mass."""
        return int(np.nanargmax(self.exact.density(x) * weight))

    def _first_ends(self, level: int) -> np.ndarray:
        """Out to the walls that the law comes near; and a circle is taken whole."""
        ends, (rule, *walls) = super()._first_ends(level), self.method.sde.domain.bounds[0]
        is_near = np.abs(ends - walls) < (np.inf if rule == Rule.PERIODIC else self.scale)
        return np.where(is_near, walls, ends)

    def _rule(self, length: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        # Panels are sparse in their middle, which matters only where the kernel is narrow.
        panels = (count // 2 if length < 100 else count * 2) // _PANEL
        nodes, weights = np.polynomial.legendre.leggauss(_PANEL)
        half = length / panels / 2
        return (half * (2 * np.arange(panels)[:, None] + 1 + nodes)).ravel(), np.tile(
            half * weights, panels
        )

    def _images(self, x: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = self._gaussian(x)
        reach = np.array([(mean - REACH * spread).min(), (mean + REACH * spread).max()])
        is_periodic = self.method.sde.domain.bounds[0].rule == Rule.PERIODIC
        closed, (low, high) = self._is_closed(ends), ends
        images, nodes = x, np.arange(len(x))
        for k in range(1, _MAX_IMAGES if closed.all() else 2):
            if not (closed & (self._implicit(images[[0, -1]]) * [-1, 1] < reach * [-1, 1])).any():
                break
            order = slice(None, None, 1 if is_periodic or k % 2 == 0 else -1)
            copy = x if order.step == 1 else (low + high - x)[order]
            own = np.arange(len(x))[order]
            for side, shift in enumerate((-k, k)):
                if closed[side]:
                    pairs = ((images, copy + shift * (high - low)), (nodes, own))
                    images, nodes = (np.concatenate(pair[:: 2 * side - 1]) for pair in pairs)
        else:
            if closed.all():
                raise LawError("one step crosses the domain many times at this h")
        targets = self._implicit(images)
        used = slice(
            *np.searchsorted(np.maximum.accumulate(np.nan_to_num(targets, nan=-np.inf)), reach)
        )
        if not (np.diff(targets[used]) > 0).all():
            raise LawError(
                "beyond the boundary, the implicit equation has no single root at this h"
            )
        kept = slice(
            min(used.start, int(np.searchsorted(images, x[0]))),
            max(used.stop, int(np.searchsorted(images, x[-1])) + 1),
        )
        return images[kept], nodes[kept]
