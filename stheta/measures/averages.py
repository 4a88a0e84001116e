"""Stationary averages: extrapolation in the step, and a test for tails too heavy for limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stheta.measures.estimate import Estimate

HEAVY_BELOW = 2.1  # the variance is infinite from a tail index of 2 down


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


def too_coarse(steps: Sequence[float], means: Estimate) -> bool:
    """Whether the means show that the steps are outside the range where the series holds.

    For an error like ah / (1 + ah), the last correction stops covering the remaining bias just
    where the finer pair's slope is 1.6 times the coarser pair's.
    """
    slopes = means.map(lambda m: np.abs(np.diff(m[:, -3:]) / np.diff(steps[-3:])))
    correction, finest = slopes[-1].value * steps[-1], means[-1]
    if not correction > finest.margin():
        return False
    if len(steps) == 2:
        return bool(correction > 0.1 * abs(finest.value) + slopes[-1].margin() * steps[-1])
    return bool(slopes.map(lambda s: s[:, 1] - 1.6 * s[:, 0]).limits()[1] > 0)


def is_nearly_constant(sample: np.ndarray) -> bool:
    """Limits say nothing of an event that fewer than ten samples have seen."""
    sample = sample[~np.isnan(sample)]
    return len(sample) > 10 and bool((sample != np.median(sample)).sum() < 10)


@np.errstate(all="ignore")
def tail_index(sample: np.ndarray) -> float:
    """Hill's estimate of a in P(|deviation| > x) ~ x^-a, from the √N largest; NaN with too few."""
    sample = sample[~np.isnan(sample)]
    if len(sample) < 100:
        return math.nan
    largest = np.sort(np.abs(sample - np.median(sample)))[-math.isqrt(len(sample)) - 1 :]
    return float(1 / np.log(largest[1:] / largest[0]).mean()) if largest[0] > 0 else math.nan
