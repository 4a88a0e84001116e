"""Slopes on logarithmic scales, with intervals that follow whole paths across all the points."""

from typing import NamedTuple

import numpy as np

from stheta.measures.estimate import Estimate

MIN_POINTS = 3


class Rate(NamedTuple):
    """The slope of log W_p against log h; by default, that none was fitted."""

    slope: float = np.nan
    low: float = np.nan
    high: float = np.nan
    h_min: float = np.nan
    h_max: float = np.nan
    steps_used: int = 0
    reference_bias: float = np.nan


RATE_COLUMNS = " ".join(Rate._fields)


def _weights(x: np.ndarray) -> np.ndarray:
    """Least-squares slope = weights · y."""
    centred = x - x.mean()
    return centred / (centred @ centred)


def log_slope(x: np.ndarray, values: Estimate) -> list[float]:
    """The slope of log(values) against x, and its confidence interval."""
    return list(map(float, values.map(lambda v: np.log(v) @ _weights(x)).interval()))


def sampled_rate(steps: np.ndarray, values: Estimate, reference_step: float) -> Rate:
    slope, low, high = log_slope(np.log(steps), values)
    bias = reference_bias(steps, slope, reference_step)
    return Rate(slope, low - bias, high, steps[-1], steps[0], len(steps), bias)


def exact_rate(steps: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Rate:
    """For values with error bounds instead of sampling error, in the worst case."""
    weights = _weights(np.log(steps))
    slope, margin = np.log(values) @ weights, errors / values @ np.abs(weights)
    return Rate(slope, slope - margin, slope + margin, steps[-1], steps[0], len(steps), 0.0)


def reference_bias(steps: np.ndarray, slope: float, reference_step: float) -> float:
    """How much a reference that is not exact can add to a slope in h.

    A cell's error against the reference vanishes at the reference's step, not at 0, so it goes like
    (h - h_ref)^rate, which is steeper than h^rate.
    """
    stretch = _weights(np.log(steps)) @ np.log(steps - reference_step)
    return abs(slope) * (1 - 1 / stretch)


def leading_run(flags: np.ndarray) -> np.ndarray:
    """The indices of the first unbroken run of true flags."""
    indices = np.flatnonzero(flags)
    return indices[indices - np.arange(len(indices)) == indices[0]] if len(indices) else indices


def decay_rate(times: np.ndarray, values: Estimate, resolved: np.ndarray) -> list[float]:
    """The exponential rate of decay, its interval, and the first and last time fitted.

    Those are the later half of the times that stand above the floor.
    Early times are left out because a superlinear drift pulls far starts in much faster than it
    contracts in the long run.
    """
    run = leading_run(resolved)
    fitted = run[-max(MIN_POINTS, len(run) // 2) :]
    if len(fitted) < MIN_POINTS:
        return [np.nan] * 5
    slope, low, high = log_slope(times[fitted], values[fitted])
    return [-slope, -high, -low, times[fitted[0]], times[fitted[-1]]]
