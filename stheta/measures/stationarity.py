"""Has an ensemble forgotten its start? It can only tell "no", or "no sign that it has not"."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from stheta.measures.estimate import Estimate, Means

LOOK_BACK = 0.75  # the horizon is compared with this fraction of it
_FALSE_ALARMS = 1e-4
_ROUNDING = 1e-9
_REMEMBERED = 0.1  # the share of a displacement that may outlast the whole run


class Finding(StrEnum):
    STATIONARY = "stationary"
    MOVING = "still moving"
    DISAGREEING = "starts disagree"
    COLLAPSING = "collapsing"
    LEAKING = "not conserved"  # the paths leave a surface that the equation keeps them on
    UNCONFINED = "unconfined"  # stationary but for states, such as angles, that nothing holds
    TOO_FEW_PATHS = "too few paths"
    TOO_FEW_TIMES = "too few saved times"


UNSETTLED = (Finding.MOVING, Finding.DISAGREEING)


class Transient(NamedTuple):
    """What is left of the start at the horizon, in standard errors, and how fast it fades."""

    excess: float
    rate: float


def earlier_index(times: np.ndarray) -> int:
    return int(np.searchsorted(times, LOOK_BACK * times[-1] * (1 + 1e-12), side="right")) - 1


def differs(a: Estimate, b: Estimate, scale: np.ndarray | float) -> np.ndarray:
    """Where two estimates from the same paths differ beyond doubt, and beyond rounding."""
    change = a - b
    margin = change.margin(1 - _FALSE_ALARMS / change.value.size)
    return np.abs(change.value) > np.maximum(margin, _ROUNDING * scale)


def persistence(earlier: np.ndarray, later: np.ndarray) -> float:
    """The share of a displacement that survives from one time to the other, by regression."""
    usable = (np.abs(earlier).max(axis=1) < 1e100) & (np.abs(later).max(axis=1) < 1e100)
    if usable.sum() < 8 * earlier.shape[1]:
        return math.nan
    # From one of the paths first, as a mean would leave rounding where all are equal.
    shifted = (sample[usable] - sample[usable][0] for sample in (earlier, later))
    x, y = (sample - sample.mean(axis=0) for sample in shifted)
    return float(np.abs(np.linalg.eigvals(np.linalg.lstsq(x, y, rcond=1e-8)[0])).max())


def _ranks_shift(earlier: np.ndarray, later: np.ndarray, scale: float) -> bool:
    """Whether the bulk moves, which moments cannot see when a few paths carry them."""
    usable = np.isfinite(earlier + later).all(axis=1)
    if usable.sum() < 16:
        return False
    x, y = earlier[usable].T, later[usable].T
    pooled = np.sort(np.hstack([x, y]))
    ranks = [np.transpose(list(map(np.searchsorted, pooled, sample))) for sample in (x, y)]
    means = Means(int(usable.sum())), Means(int(usable.sum()))
    for mean, rank in zip(means, ranks, strict=True):
        mean.add(rank.astype(float))
    is_visible = np.abs(np.median(x, axis=1) - np.median(y, axis=1)) > _ROUNDING * scale
    return bool((differs(means[0].estimate(), means[1].estimate(), 0) & is_visible).any())


@np.errstate(all="ignore")
def drift_in_time(
    features: Estimate, times: np.ndarray, scale: np.ndarray, sample: np.ndarray
) -> Transient | None:
    """None if the last times agree.

    `features` is shaped (time, feature), and `sample` (path, 2, component) at the two times.
    """
    surviving = persistence(sample[:, 0], sample[:, 1])
    index = earlier_index(times)
    late, early = features[-1], features[index]
    moving = differs(late, early, scale)
    span = times[-1] - times[index]
    if not moving.any():  # few paths cannot see a slow drift, but they do see a long memory
        remembers = np.float64(surviving) ** (times[-1] / span) > _REMEMBERED
        if remembers:
            return Transient(1.0, float(-np.log(surviving) / span))
        return (
            Transient(1.0, np.nan) if _ranks_shift(sample[:, 0], sample[:, 1], scale[0]) else None
        )
    change = np.abs((late - early).value) / np.maximum(late.error, _ROUNDING * scale)
    if not surviving > 0:  # no spread to regress on: follow the means themselves
        pace = np.abs(np.diff(features.value[-3:], axis=0)).T @ np.diag(1 / np.diff(times[-3:]))
        fading = np.max(pace[moving, -1] / pace[moving, 0])
        surviving = fading ** (span / (times[-1] - times[-2]))
    rate = -np.log(surviving) / span
    return Transient(float(change[moving].max() * max(1, surviving / (1 - surviving))), float(rate))


@np.errstate(all="ignore")
def gap_between_starts(
    a: Estimate, b: Estimate, times: np.ndarray, scale: np.ndarray
) -> Transient | None:
    """None if two starts agree at the horizon to within one standard error."""
    index = earlier_index(times)
    gap, error = np.abs((a - b).value), np.maximum(a[-1].error, _ROUNDING * scale)
    apart = differs(a[-1], b[-1], scale) & (gap[-1] > error)
    if not apart.any():
        return None
    worst = np.where(apart, gap[-1] / error, 0).argmax()
    rate = np.log(gap[index, worst] / gap[-1, worst]) / (times[-1] - times[index])
    return Transient(float(gap[-1, worst] / error[worst]), float(rate))


def sufficient_horizon(transient: Transient, horizon: float, paths: int, unit: float) -> float:
    """A horizon by whose look-back the transient is under a standard error, or NaN."""
    if not (1e-3 < transient.rate * horizon < math.inf and math.isfinite(transient.excess)):
        return math.nan
    fading = horizon + math.log(max(transient.excess, 1)) / transient.rate
    spreading = math.log(paths) / 2 / transient.rate
    needed = 1.25 * max(fading, spreading) / LOOK_BACK
    # A multiple of the present horizon keeps the saved times on the grid.
    block = horizon if needed > 2 * horizon else unit
    return float(f"{math.ceil(needed / block) * block:.15g}")


def burn_in_index(means: Estimate, times: np.ndarray) -> tuple[int, bool]:
    """Where to start averaging a (time,) series of means, and whether it has settled by then.

    An exponential transient that is last visible at time t is negligible by 2t.
    """
    scale = np.abs(np.nan_to_num(means.value)).max()
    visible = np.flatnonzero(differs(means, means[-1:], scale))
    settled_from = times[visible[-1] + 1] if len(visible) else 0.0
    wanted = min(max(2 * settled_from, times[-1] / 4), times[-1])
    index = int(np.searchsorted(times, wanted * (1 - 1e-12)))
    return index, not len(visible) or visible[-1] < earlier_index(times) or len(times) == 2
