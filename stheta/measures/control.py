"""Learns a control variate: a φ for which f - Lφ, which has the mean of f, is nearly constant.

A polynomial that fits the sample closely leaves its whole error in the tails that the sample has
not reached, where no variance shows it. So the tail index limits the degree, and each degree is
charged for what it would do beyond the sample's extremes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stheta.measures import tails
from stheta.measures.generator import Coordinate, Monomial, apply_generator, monomials
from stheta.model.sde import SDE

WORTHWHILE = 1.1  # the least gain for which a higher degree, or any, is used
_MOST_MONOMIALS = 600
_POINTS_FOR_EACH = 40  # monomial, so that the fit's own noise adds a few percent at most
_BATCH = 2**20  # numbers at a time
# These four were set on 13 equations with tails from t_5 to quartic; `make calibrate` holds them.
_INDEX_FOR_EACH_DEGREE = 1.5
_LOG_RARITY = 2.25  # the unseen tail is probed where it is e^this as rare as the sample's extreme
FEW_DEGREES = 4  # tails that allow fewer count as heavy
_WORTH_THE_RISK = 2.5  # under them, a smaller gain comes from the samples that missed the tail
_RESOLUTION = 1e-9  # of f's size: a smaller transient passes for rounding


class Control(NamedTuple):
    sde: SDE
    coordinates: Sequence[Coordinate]
    basis: Sequence[Monomial]
    weights: np.ndarray  # (2, monomial): learnt on the odd paths for the even, and the reverse
    widening: float = 1.0  # of the sampling margin, for the unseen tails
    resolution: float = 0.0  # the least margin that it can vouch for

    def at(self, states: np.ndarray, first_path: int = 0) -> np.ndarray:
        """Lφ, shaped (path, time), for states shaped (path, time, component)."""
        result = np.empty(states.shape[:2])
        for fold, weights in enumerate(self.weights):
            own = slice((fold - first_path) % 2, None, 2)
            parts = [weights @ columns for _, columns in self.columns(states[own])]
            result[own] = np.concatenate([[], *parts]).reshape(-1, states.shape[1])
        return result

    def columns(self, states: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """L of each monomial, for some of the points at a time."""
        points = states.reshape(-1, self.sde.n)
        size = min(2**14, _BATCH // len(self.basis))  # a row then stays in the cache
        for first in range(0, len(points), size):
            part = slice(first, first + size)
            yield part, apply_generator(self.sde, self.coordinates, self.basis, points[part])


def highest_degree(coordinates: Sequence[Coordinate], points: np.ndarray) -> float:
    indices = [tails.tail_index(points[:, each.state]) for each in coordinates if not each.period]
    return float(np.nanmin([np.inf, *indices])) / _INDEX_FOR_EACH_DEGREE


def learn(
    sde: SDE,
    coordinates: Sequence[Coordinate],
    f: Callable[[np.ndarray], np.ndarray],
    sample: np.ndarray,
) -> Control | None:
    """From stationary states shaped (path, time, component). None if no degree helps."""
    points = sample.reshape(-1, sde.n)
    most = min(_MOST_MONOMIALS, len(points) // _POINTS_FOR_EACH)
    top = highest_degree(coordinates, points)
    basis = [each for each in monomials(len(coordinates), most) if len(each) <= top]
    if not basis:
        return None
    whole, values = Control(sde, coordinates, basis, np.empty(0)), f(sample)
    sizes = np.flatnonzero(np.diff([*map(len, basis), 0])) + 1  # of the basis, up to each degree
    fits = [_fit(whole, sample[fold::2], values[fold::2].ravel(), sizes) for fold in (1, 0)]
    weights = np.array(fits)  # (fold, degree, monomial)

    def residuals(states: np.ndarray) -> np.ndarray:
        """Shaped (degree, path, time), with each path's from the other fold's fit."""
        result = np.empty((len(sizes), *states.shape[:2]))
        for fold in (0, 1):
            parts = [weights[fold] @ columns for _, columns in whole.columns(states[fold::2])]
            result[:, fold::2] = np.hstack(parts).reshape(len(sizes), -1, states.shape[1])
        return f(states) - result

    seen = residuals(sample)
    margins = 2 * seen.mean(axis=2).std(axis=1) / math.sqrt(len(sample))
    beyond = residuals(_stretched(sde, coordinates, sample)) - seen.mean(axis=(1, 2), keepdims=True)
    # What lies beyond the sample's extremes has about the probability of one of its points.
    unseen = np.fmax.reduce(np.abs(beyond).reshape(len(sizes), -1), axis=1) / len(points)
    resolution = _RESOLUTION * float(np.sqrt(np.mean(values**2)))

    best, narrowest = None, 2 * values.mean(axis=1).std() / math.sqrt(len(sample))
    narrowest /= _WORTH_THE_RISK if top < FEW_DEGREES else 1
    for k, size in enumerate(sizes):
        if WORTHWHILE * (width := math.hypot(margins[k], unseen[k], resolution)) < narrowest:
            widening = math.hypot(1, unseen[k] / max(margins[k], resolution))
            best = Control(
                sde, coordinates, basis[:size], weights[:, k, :size], widening, resolution
            )
            narrowest = width
    return best


def _fit(whole: Control, states: np.ndarray, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Least-squares weights for each size of basis, shaped (size, monomial)."""
    count, values = len(whole.basis), values - values.mean()
    gram, means, target = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for part, columns in whole.columns(states):
        gram += columns @ columns.T / len(values)
        means += columns.sum(axis=1) / len(values)
        target += columns @ values[part] / len(values)
    covariance = gram - np.outer(means, means)
    spread = np.sqrt(np.diag(covariance))
    # A column whose mean is far from 0 would fit the level of f, which is what is sought.
    usable = np.flatnonzero(np.abs(means) < spread / 2)
    weights = np.zeros((len(sizes), count))
    for row, size in zip(weights, sizes, strict=True):
        own = usable[usable < size]
        correlation = covariance[np.ix_(own, own)] / np.outer(spread[own], spread[own])
        inverse = np.linalg.pinv(correlation, 1e-12, hermitian=True)
        row[own] = inverse @ (target[own] / spread[own]) / spread[own]
    return weights


def _stretched(sde: SDE, coordinates: Sequence[Coordinate], sample: np.ndarray) -> np.ndarray:
    """With each tail of each state drawn out along its own power law."""
    far = sample.copy()
    for i in {each.state for each in coordinates if not each.period}:
        centre = np.median(sample[..., i])
        for side in (1, -1):
            reach = side * (sample[..., i] - centre)
            if (index := tails.hill(reach.ravel())) > 0:
                extra = math.expm1(_LOG_RARITY / max(index, 1))
                far[..., i] += side * extra * np.maximum(reach, 0)
    return far.clip(*sde.domain.box)
