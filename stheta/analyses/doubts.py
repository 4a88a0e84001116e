"""The evidence that a run holds against its own stationary means. Each doubt names a remedy."""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy

from stheta import notation
from stheta.ensemble.grid import Cell, described
from stheta.measures import conservation, extrapolation, tails
from stheta.measures.control import Control
from stheta.measures.estimate import Estimate
from stheta.measures.extrapolation import Extrapolated
from stheta.measures.stationarity import UNSETTLED, Finding
from stheta.model.numeric import evaluate
from stheta.model.sde import SDE
from stheta.model.structure import View, unconfined
from stheta.schemes import consistency
from stheta.study.settings import Study

# A relaxation rate a changes a variance this much from h to h/2 at ah = 2/3, where the series in h
# converges too slowly to trust.
_LARGE_CHANGE = 0.25
_SMALLER_STEPS = "add smaller steps"
_LONGER_HORIZON = "lengthen the horizon"


class Kind(Enum):
    FAILED = auto()
    UNSETTLED = auto()  # the horizon is too short
    COARSE = auto()  # the steps are too large
    CONTRADICTED = auto()  # one of those two
    MISSED = auto()  # a well, which may or may not matter
    NO_MEAN = auto()
    HEAVY = auto()
    RARE = auto()


class Doubt(NamedTuple):
    cause: str
    remedy: str
    kind: Kind

    def __str__(self) -> str:
        return f"{self.cause}: {self.remedy}"


UNDEFINED = Doubt(
    "the formula has no finite value on some paths",
    "extend it to all states, as with abs or max",
    Kind.NO_MEAN,
)
OVERSHOOT = Doubt(
    "steps overshoot to where the formula has no finite value",
    "use smaller ones, or extend it with abs or max",
    Kind.FAILED,
)
FAILED_PATHS = Doubt(
    "failed paths are left out, which biases the mean", "see failures.csv", Kind.FAILED
)
INCONSISTENT = Doubt("the scheme does not tend to the equation", "check its formulas", Kind.NO_MEAN)
STILL_MOVING = Doubt("still moving at the horizon", "lengthen it", Kind.UNSETTLED)
REMEMBERS = Doubt("the law has not forgotten x0", _LONGER_HORIZON, Kind.UNSETTLED)
UNTESTED = Doubt(
    "only the horizon is saved, so stationarity is untested", "save more times", Kind.UNSETTLED
)
HEAVY_TAILS = Doubt(
    "the tails are too heavy for the interval to hold", "average a tamer formula", Kind.HEAVY
)
DIVERGENT = Doubt(
    "by quadrature the mean does not converge", "average a tamer formula", Kind.NO_MEAN
)
RARE_EVENTS = Doubt(
    "nearly all paths give one value, which misses rare events", "use more paths", Kind.RARE
)


class Observable(NamedTuple):
    name: str
    sde: SDE
    formula: sympy.Expr  # in its stable form
    view: View
    is_bounded: bool

    def values(self, states: np.ndarray) -> np.ndarray:
        return evaluate([self.formula], self.sde.symbols, states)[..., 0]


class Exact(NamedTuple):
    value: float = np.nan
    error: float = np.nan
    diverges: bool = False  # its quadrature, though that of the law does not
    wells: np.ndarray | None = None  # where there is no value: states from all of them


class Series(NamedTuple):
    """One observable in one ensemble."""

    cell: Cell
    means: Estimate  # (time,)
    undefined: np.ndarray  # for each time, the living paths on which the formula has no value
    failed: int
    tail_index: float
    is_rare: bool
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
    observable: Observable
    series: Sequence[Series]  # those that it rests on
    burn_in: int
    exact: Exact
    doubts: list[Doubt]
    extrapolated: Extrapolated | None = None  # for h = 0, and so are the rest
    means: Estimate | None = None  # for each step
    moments: Estimate | None = None  # of the states, for each step
    control: Control | None = None
    gain: float = 1.0  # the plain margin over this one
    fallback: str = ""  # why there is no control variate


def about_cells(
    series: Sequence[Series], laws: Sequence[LateLaw], first: int, view: View
) -> list[Doubt]:
    doubts, cell = [], series[0].cell
    if consistency.flaw(cell):
        doubts.append(INCONSISTENT)
    doubts += about_undefined([each.undefined[first:].sum() for each in series])
    if any(each.failed for each in series):
        doubts.append(FAILED_PATHS)
    if collapse := next((law.detail for law in laws if law.finding == Finding.COLLAPSING), ""):
        remedy = f"{collapse}, so expect the value there"
        return [*doubts, Doubt("the law collapses, as at extinction", remedy, Kind.NO_MEAN)]
    if laws[-1].finding == Finding.LEAKING:
        cause = f"the steps lose a quadratic in {laws[-1].detail} that the equation conserves"
        return [*doubts, Doubt(cause, conservation.REMEDY, Kind.NO_MEAN)]
    is_moving = not all(each.has_settled for each in series)
    remembers = any(law.finding in UNSETTLED for law in laws)
    unwrapped = (i for i, period in zip(*view, strict=True) if period is None)
    if remembers and (loose := sorted(set(unwrapped) & set(unconfined(cell.sde)))):
        cause = f"nothing confines {cell.sde.state[loose[0]]}"
        doubts.append(Doubt(cause, "average a formula that is periodic in it", Kind.NO_MEAN))
    elif is_moving:
        doubts.append(STILL_MOVING)
    elif remembers:
        doubts.append(REMEMBERS)
    if len(series[0].undefined) == 2:
        doubts.append(UNTESTED)
    if np.fmin.reduce([each.tail_index for each in series]) < tails.HEAVY_BELOW:
        doubts.append(HEAVY_TAILS)
    if any(each.is_rare for each in series):
        doubts.append(RARE_EVENTS)
    return doubts


def about_undefined(counts: Sequence[int]) -> list[Doubt]:
    """By step, from the coarsest. Counts that fall fast with it are the scheme's doing."""
    is_falling = len(counts) > 1 and counts[-1] <= counts[-2] / 4
    return [OVERSHOOT if is_falling else UNDEFINED] if any(counts) else []


def about_steps(
    cell: Cell, steps: Sequence[float], means: Estimate, limit: Extrapolated
) -> Iterator[Doubt]:
    if consistency.holds_a_root_of_h(cell):
        cause = "the scheme holds a root of h, so its error is no series in h"
        yield Doubt(cause, "take the equation's mean from another scheme", Kind.COARSE)
    elif extrapolation.too_coarse(steps, means):
        yield Doubt("the steps are too coarse to extrapolate from", "add smaller ones", Kind.COARSE)
    elif limit.order < extrapolation.LOW_ORDER and limit.bias > limit.estimate.margin() / 2:
        cause = f"the observed order in h is about {limit.order:.1f}, not 1"
        yield Doubt(cause, _SMALLER_STEPS, Kind.COARSE)


def about_law(cell: Cell, view: View, coarse: LateLaw, fine: LateLaw) -> Iterator[Doubt]:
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
            undamped = ", or try theta = 0.5" if cell.theta not in (None, 0.5) else ""
            yield Doubt(f"{what} between the finest steps", _SMALLER_STEPS + undamped, Kind.COARSE)
            return


def about_wells(observable: Observable, law: LateLaw, exact: Exact) -> Iterator[Doubt]:
    """By Chebyshev's inequality, the cell has under 1/k² of its mass k standard deviations out."""
    if exact.wells is None:
        return
    view, (mean, variance) = observable.view, np.split(law.moments.value, 2)
    distance = np.abs(view.of(exact.wells) - mean) / np.sqrt(variance + (1e-6 * mean) ** 2)
    for k in (10, 5):
        if (shares := (distance > k).mean(axis=0)).max() > 2 / k**2:
            i = view.owners()[column := shares.argmax()]
            place = np.quantile(exact.wells[distance[:, column] > k, i], 0.5, method="lower")
            cause = f"the paths miss a well near {observable.sde.state[i]} = {place:.2g}"
            remedy = "take this as the mean over the other wells"
            yield Doubt(f"{cause}, of unknown weight", remedy, Kind.MISSED)
            return


def against_exact(limit: Extrapolated, exact: Exact, unseen: float = 0) -> Iterator[Doubt]:
    """`unseen` is what a rare event may add, where the interval cannot show it."""
    if abs(limit.estimate.value - exact.value) - 3 * exact.error > 2 * limit.margin() + unseen:
        remedy = "the horizon is too short or h too coarse"
        yield Doubt(f"quadrature gives {exact.value:.10g}", remedy, Kind.CONTRADICTED)


def against_reference(
    steps: Sequence[float], means: Estimate, limit: Extrapolated, reference: Series, first: int
) -> Iterator[Doubt]:
    """The reference has the same theta, so the polynomial in h should pass through its mean."""
    h, found = reference.cell.h, reference.average(first)
    if h < steps[-1] and not reference.failed:
        predicted = limit._replace(estimate=extrapolation.polynomial_at(h, steps[-3:], means[-3:]))
        if extrapolation.disagree(predicted, Extrapolated(found, 0, np.nan)):
            value = notation.interval(*found.interval())
            cause = f"the reference gives {value} at h = {notation.step(h)}"
            yield Doubt(cause, _SMALLER_STEPS, Kind.COARSE)


def add_disagreements(study: Study, limits: list[Average]) -> None:
    """Every method and start should give one mean. Only a mean with no doubt of its own counts
    against another."""
    clean = [(study.place(each.series[-1].cell), each) for each in limits if not each.doubts]
    remedies = {
        ("scheme", "theta"): (_SMALLER_STEPS, Kind.COARSE),
        ("x0",): (_LONGER_HORIZON, Kind.UNSETTLED),
    }
    for own, (axes, remedy) in product(limits, remedies.items()):
        here, others = study.place(own.series[-1].cell), {}
        for place, other in clean:
            differences = {key: value for key, value in place.items() if value != here[key]}
            if other.observable.name == own.observable.name and set(differences) <= set(axes):
                others[described(differences)] = other
        own.doubts.extend(Doubt(cause, *remedy) for cause in _first_dissent(own, others))


def _first_dissent(own: Average, others: dict[str, Average]) -> Iterator[str]:
    for place, other in others.items():
        assert own.extrapolated and other.extrapolated
        is_confirmed = (
            abs(own.extrapolated.estimate.value - own.exact.value) < own.extrapolated.margin()
        )
        if extrapolation.disagree(own.extrapolated, other.extrapolated) and not is_confirmed:
            yield f"{place} gives {notation.interval(*other.extrapolated.interval())}"
            return
