"""Finds a quadratic that the equation conserves and the paths do not, as |m|² of a spin.

The steps keep a linear one exactly. A quadratic one wanders like √(h t), which is no series in h,
and can leave the means and variances of the states almost right.
"""

from collections.abc import Sequence

import numpy as np

from stheta.measures.estimate import alive
from stheta.model.numeric import evaluate
from stheta.model.sde import SDE
from stheta.model.stable import stable

REMEDY = (
    "use coordinates on its level set, or add a drift that leads back there and is 0 on it, as "
    "(1 - |x|^2) x for the unit sphere"
)
_MOST_STATES = 12  # they have 90 terms
_POINTS = 256
_VISIBLE = 0.01  # between quartiles: about 1% of a sphere's radius
_NULL = 1e-10


@np.errstate(all="ignore")
def leaking_states(sde: SDE, states: Sequence[int], sample: np.ndarray) -> list[int]:
    """The states in such a quadratic, if there is one. `sample` is (path, component)."""
    points = alive(sample)[:_POINTS]
    if not 1 < len(states) <= _MOST_STATES or len(points) < 16:
        return []
    low, centre, high = np.quantile(points, [0.25, 0.5, 0.75], axis=0)  # outliers would hide terms
    if not (moving := [i for i in states if high[i] - low[i] > 1e-9 * abs(centre[i])]):
        return []
    width, noises = (high - low)[moving], sorted({j for i in moving for j in sde.noises_of[i]})
    formulas = [stable(f) for i in moving for f in (sde.b[i], *(sde.g[i][j] for j in noises))]
    values = evaluate(formulas, sde.symbols, points).reshape(len(points), len(moving), -1)
    u, values = (points - centre)[:, moving] / width, values / width[:, None]
    drift, noise = values[..., 0], values[..., 1:]
    # The terms are the products of two of (1, u), without the constant.
    u, drift, noise = (np.insert(a, 0, k, axis=1) for a, k in ((u, 1), (drift, 0), (noise, 0)))
    i, j = (each[1:] for each in np.triu_indices(len(moving) + 1))
    shaken = u[:, i, None] * noise[:, j] + u[:, j, None] * noise[:, i]
    moved = u[:, i] * drift[:, j] + u[:, j] * drift[:, i] + (noise[:, i] * noise[:, j]).sum(axis=2)
    rows = np.vstack([moved, *np.moveaxis(shaken, 2, 0)])
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < 2 * len(i):
        return []
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    conserved = directions[sizes < _NULL * sizes[0]]
    spreads = np.ptp(np.quantile((u[:, i] * u[:, j]) @ conserved.T, [0.25, 0.75], axis=0), axis=0)
    if not (spreads > _VISIBLE).any():
        return []
    is_used = np.abs(conserved[spreads.argmax()]) > 1e-6
    return [moving[k - 1] for k in np.union1d(i[is_used], j[is_used]) if k]
