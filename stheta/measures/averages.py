"""Stationary averages: extrapolation in the step, and a test for tails too heavy for limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stheta.measures.estimate import Estimate

HEAVY_BELOW = 2.3  # the variance is infinite from a tail index of 2 down


class Extrapolated(NamedTuple):
    value: float
    low: float
    high: float
    bias: float


def _at_zero(steps: Sequence[float], means: Estimate) -> Estimate:
    """The polynomial in h through the means, at h = 0."""
    weights = [math.prod(k / (k - h) for k in steps if k != h) for h in steps]
    return means.map(lambda values: values @ weights)


def extrapolate(steps: Sequence[float], means: Estimate) -> Extrapolated:
    """Richardson extrapolation through the three finest steps, or two; steps run coarse to fine.

    The weak error is a power series in h. The last correction stands for the bias that remains,
    and joins the sampling margin in quadrature.
    """
    count = min(3, len(steps))
    best, simpler = (_at_zero(steps[-k:], means[-k:]) for k in (count, count - 1))
    bias = abs(best.value - simpler.value)
    margin = math.hypot(best.margin(), bias)
    return Extrapolated(best.value, best.value - margin, best.value + margin, bias)


@np.errstate(all="ignore")
def tail_index(sample: np.ndarray) -> float:
    """Hill's estimate of a in P(|deviation| > x) ~ x^-a, from the √N largest; NaN with too few."""
    sample = sample[~np.isnan(sample)]
    if len(sample) < 100:
        return math.nan
    largest = np.sort(np.abs(sample - np.median(sample)))[-math.isqrt(len(sample)) - 1 :]
    return float(1 / np.log(largest[1:] / largest[0]).mean()) if largest[0] > 0 else math.nan
