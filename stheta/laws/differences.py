"""This module integrates a function against the difference of two laws on a grid."""

from collections.abc import Sequence

import numpy as np

_ROUNDING = 1e-9  # of the function's mean size; no law on a grid is known better


def mean_difference(
    values: np.ndarray, mass: np.ndarray, difference: np.ndarray, others: Sequence[float]
) -> tuple[float, float]:
    """Return the sum of a function's values times a difference of masses, and its estimated error.

    All three arrays have the grid's shape, and `mass` is that of either law. `others` has the same
    sum from coarser solutions, and the gaps from those enter the error. So does the effect of any
    jump of the function, which may lie anywhere between two nodes.
    """
    total = float((values * difference).sum())
    error = sum(abs(total - other) for other in others) + _ROUNDING * np.abs(values * mass).sum()
    for axis in range(values.ndim):
        # A jump of size J gives fourth differences whose sizes sum to 8 J. A smooth function has
        # almost none.
        roughness = np.abs(np.diff(values, 4, axis=axis)) / 8
        error += (roughness * np.abs(np.delete(difference, [0, 1, -2, -1], axis=axis))).sum() / 2
    return total, float(error)
