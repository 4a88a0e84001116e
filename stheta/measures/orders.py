"""This module fits the order of convergence in h, with an interval for its limit as h tends to 0.

A slope over finite steps is not yet the order, since an error C h^p (1 + D h + ...) bends on
logarithmic axes. So a second fit allows for the term D h, and the interval covers both fits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stheta.measures.estimate import Estimate
from stheta.measures.fits import MIN_POINTS

_MAX_POINTS = 5  # coarser steps would add more curvature than precision
_LATER_TERMS = 0.5  # of the second fit's shift, as an allowance for the terms after D h
_MIXED_ORDERS_GAP = 0.025  # the slope moves so far if the next term makes up 5% of the error

# This takes weights on the logarithms of the errors, and returns their sum and its uncertainty.
WeightedLogSum = Callable[[np.ndarray], tuple[float, float]]


class Order(NamedTuple):
    """An order is the slope of log |error| against log h. The defaults mean no fit."""

    slope: float = np.nan
    low: float = np.nan  # the ends of the interval for its limit as h tends to 0
    high: float = np.nan
    h_min: float = np.nan  # the range of the fitted steps
    h_max: float = np.nan

    def widened_to_half_integers(self) -> "Order":
        """Return the order, with what follows for its interval if the coefficients are smooth.

        The error then has an expansion in powers of h^(1/2) (Kloeden and Platen, 1992, chapter 5).
        The interval is widened to the power that is nearest to the slope. If that is far, two terms
        matter at these steps, and it is widened to both.
        """
        if np.isnan(self.slope):
            return self
        nearest = round(2 * self.slope) / 2
        powers = [nearest]
        if max(self.low - nearest, nearest - self.high) > _MIXED_ORDERS_GAP:
            other = nearest + math.copysign(1 / 2, self.slope - nearest)
            powers += [other] if other > 0 else []  # an error that falls has no term of order 0
        return self._replace(low=min(self.low, *powers), high=max(self.high, *powers))


def sampled_order(
    steps: np.ndarray, errors: Estimate, allowances: np.ndarray, is_resolved: np.ndarray
) -> Order:
    """Return the order of Monte Carlo errors at falling steps, from those that are resolved.

    `allowances` bound what the reference's own error adds to each. That has one sign at all steps.
    """
    fitted = _fitted_indices(errors.value, is_resolved)

    def weighted_log_sum(weights: np.ndarray) -> tuple[float, float]:
        """Return the sum, and its 95% half-width plus the effect of the reference's error."""
        total = errors[fitted].map(lambda e: np.log(np.abs(e)) @ weights)
        shift = weights @ (allowances[fitted] / np.abs(errors.value[fitted]))
        return total.value, total.half_width() + abs(shift)

    return _fit(steps[fitted], weighted_log_sum)


def exact_order(
    steps: np.ndarray, errors: np.ndarray, bounds: np.ndarray, is_resolved: np.ndarray
) -> Order:
    """Return the order of errors that are known to within `bounds`, with no sampling."""
    fitted = _fitted_indices(errors, is_resolved)
    sizes = np.abs(errors[fitted])
    return _fit(
        steps[fitted],
        lambda weights: (np.log(sizes) @ weights, bounds[fitted] / sizes @ np.abs(weights)),
    )


def _fitted_indices(errors: np.ndarray, is_resolved: np.ndarray) -> np.ndarray:
    """Return the indices of the finest run of neighbouring resolved errors that have one sign."""
    run: list[int] = []
    for k in reversed(range(len(errors))):
        if is_resolved[k] and (not run or errors[k] * errors[run[0]] > 0):
            run.insert(0, k)
        elif len(run) >= MIN_POINTS:
            break
        else:
            run = [k] if is_resolved[k] else []
    return np.array(run[-_MAX_POINTS:], dtype=int)


def _fit(steps: np.ndarray, weighted_log_sum: WeightedLogSum) -> Order:
    """Return the least-squares slope at these falling steps, with its interval."""
    if len(steps) < MIN_POINTS:
        return Order()
    columns = np.transpose([np.log(steps / steps[0]), np.ones(len(steps)), steps / steps[0]])
    slope, half_width = weighted_log_sum(np.linalg.pinv(columns[:, :2])[0])
    limit, limit_half_width = weighted_log_sum(np.linalg.pinv(columns)[0])
    limit_half_width += _LATER_TERMS * abs(limit - slope)
    return Order(
        slope=float(slope),
        low=float(min(slope - half_width, limit - limit_half_width)),
        high=float(max(slope + half_width, limit + limit_half_width)),
        h_min=steps[-1],
        h_max=steps[0],
    )
