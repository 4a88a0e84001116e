"""This module divides the work between the coupled step sizes and the coarsest one alone.

On shared noise, the correction from the coarsest step to h = 0 has a small variance. So most of the
averaging can be done at that step alone, which is the cheapest. This is the idea of multilevel
Monte Carlo (Giles, 2008), with the regression weight and the sample sizes of Peherstorfer, Willcox
and Gunzburger (2016). Where the levels lose their coupling, as under chaos, none is done there.
"""

import math
from typing import NamedTuple

import numpy as np

from stheta.means import checks, estimator
from stheta.means.control_variates import controlled_limit
from stheta.means.estimator import Mean
from stheta.means.summary import WindowMeans
from stheta.measures.estimate import FALSE_ALARM_RATE, Estimate

# The coarsest level runs at most this many times as long as the finer ones. They then see the rare
# excursions that matter to the mean, at a cost of a fifth of the work or less.
_MAX_LENGTH_RATIO = 32
_MIN_SAVING = 1.2  # a factor on the work; a smaller one may be noise in the measured correlation


class Lengths(NamedTuple):
    """These are times of averaging, as multiples of that which the coupled levels have had."""

    coupled: float
    coarsest: float  # at the coarsest step, with or without the finer ones


def cheapest_lengths(coupled: Mean, bias: float, allowed: float, coarse_share: float) -> Lengths:
    """Return the times of averaging that give a squared error of `allowed` with the least work.

    `coupled` is the mean from the coupled levels, whose error apart from `bias` is taken to fall
    like the root of the time. The coarsest step takes `coarse_share` of their work.
    """
    total = coupled.half_width**2 - bias**2
    all_coupled = Lengths(total / allowed, total / allowed)
    left_out = (coupled.limit.estimate.replicates[1:], coupled.by_step.replicates[1:, 0])
    shared = coupled.monte_carlo_half_width**2 * np.corrcoef(*left_out)[0, 1] ** 2
    own = max(total - shared, 0)  # this part only the coupled levels can reduce
    if not shared > 0:
        return all_coupled
    best_ratio = math.sqrt(shared / coarse_share * (1 - coarse_share) / own) if own else math.inf
    ratio = min(max(best_ratio, 1), _MAX_LENGTH_RATIO)
    length = (own + shared / ratio) / allowed
    if length < 1:  # the coupled levels have run for long enough
        return Lengths(1, shared / (allowed - own))
    work = length * (1 - coarse_share + ratio * coarse_share)
    return Lengths(length, length * ratio) if _MIN_SAVING * work < total / allowed else all_coupled


def pooled_with_coarsest(coupled: Mean, series: WindowMeans) -> Mean | None:
    """Return the mean, narrowed by the same integrand's later series at the coarsest step alone.

    The difference between the two averages at that step has mean 0, so it is a control variate for
    each level. The result is None if the series is not the stationary one that the coupled levels
    promised: it has a trend, another mean, undefined values or rarer events.
    """
    control = coupled.control
    floor = control.resolution if control else 0.0
    alone = series.mean_from(0).widened(control.widening if control else 1)
    difference = alone - coupled.by_step[0]
    trend = estimator.transient_of_series(series.means, series.times, floor)
    if (
        not abs(difference.value) < difference.half_width(1 - FALSE_ALARM_RATE)
        or trend.last_visible > -math.inf
        or (not control and checks.check_tails(alone, coupled.tail_index, coupled.request.exact))
    ):
        return None

    deviations = difference.replicates[1:] - difference.replicates[1:].mean()
    levels = coupled.by_step.replicates
    slopes = deviations @ (levels[1:] - levels[0]) / (deviations @ deviations)
    by_step = Estimate(levels - np.outer(difference.replicates, slopes))
    precision_gain = coupled.by_step[-1].standard_error / by_step[-1].standard_error
    pooled = coupled._replace(by_step=by_step, ess=coupled.ess * precision_gain**2)
    if control:
        return pooled._replace(limit=controlled_limit(coupled, control, by_step))
    limit = estimator.limit_at_zero_step(coupled.request, coupled.levels, by_step)
    return estimator.with_extrapolation_diagnostics(pooled._replace(limit=limit))
