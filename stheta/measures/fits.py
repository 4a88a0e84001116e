"""Slopes on logarithmic scales, with limits that follow whole paths across all the points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stheta.measures.estimate import Estimate

MIN_POINTS = 3


class Slope(NamedTuple):
    value: float
    low: float
    high: float


NO_SLOPE = Slope(np.nan, np.nan, np.nan)


def _weights(x: np.ndarray) -> np.ndarray:
    """Least-squares slope = weights · y."""
    centred = x - x.mean()
    return centred / (centred @ centred)


def log_slope(x: Sequence[float] | np.ndarray, values: Estimate) -> Slope:
    """The slope of log(values) against x."""
    return Slope(*map(float, values.map(lambda v: np.log(v) @ _weights(np.array(x))).limits()))


def exact_log_slope(x: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Slope:
    """The same for values with error bounds instead of sampling error, in the worst case."""
    slope, margin = np.log(values) @ _weights(x), errors / values @ np.abs(_weights(x))
    return Slope(slope, slope - margin, slope + margin)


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


def decay_rate(times: np.ndarray, values: Estimate, resolved: np.ndarray) -> dict[str, float]:
    """The exponential rate of decay, over the later half of the times that stand above the floor.

    Early times are left out because a superlinear drift pulls far starts in much faster than it
    contracts in the long run.
    """
    run = leading_run(resolved)
    fitted = run[-max(MIN_POINTS, len(run) // 2) :]
    if len(fitted) < MIN_POINTS:
        return dict.fromkeys(("rate", "low", "high", "fit_from", "fit_to"), np.nan)
    slope = log_slope(times[fitted], values[fitted])
    return {
        "rate": -slope.value,
        "low": -slope.high,
        "high": -slope.low,
        "fit_from": times[fitted[0]],
        "fit_to": times[fitted[-1]],
    }
