"""Tests for samples whose mean has no trustworthy confidence interval."""

import math

import numpy as np

SAMPLE = 2**18  # values from the later half of a run
HEAVY_BELOW = 2.1  # the variance is infinite from a tail index of 2 down


def is_nearly_constant(sample: np.ndarray) -> bool:
    """Limits say nothing of an event that fewer than ten samples have seen."""
    sample = sample[~np.isnan(sample)]
    return len(sample) > 10 and bool((sample != np.median(sample)).sum() < 10)


def tail_index(sample: np.ndarray) -> float:
    """Of the distance from the median; NaN with too few values."""
    sample = sample[~np.isnan(sample)]
    return hill(np.abs(sample - np.median(sample))) if len(sample) >= 100 else math.nan


@np.errstate(all="ignore")
def hill(sample: np.ndarray) -> float:
    """Hill's estimate of a in P(X > x) ~ x^-a, from the √N largest."""
    largest = np.sort(sample)[-math.isqrt(len(sample)) - 1 :]
    return float(1 / np.log(largest[1:] / largest[0]).mean()) if largest[0] > 0 else math.nan
