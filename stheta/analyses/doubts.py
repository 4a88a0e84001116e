"""The evidence that a run holds against its own stationary means. Each doubt names a remedy."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from stheta import notation
from stheta.ensemble.grid import Cell, described
from stheta.measures import extrapolation, tails
from stheta.measures.estimate import Estimate
from stheta.measures.extrapolation import Extrapolated
from stheta.measures.stationarity import UNSETTLED, Finding
from stheta.model.structure import View, unconfined
from stheta.study.settings import Study

# A relaxation rate a changes a variance this much from h to h/2 at ah = 2/3, where the series in h
# converges too slowly to trust.
_LARGE_CHANGE = 0.25
_SMALLER_STEPS = "add smaller steps"


class Exact(NamedTuple):
    value: float = np.nan
    error: float = np.nan


class Series(NamedTuple):
    """One observable in one ensemble."""

    cell: Cell
    means: Estimate  # (time,)
    undefined: np.ndarray  # for each time, the living paths on which the formula has no value
    failed: int
    tail_index: float
    is_nearly_constant: bool
    burn_in: int
    has_settled: bool

    def average(self, first: int) -> Estimate:
        # Whole paths are resampled, so the correlation between times is allowed for.
        usable = not self.undefined[first:].any()
        return self.means[first:].map(lambda m: m.mean(axis=-1) * (1 if usable else np.nan))


class LateLaw(NamedTuple):
    """The states that an observable depends on, in one cell."""

    moments: Estimate  # their means, then their variances, over the later half of the run
    finding: Finding
    detail: str


class Average(NamedTuple):
    name: str
    series: Sequence[Series]  # those that it rests on
    burn_in: int
    exact: Exact
    doubts: list[str]
    extrapolated: Extrapolated | None = None


def about_cells(
    series: Sequence[Series], laws: Sequence[LateLaw], first: int, view: View
) -> list[str]:
    doubts, cell = [], series[0].cell
    if any(each.undefined[first:].any() for each in series):
        doubts.append("the formula has no finite value on some paths: extend it to all states")
    if any(each.failed for each in series):
        doubts.append("failed paths are left out, which biases the mean: see failures.csv")
    if collapse := next((law.detail for law in laws if law.finding == Finding.COLLAPSING), ""):
        return [
            *doubts,
            f"the law collapses, as at extinction: {collapse}, so expect the value there",
        ]
    is_moving = not all(each.has_settled for each in series)
    remembers = any(law.finding in UNSETTLED for law in laws)
    unwrapped = (i for i, period in zip(*view, strict=True) if period is None)
    if remembers and (loose := sorted(set(unwrapped) & set(unconfined(cell.sde)))):
        name = cell.sde.state[loose[0]]
        doubts.append(f"nothing confines {name}: average a formula that is periodic in it")
    elif is_moving:
        doubts.append("still moving at the horizon: lengthen it")
    elif remembers:
        doubts.append("the law has not forgotten x0: lengthen the horizon")
    if len(series[0].undefined) == 2:
        doubts.append("only the horizon is saved, so stationarity is untested: save more times")
    if np.fmin.reduce([each.tail_index for each in series]) < tails.HEAVY_BELOW:
        doubts.append("the tails are too heavy for the interval to hold: average a tamer formula")
    if any(each.is_nearly_constant for each in series):
        doubts.append("nearly all paths give one value, which misses rare events: use more paths")
    return doubts


def about_steps(steps: Sequence[float], means: Estimate, limit: Extrapolated) -> Iterator[str]:
    if extrapolation.too_coarse(steps, means):
        yield "the steps are too coarse to extrapolate from: add smaller ones"
    elif limit.order < extrapolation.LOW_ORDER and limit.bias > limit.estimate.margin() / 2:
        yield f"the observed order in h is about {limit.order:.1f}, not 1: {_SMALLER_STEPS}"


def about_law(cell: Cell, view: View, coarse: LateLaw, fine: LateLaw) -> Iterator[str]:
    """A mean can look converged on a law that is not, as when damping shrinks an attractor."""
    owners = view.owners()
    (mean, variance), (fine_mean, fine_variance) = (
        np.split(law.moments.replicates, 2, axis=1) for law in (coarse, fine)
    )
    ratio = Estimate(np.log(fine_variance / variance))
    shift = Estimate((fine_mean - mean) / np.sqrt(fine_variance))
    has_spread = np.minimum(variance[0], fine_variance[0]) > (1e-9 * fine_mean[0]) ** 2
    for change, most in ((ratio, np.log1p(_LARGE_CHANGE)), (shift, _LARGE_CHANGE)):
        size = np.abs(change.value)
        is_large = has_spread & (size > np.maximum(most, change.margin(1 - 1e-4 / len(owners))))
        if is_large.any():
            k = np.where(is_large, size, 0).argmax()
            name = cell.sde.state[owners[k]]
            what = f"the variance of {name} changes by a factor of {np.exp(size[k]):.2g}"
            if change is shift:
                what = f"the mean of {name} moves by {size[k]:.2g} standard deviations"
            undamped = ", or try theta = 0.5" if cell.theta != 0.5 else ""
            yield f"{what} between the finest steps: {_SMALLER_STEPS}{undamped}"
            return


def against_exact(limit: Extrapolated, exact: Exact) -> Iterator[str]:
    if abs(limit.estimate.value - exact.value) - 3 * exact.error > 2 * limit.margin():
        yield f"quadrature gives {exact.value:.6g}: the horizon is too short or h too coarse"


def against_reference(
    steps: Sequence[float], means: Estimate, limit: Extrapolated, reference: Series, first: int
) -> Iterator[str]:
    """The reference has the same theta, so the polynomial in h should pass through its mean."""
    h, found = reference.cell.h, reference.average(first)
    if h < steps[-1] and not reference.failed:
        predicted = limit._replace(estimate=extrapolation.polynomial_at(h, steps[-3:], means[-3:]))
        if extrapolation.disagree(predicted, Extrapolated(found, 0, np.nan)):
            value = notation.interval(*found.interval())
            yield f"the reference gives {value} at h = {notation.step(h)}: {_SMALLER_STEPS}"


def add_disagreements(study: Study, limits: list[Average]) -> None:
    """Every method and start should give one mean. Only a mean with no doubt of its own counts
    against another."""
    clean = [(study.place(each.series[-1].cell), each) for each in limits if not each.doubts]
    remedies = {("scheme", "theta"): _SMALLER_STEPS, ("x0",): "lengthen the horizon"}
    for own, (axes, remedy) in product(limits, remedies.items()):
        here, others = study.place(own.series[-1].cell), {}
        for place, other in clean:
            differences = {key: value for key, value in place.items() if value != here[key]}
            if other.name == own.name and set(differences) <= set(axes):
                others[described(differences)] = other
        own.doubts.extend(_first_dissent(own, others, remedy))


def _first_dissent(own: Average, others: dict[str, Average], remedy: str) -> Iterator[str]:
    for place, other in others.items():
        assert own.extrapolated and other.extrapolated
        if extrapolation.disagree(own.extrapolated, other.extrapolated):
            yield f"{place} gives {other.extrapolated.estimate.value:.5g}: {remedy}"
            return
