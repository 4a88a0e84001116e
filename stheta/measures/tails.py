"""Tests for samples whose mean has no trustworthy confidence interval."""

import math

import numpy as np

HEAVY_BELOW = 2.1  # the variance is infinite from a tail index of 2 down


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
