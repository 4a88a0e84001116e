"""This module gives means over paths, and confidence intervals for anything computed from them.

Paths are independent, but the measurements on one path are not: all step sizes and methods share
its noise, and its times follow each other. So paths are dealt into batches by their number, the
same way in every ensemble, and a result is recomputed with each batch left out (the jackknife).
Memory stays fixed however many paths pass through.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

BATCHES = 128
FALSE_ALARM_RATE = 1e-4  # for a family of tests; a study runs hundreds of families
ROUNDING = 1e-9  # relative differences under this may come from the solver's tolerance


@dataclass(frozen=True)
class Estimate:
    """An estimate carries its jackknife replicates, so any function of it has a standard error.

    Row 0 of `replicates` is the value from all paths. Each further row leaves one batch out.
    """

    replicates: np.ndarray

    @classmethod
    def stack(cls, parts: Sequence[Estimate]) -> Estimate:
        """Return estimates from the same batches of paths, joined along a new last axis."""
        return cls(np.stack([part.replicates for part in parts], axis=-1))

    @classmethod
    def of_repeats(cls, repeats: np.ndarray) -> Estimate:
        """Return the estimate of the mean of independent repeats, which lie along axis 0."""
        means = BatchMeans(len(repeats))
        means.add(repeats)
        return means.estimate()

    def __getitem__(self, index: Any) -> Estimate:
        """Return the estimate of `value[index]`, by indexing every jackknife replicate alike."""
        return Estimate(self.replicates[(slice(None), *np.index_exp[index])])

    def __sub__(self, other: Estimate) -> Estimate:
        """Return the difference, replicate by replicate, so that shared noise cancels."""
        return self.map(lambda own: own - other.replicates)

    @np.errstate(all="ignore")
    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Estimate:
        """Return the estimate of a function of the value.

        The function gets all the jackknife replicates along axis 0, and must keep that axis.
        """
        return Estimate(function(self.replicates))

    def widened(self, factor: float) -> Estimate:
        """Return the estimate with its replicates spread out, which widens its errors alike."""
        return self.map(lambda m: m[0] + factor * (m - m[0]))

    @property
    def value(self) -> Any:
        """Return the point estimate, which is computed from all the paths."""
        return self.replicates[0]

    @property
    @np.errstate(all="ignore")
    def standard_error(self) -> Any:
        """Return the jackknife standard error, √((B - 1) / B · Σ (T_k - mean T_k)²).

        T_k is the estimate without batch k, of B batches.
        """
        left_out = self.replicates[1:] - self.value
        return left_out.std(axis=0) * np.sqrt(len(left_out) - 1)

    def half_width(self, level: float = 0.95) -> Any:
        """Return the half-width of the two-sided Student's t confidence interval at this level."""
        batches = len(self.replicates) - 1
        return stdtrit(batches - 1, (1 + level) / 2) * self.standard_error

    @np.errstate(all="ignore")
    def skewness_allowance(self) -> float:
        """Return what skewed batches add to the longer side of a scalar's 95% interval.

        It is the first term of the t-statistic's Edgeworth expansion, (2z² + 1) γ s / (6 √B), for
        B batches of skewness γ, a standard error s and z = 1.96. For a count of rare events that
        is 1.45 events.
        """
        deviations = (self.replicates[1:] - self.replicates[1:].mean()) / self.standard_error
        skewness = np.mean(deviations**3) / np.mean(deviations**2) ** 1.5
        shift = (
            (2 * 1.96**2 + 1) / 6 * abs(skewness) * self.standard_error / np.sqrt(len(deviations))
        )
        return float(np.nan_to_num(shift, posinf=0))

    def is_precise(self) -> Any:
        """Return whether the standard error is at most a tenth of the value.

        A mean of positive terms with a larger error rests on a few large terms. Still larger ones
        that the sample has missed can then put the truth far above the confidence interval.
        """
        return self.value >= 10 * self.standard_error

    @np.errstate(all="ignore")
    def interval(self) -> tuple[Any, Any, Any]:
        """Return the value, and the lower and upper ends of its 95% confidence interval."""
        half_width = self.half_width()
        return self.value, self.value - half_width, self.value + half_width

    @np.errstate(all="ignore")
    def log_scale_interval(self) -> tuple[Any, Any, Any]:
        """Return the value, and the ends of a 95% interval that is symmetric on a log scale.

        That suits the skewness of a mean of positive terms, and keeps both ends positive.
        """
        relative_half_width = np.where(self.value == 0, 0, self.half_width() / np.abs(self.value))
        factor = np.exp(relative_half_width)
        return self.value, self.value / factor, self.value * factor


class BatchMeans:
    """An accumulator keeps the sum of each batch of paths, and gives their mean as an `Estimate`.

    Path k belongs to batch k modulo the number of batches. NaN values are left out.
    """

    def __init__(self, paths: int) -> None:
        """Start empty sums for an ensemble of this many paths, in at most 128 batches."""
        self._batches = min(BATCHES, paths)
        self._paths_added = 0
        self._sums: Any = 0.0
        self._counts: Any = 0

    @np.errstate(all="ignore")
    def add(self, values: np.ndarray) -> None:
        """Add the values of the next paths, which lie along axis 0, to their batches' sums."""
        # Padding with NaN at both ends lines the paths up in whole rounds of the batches.
        before = self._paths_added % self._batches
        self._paths_added += len(values)
        after = -self._paths_added % self._batches
        if before or after:
            padding = [(before, after)] + [(0, 0)] * (values.ndim - 1)
            values = np.pad(values, padding, constant_values=np.nan)
        rounds = values.reshape(len(values) // self._batches, self._batches, *values.shape[1:])
        sums = rounds.sum(axis=0)
        counts = len(rounds)
        if np.isnan(sums).any():
            sums = np.nansum(rounds, axis=0)
            counts = (~np.isnan(rounds)).sum(axis=0)
        self._sums = self._sums + sums
        self._counts = self._counts + np.broadcast_to(counts, sums.shape)

    @property
    def counts(self) -> np.ndarray:
        """Return, for each entry of the mean, how many paths have given a value other than NaN."""
        return self._counts.sum(axis=0)

    @np.errstate(all="ignore")
    def estimate(self) -> Estimate:
        """Return the mean of the paths added so far, with its jackknife replicates."""
        total = self._sums.sum(axis=0)
        count = self.counts
        replicates = np.empty((self._batches + 1, *total.shape))
        replicates[0] = total / count
        without_each_batch = np.subtract(total, self._sums, out=replicates[1:])
        without_each_batch /= count - self._counts
        return Estimate(replicates)


def first_paths(chunks: Iterable[np.ndarray], paths: int, times: Any = slice(None)) -> np.ndarray:
    """Return the first `paths` paths of an ensemble, reading no more chunks than they need.

    A chunk is shaped (path, time, ...), and `times` indexes its time axis.
    """
    taken = []
    for chunk in chunks:
        taken.append(chunk[:paths, times].copy())
        paths -= len(taken[-1])
        if paths <= 0:
            break
    return np.concatenate(taken)


@np.errstate(all="ignore")
def squared_length(vectors: np.ndarray) -> np.ndarray:
    """Return the squared Euclidean norm of the vectors along the last axis."""
    return np.einsum("...i,...i->...", vectors, vectors)


def surviving_paths(sample: np.ndarray) -> np.ndarray:
    """Return the rows of a (path, state) sample without those of failed paths, which are NaN."""
    return sample[~np.isnan(sample[:, 0])]
