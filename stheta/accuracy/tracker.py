"""A tracker follows one observable's mean, and decides what more it needs from the chains."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from stheta.accuracy.allocation import cheapest_lengths, pooled_with_coarsest
from stheta.accuracy.chains import MAX_WINDOWS, Chains
from stheta.accuracy.control_trials import ControlTrials
from stheta.diagnostics.catalogue import Severity, has_severity
from stheta.diagnostics.records import Code, has_code
from stheta.means.equilibrium import Equilibrium
from stheta.means.estimator import Level, Mean, Request, estimate
from stheta.means.observable import Observable
from stheta.measures.estimate import ROUNDING, Estimate

# A study must make do with its horizon, but the chains can go on, so they meet stricter limits.
_MAX_RHAT = 1.1  # the classical limit, which a stationary path meets after 20 relaxation times
MIN_RELAXATION_TIMES = 20
# These are fractions of the tolerance. A bias above the first would cost more in samples than
# halving the step does, and the step is then cut until the bias should be under the second.
_MAX_BIAS_FRACTION = 0.75
_TARGET_BIAS_FRACTION = 0.4
_NEGLIGIBLE_FRACTION = 0.03  # a rare event is sought until it could add no more than this
# Doubling the steps about doubles the noise in the differences between the levels. That costs more
# than it saves, unless this noise is a small share of the mean's own.
_MAX_DECOUPLING = 0.15
MAX_GROWTH = 4  # of the history between two estimates, so that a bias is seen before long work
_SAFETY_FACTOR = 1.05  # on the work that should suffice, so that one more estimate usually ends it
_MAX_UNCONFINED_ESTIMATES = 8  # with a doubling of the history between each and the next
_MIN_STATES_FOR_TAIL = 2**19  # independent ones, before a tail that looks heavy is believed
_MIN_TAIL_INDEX_FOR_MEAN = 1.25  # a tail index of 1, plus a few standard errors of its estimate
_MIN_COARSEST_WINDOWS = MAX_WINDOWS // 16  # enough to see a trend
_CODES_NEEDING_FINER_STEP = (
    Code.COARSE_STEPS,
    Code.LOW_ORDER,
    Code.LAW_NOT_CONVERGED,
    Code.OVERSHOOT,
)


class Requirement(NamedTuple):
    """A requirement says what further simulation a mean needs. The default is none."""

    coupled_work: float = 0  # the operations to spend on all levels together
    coarsest_work: float = 0  # and on the coarsest level alone
    step_halvings: int = 0

    @property
    def work(self) -> float:
        """Return the operations in all, if the step stays as it is."""
        return self.coupled_work + self.coarsest_work


_NO_MORE_WORK = Requirement()


class MeanTracker:
    """This follows one observable's stationary mean, which the chains average until it is finished.

    Attributes
    ----------
    latest
        The estimate from the present chains. It exists after the first update.
    best_estimate
        The estimate to report if the run ends here, and None before the first.
    """

    latest: Mean
    _coupled: Mean  # the latest estimate, without the paths of the coarsest level alone

    def __init__(self, observable: Observable, tolerance: float) -> None:
        """Begin to follow the observable's mean, for a half-width of at most `tolerance`."""
        self.observable = observable
        self.tolerance = tolerance
        self.best_estimate: Mean | None = None
        self.is_finished = False
        self.control = ControlTrials(observable.name)
        self._trusts_coarsest = True
        self._unconfined_estimates = 0

    def update_from_coupled(
        self, chains: Chains, request: Request, evidence: Sequence[Equilibrium]
    ) -> None:
        """Estimate the mean from the coupled levels, given the evidence on their stationarity."""
        time_series = chains.time_series(self.observable.name)
        plain = estimate(request, list(map(Level, evidence, time_series)))
        self._coupled = self.control.applied(plain, chains)

    def update(self, coarsest: Chains | None) -> None:
        """Add any paths of the coarsest level alone to the estimate, and keep the best one."""
        self.latest = self._coupled
        if coarsest and self._pools_with(coarsest):
            [series] = coarsest.time_series(self._key)
            pooled = pooled_with_coarsest(self._coupled, series)
            self._trusts_coarsest = pooled is not None
            self.latest = pooled or self._coupled
        if self.best_estimate is None or _supersedes(self.latest, self.best_estimate):
            self.best_estimate = self.latest

    def plan_or_finish(self, chains: Chains, coarsest: Chains | None) -> Requirement:
        """Return the further simulation that the latest estimate needs, and finish if none.

        The run grows while the paths are not stationary. It ends if there is no stationary mean.
        """
        mean = self.latest
        if has_code(mean.diagnostics, Code.UNSTABLE_METHOD):
            return Requirement(chains.work_in_history, step_halvings=1)
        if has_code(mean.diagnostics, Code.UNCONFINED):  # a slow state can look so for a while
            self._unconfined_estimates += 1
            if self._unconfined_estimates < _MAX_UNCONFINED_ESTIMATES:
                return Requirement(chains.work_in_history)
        elif has_severity(mean.diagnostics, Severity.NOT_STATIONARY):
            growth = min(max(_growth_for_relaxation(mean), 2), MAX_GROWTH)
            return Requirement((growth - 1) * chains.work_in_history)
        requirement = _NO_MORE_WORK
        if not has_severity(mean.diagnostics, Severity.NO_MEAN):
            requirement = self._requirement_for_tolerance(chains, coarsest)
        if requirement == _NO_MORE_WORK:
            self.best_estimate = mean
            self.is_finished = True
        return requirement

    @property
    def allows_longer_steps(self) -> bool:
        """Return whether the measured bias and coupling would still do with all steps doubled."""
        mean = self.latest
        order = _order_of_bias(mean)
        decoupling = (mean.by_step[-1] - mean.by_step[0]).standard_error
        return bool(
            all(each.code in (Code.NOT_MIXED, Code.SHORT_HORIZON) for each in mean.diagnostics)
            and mean.limit.bias * 2**order < _TARGET_BIAS_FRACTION * self.tolerance
            and decoupling < _MAX_DECOUPLING * self._coupled.by_step[-1].standard_error
        )

    @property
    def _key(self) -> Hashable:
        """Return the key of the integrand that the coupled estimate rests on."""
        return self.control.key if self._coupled.control else self.observable.name

    def _pools_with(self, coarsest: Chains) -> bool:
        """Return whether the paths of the coarsest level alone can add to the coupled estimate."""
        has_enough = coarsest.count_windows(self._key) >= _MIN_COARSEST_WINDOWS
        return self._trusts_coarsest and has_enough and not self._coupled.diagnostics

    def _requirement_for_tolerance(self, chains: Chains, coarsest: Chains | None) -> Requirement:
        """Return the longer run or smaller step that a stationary estimate needs for the tolerance.

        If much work lies ahead, this may also fit a control variate, and then asks only for a run
        long enough to try it.
        """
        mean = self.latest
        history = chains.work_in_history
        rounding_error = mean.control.resolution if mean.control else ROUNDING * abs(mean.value)
        tolerance = max(self.tolerance, 3 * rounding_error)  # no run gets under rounding errors
        if has_code(mean.diagnostics, *_CODES_NEEDING_FINER_STEP):
            return Requirement(history, step_halvings=1)
        has_tail_warning = has_code(mean.diagnostics, Code.HEAVY_TAILS, Code.RARE_EVENT)
        if has_tail_warning and _is_tail_undersampled(mean, tolerance):
            return Requirement((MAX_GROWTH - 1) * history)
        if is_too_heavy_tailed_for_mean(mean):
            return _NO_MORE_WORK

        required = self._predicted_requirement(chains, coarsest, tolerance)
        if not mean.diagnostics and required.work:
            work_ahead = required.work * 2**required.step_halvings
            if gain := self.control.untested_gain(self._coupled, chains, work_ahead):
                return self._requirement_for_trial(chains, gain, tolerance)
        if required.step_halvings:
            return required
        growth = _growth_for_relaxation(mean)
        if growth > 1 or mean.rhat > _MAX_RHAT:
            least_work = (max(1.2 * growth, 1.5) - 1) * history
            return required._replace(coupled_work=max(required.coupled_work, least_work))
        return required

    def _requirement_for_trial(self, chains: Chains, gain: float, tolerance: float) -> Requirement:
        """Return a run that tries a control variate, and may suffice if it has this gain."""
        needed = self._averaged_work(chains) * (self._coupled.half_width / gain / tolerance) ** 2
        history = chains.work_in_history
        return Requirement(min(max(2 * needed, history), (MAX_GROWTH - 1) * history))

    def _averaged_work(self, chains: Chains) -> float:
        """Return the operations spent on the coupled windows that the estimate averages."""
        return (len(chains.windows) - self._coupled.first_window) * chains.work_per_window

    def _predicted_requirement(
        self, chains: Chains, coarsest: Chains | None, tolerance: float
    ) -> Requirement:
        """Return the work and the halvings of the step that should meet the tolerance.

        The squared half-width is the squared discretisation bias, which falls like a power of h,
        plus a rest that is taken to fall like 1 / work.
        """
        mean = self.latest
        if not mean.half_width > tolerance:
            return _NO_MORE_WORK
        bias = _significant_bias(mean)
        max_bias = _MAX_BIAS_FRACTION * tolerance
        step_halvings = 0
        if bias > max_bias:
            excess = bias / (_TARGET_BIAS_FRACTION * tolerance)
            step_halvings = math.ceil(math.log2(excess) / _order_of_bias(mean))
        allowed = (tolerance**2 - min(bias, max_bias) ** 2) / _SAFETY_FACTOR

        averaged_work = self._averaged_work(chains)
        growth = (mean.half_width**2 - bias**2) / allowed
        if mean.diagnostics or not self._trusts_coarsest:
            return Requirement(max(growth - 1, 0.05) * averaged_work, step_halvings=step_halvings)
        coarse_share = 1 / chains.discretisation.steps_per_coarse_step
        coupled_bias = min(bias, self._coupled.limit.bias)
        lengths = cheapest_lengths(self._coupled, coupled_bias, allowed, coarse_share)
        coupled_work = max(lengths.coupled - 1, 0) * averaged_work
        coarsest_work = (lengths.coarsest - max(lengths.coupled, 1)) * averaged_work * coarse_share
        done_alone = coarsest.count_windows(self._key) * coarsest.work_per_window if coarsest else 0
        coarsest_work = max(coarsest_work - done_alone, 0)
        # The variances of the short coupled run are noisy, and can promise what was not delivered.
        shortfall = max(growth - 1, 0.05) * (averaged_work + done_alone)
        if mean is not self._coupled and growth < 2:
            share = averaged_work / (averaged_work + done_alone)
            return Requirement(share * shortfall, (1 - share) * shortfall, step_halvings)
        if not coupled_work + coarsest_work:
            return Requirement(shortfall, step_halvings=step_halvings)
        return Requirement(coupled_work, coarsest_work, step_halvings)


def is_too_heavy_tailed_for_mean(mean: Mean) -> bool:
    """Return whether the observable's tail index is so low that its mean may not exist."""
    is_heavy_tailed = has_code(mean.diagnostics, Code.HEAVY_TAILS)
    return is_heavy_tailed and mean.tail_index < _MIN_TAIL_INDEX_FOR_MEAN


def _growth_for_relaxation(mean: Mean) -> float:
    """Return the factor by which the history is short of enough relaxation times."""
    horizon = mean.levels[-1].equilibrium.states.horizon
    return MIN_RELAXATION_TIMES * mean.transient.relaxation_time / horizon


def _supersedes(new: Mean, old: Mean) -> bool:
    """Return whether a new estimate of a mean should be reported in place of the old one.

    Usually it should. But averaging begins again when the step size changes, so an old estimate
    with no diagnostic is kept until the new one is narrower, contradicts it, or finds a missed
    well.
    """
    if old.diagnostics or old.steps == new.steps or has_code(new.diagnostics, Code.MISSED_WELL):
        return True
    if abs(new.value - old.value) > 2 * (new.half_width + old.half_width):
        return True
    return not new.diagnostics and new.half_width < old.half_width


def _is_tail_undersampled(mean: Mean, tolerance: float) -> bool:
    """Return whether a longer run might clear a mean's warning of a rare event or a heavy tail.

    A rare event is sought while unseen occurrences could matter beside the tolerance. A tail that
    looks heavy is sampled until there are enough independent states to believe that.
    """
    if has_code(mean.diagnostics, Code.RARE_EVENT) and mean.unseen_bias:
        return mean.unseen_bias > _NEGLIGIBLE_FRACTION * tolerance
    return mean.independent_states < _MIN_STATES_FOR_TAIL


def _last_correction(mean: Mean) -> Estimate:
    """Return the difference between extrapolations that usually stands for a mean's bias."""
    request = mean.request
    limit = request.extrapolated(mean.steps, mean.by_step)
    if not request.is_second_order:
        return limit - request.extrapolated(mean.steps[1:], mean.by_step[1:])
    if len(mean.steps) == 2:
        return limit - mean.by_step[-1]
    return (limit - request.extrapolated(mean.steps[:-1], mean.by_step[:-1])).map(lambda m: m / 3)


def _significant_bias(mean: Mean) -> float:
    """Return a mean's discretisation bias, less three standard errors of noise."""
    return max(0.0, mean.limit.bias - 3 * _last_correction(mean).standard_error)


def _order_of_bias(mean: Mean) -> int:
    """Return the power of h by which the allowance for a mean's bias should fall as h does.

    The last correction is of order 2 after a first-order term is removed, and of order 3 after a
    second-order one. An allowance that is clearly larger is of order 1 at best.
    """
    if not mean.limit.bias < 1.5 * abs(_last_correction(mean).value):
        return 1
    return 3 if mean.request.is_second_order else 2
