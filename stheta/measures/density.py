"""Densities and Kolmogorov-Smirnov tests, for the figures that show the laws themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stheta.measures.estimate import alive

_BINS = 1024
_DRAWN = 256
_END = _DRAWN // 20
_SPIKE = 30  # times the height that three quarters of a curve stay under
_SPREAD = 0.05  # of the distance from a spike; it bends a tail of four e-foldings by 2%


def bulk(values: np.ndarray, ends: Sequence[float] = (-np.inf, np.inf)) -> tuple[float, float]:
    """A range that holds nearly all of a sample, and that far outliers cannot stretch."""
    lowest, low, high, highest = np.quantile(
        values.clip(-1e300, 1e300), [5e-4, 0.03, 0.97, 1 - 5e-4]
    )
    reach = high - low
    low, high = max(lowest, low - reach), min(highest, high + reach)
    padding = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.01 * (abs(high) or 1)
    return float(max(low - padding, ends[0])), float(min(high + padding, ends[1]))


def smooth_density(
    sample: np.ndarray, ends: np.ndarray, is_angle: bool = False
) -> dict[str, Any] | None:
    """A kernel estimate from one state's (path, time) sample; None if it has no spread.

    The range stops at a boundary, where the kernel is mirrored so that this stays sharp; on a
    whole circle it wraps. `outside` is the share beyond the range, and `atom` the share exactly on
    the domain's `ends`, which is no density. `is_spike` says that the curve towers near an end,
    as at a pole or before a heavy tail.
    """
    sample = sample[np.isfinite(sample).all(axis=1)].clip(-1e300, 1e300)
    is_free = ~np.isin(sample, ends)
    if len(sample) < 2 or is_free.sum() < 2:
        return None
    lowest, low, high, highest = np.quantile(sample[is_free], [0, 0.005, 0.995, 1])
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return None
    span = high - low
    # A state that keeps its sign, or stays a share, may have a boundary that nobody declared.
    least = max(ends[0], 0 if lowest >= 0 else -np.inf)
    most = min(ends[1], 0 if highest <= 0 else 1 if lowest >= 0 and highest <= 1 else np.inf)
    low = max(least, lowest - 0.1 * span, low - 0.2 * span)
    high = min(most, highest + 0.1 * span, high + 0.2 * span)
    halves = (np.histogram(sample[k::2][is_free[k::2]], _BINS, (low, high))[0] for k in (0, 1))
    wraps = is_angle and (low, high) == tuple(ends)
    masses, noise = _smoothed(np.array(list(halves)) / sample.size, wraps)
    peaks = () if wraps else (masses[:_END].argmax(), -1 - masses[::-1][:_END].argmax())
    spikes = [k for k in peaks if masses[k] > _SPIKE * np.quantile(masses, 0.75)]
    masses = _widened(masses, noise, spikes) if spikes else masses
    x, atom = low + (high - low) * (np.arange(_DRAWN) + 0.5) / _DRAWN, 1 - is_free.mean()
    outside = (((sample < low) | (sample > high)) & is_free).mean()
    curve = {"x": x, "density": masses * _DRAWN / (high - low), "is_spike": bool(spikes)}
    return curve | {"paths": len(sample), "outside": outside, "atom": atom}


def _smoothed(halves: np.ndarray, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the difference of two histograms, under a Gaussian kernel.

    Its width is cross-validated between them. They are of separate paths, which allows for the
    correlation in time, and keeps a narrow mode.
    """
    from scipy.fft import dct, fft, fftfreq, idct, ifft

    (a, b), back = (fft(halves), ifft) if wraps else (dct(halves), idct)
    waves = 2 * _BINS * fftfreq(_BINS) if wraps else np.arange(_BINS)
    widths = np.geomspace(2 / _BINS, 0.2, 40)  # as shares of the range
    filters = np.exp(-((np.pi * np.outer(widths, waves)) ** 2) / 2)
    errors = filters**2 @ (abs(a) ** 2 + abs(b) ** 2) / 2 - 2 * filters @ (a * b.conj()).real
    # The least error is itself noisy, so the widest kernel within half a variance of it is taken.
    close = errors <= errors.min() + filters[errors.argmin()] ** 2 @ abs(a - b) ** 2 / 4
    masses, noise = (
        back(filters[close][-1] * [a + b, a - b]).real.reshape(2, _DRAWN, -1).sum(axis=2)
    )
    return masses.clip(0), noise


def _widened(masses: np.ndarray, noise: np.ndarray, spikes: list[Any]) -> np.ndarray:
    """The kernel that suits a spike leaves the tail ragged, so it widens with the distance.

    `noise` is the difference of the two halves. What stands out of it is kept, as a mode may.
    """
    bins = np.arange(len(masses))
    widths = _SPREAD * (np.abs(bins[:, None] - bins[spikes]).min(axis=1) + 0.5)
    weights = np.exp(-(((bins[:, None] - bins) / widths[:, None]) ** 2) / 2)
    wide = weights @ masses / weights.sum(axis=1)
    variance = wide * np.mean(noise[wide > 0] ** 2 / wide[wide > 0])  # as of counts
    stands_out = (masses - wide) ** 2 > 5**2 * variance  # counts in a tail are skewed
    return np.where(weights @ stands_out > 0.01, masses, wide)


def histogram(sample: np.ndarray, box: np.ndarray) -> dict[str, Any] | None:
    """The density of a (path, 2) sample over its bulk; None if it has no spread, or no path.

    Paths outside the range still count in the normalisation, and `outside` gives their share. No
    bin reaches beyond `box`, the lowest and the highest point of the domain.
    """
    sample = alive(sample)
    size = len(sample)
    if not size or (np.ptp(sample, axis=0) <= 1e-9 * np.abs(sample).max(axis=0)).any():
        return None
    bins = int(np.clip(3 * size**0.25, 6, 60))
    ranges = list(map(bulk, sample.T, box.T))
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
