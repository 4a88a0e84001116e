"""Histograms and Kolmogorov-Smirnov tests, for the figures that show the laws themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stheta.measures.estimate import alive


def bulk(values: np.ndarray, ends: Sequence[float] = (-np.inf, np.inf)) -> tuple[float, float]:
    """A range that holds nearly all of a sample, and that far outliers cannot stretch."""
    lowest, low, high, highest = np.quantile(values.clip(-1e300, 1e300), [5e-4, 0.1, 0.9, 1 - 5e-4])
    reach = 1.5 * (high - low)
    low, high = max(lowest, low - reach), min(highest, high + reach)
    padding = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.01 * (abs(high) or 1)
    return float(max(low - padding, ends[0])), float(min(high + padding, ends[1]))


def histogram(sample: np.ndarray, box: np.ndarray | None = None) -> dict[str, Any] | None:
    """The density of a (path, 1 or 2) sample over its bulk; None if it has no spread, or no path.

    Paths outside the range still count in the normalisation, and `outside` gives their share. No
    bin reaches beyond `box`, the lowest and the highest point of the domain.
    """
    sample = alive(sample)
    size, dimensions = sample.shape
    if not size or (np.ptp(sample, axis=0) <= 1e-9 * np.abs(sample).max(axis=0)).any():
        return None
    bins = int(np.clip(2.2 * size ** (1 / 3) if dimensions == 1 else 3 * size**0.25, 6, 60))
    ranges = list(map(bulk, sample.T) if box is None else map(bulk, sample.T, box.T))
    counts, edges = np.histogramdd(sample, bins, ranges)
    density = counts / size
    for edge in edges:
        density = density / (edge[1] - edge[0])
    return {"edges": edges, "density": density, "paths": size, "outside": 1 - counts.sum() / size}


def kolmogorov_smirnov(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The two-sample statistic, and its p-value by Stephens's approximation."""
    from scipy.special import kolmogorov  # scipy.stats alone takes half a second to import

    a, b = (np.sort(sample[~np.isnan(sample)]) for sample in (a, b))
    if not len(a) or not len(b):
        return np.nan, np.nan
    both = np.append(a, b)
    below_a, below_b = (np.searchsorted(s, both, side="right") / len(s) for s in (a, b))
    statistic = np.abs(below_a - below_b).max()
    root = np.sqrt(len(a) * len(b) / len(both))
    return float(statistic), float(kolmogorov((root + 0.12 + 0.11 / root) * statistic))
