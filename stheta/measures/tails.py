"""Tests for samples whose mean has no trustworthy confidence interval."""

import math

import numpy as np

SAMPLE = 2**18  # values from the later half of a run
HEAVY_BELOW = 2.1  # the variance is infinite from a tail index of 2 down
FEW = 10  # samples, from fewer of which limits say nothing of an event


def is_nearly_constant(sample: np.ndarray) -> bool:
    sample = sample[~np.isnan(sample)]
    return len(sample) > FEW and bool((sample != np.median(sample)).sum() < FEW)


@np.errstate(all="ignore")
def carriers(sample: np.ndarray) -> float:
    """How many values carry the variance; for an indicator, the number of hits."""
    deviations = np.abs(sample[~np.isnan(sample)] - np.nanmedian(sample))
    squares = (deviations / deviations.max(initial=0)) ** 2
    return float(np.nan_to_num(squares.sum() ** 2 / (squares**2).sum()))


def tail_index(sample: np.ndarray) -> float:
    """Of the distance from the median; NaN with too few values."""
    sample = sample[~np.isnan(sample)]
    return hill(np.abs(sample - np.median(sample))) if len(sample) >= 100 else math.nan


@np.errstate(all="ignore")
def hill(sample: np.ndarray) -> float:
    """Hill's estimate of a in P(X > x) ~ x^-a, from the √N largest."""
    largest = np.sort(sample)[-math.isqrt(len(sample)) - 1 :]
    return float(1 / np.log(largest[1:] / largest[0]).mean()) if largest[0] > 0 else math.nan
