"""The moments of the cells of one method, and whether each has forgotten its start."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stheta.analyses.analysis import Source
from stheta.ensemble.grid import Cell, Point
from stheta.ensemble.times import common_multiple
from stheta.errors import CollapseError, LawError
from stheta.laws.line import exact_law
from stheta.measures import stationarity
from stheta.measures.collapse import collapse_points
from stheta.measures.conservation import leaking_states
from stheta.measures.estimate import Estimate, Means, head, squared_length
from stheta.measures.stationarity import Finding
from stheta.model.sde import SDE
from stheta.model.structure import View
from stheta.notation import listed
from stheta.study.settings import Study

_SAMPLE = 4096  # paths for the regression, the ranks and the quartiles
_FEWEST_PATHS = 16

Fate = tuple[Finding, str] | None  # what no longer horizon would mend, and its detail


class Moments(NamedTuple):
    mean: Estimate  # (time, component)
    variance: Estimate
    mean_square: Estimate  # (time,)
    paths_ok: np.ndarray

    def features(self) -> Estimate:
        return Estimate(np.concatenate([self.mean.replicates, self.variance.replicates], axis=2))

    def scale(self) -> np.ndarray:
        """The size of each feature, against which rounding is judged."""
        size = np.sqrt(np.nan_to_num(self.mean_square.value[[0, -1]]).max())
        return np.repeat([size, 1e-6 * size**2], self.mean.value.shape[1])


class Settling(NamedTuple):
    moments: Moments
    finding: Finding
    suggested_horizon: float = np.nan
    detail: str = ""


def survey(study: Study, cells: list[Cell], view: View, source: Source) -> list[Settling]:
    """The cells differ in their starts alone."""
    times = np.array(study.times)
    earlier = stationarity.earlier_index(times)
    halfway = max(1, int(np.searchsorted(times, times[-1] / 2, side="right")) - 1)
    moments = [_moments(cell, study.paths, view, source) for cell in cells]
    transients, fates = [], []
    for cell, found in zip(cells, moments, strict=True):
        sample = head(source.states(cell), _SAMPLE, [earlier, 1, (halfway + 1) // 2, halfway, -1])
        fates.append(_fate(cell, view, sample[:, 1:]))
        ends = view.of(sample[:, [0, -1]])
        in_time = (found.features(), times, found.scale(), ends)
        transients.append(stationarity.drift_in_time(*in_time) if earlier else None)
    steady = [found for found, each in zip(moments, transients, strict=True) if each is None]

    def settling(found: Moments, transient: stationarity.Transient | None, fate: Fate) -> Settling:
        if found.paths_ok[-1] < _FEWEST_PATHS:
            return Settling(found, Finding.TOO_FEW_PATHS)
        if fate:
            return Settling(found, fate[0], detail=fate[1])
        finding = Finding.MOVING if transient else Finding.DISAGREEING
        gaps = (
            stationarity.gap_between_starts(
                found.features(), other.features(), times, found.scale()
            )
            for other in steady
        )
        if transient := transient or next(filter(None, gaps), None):
            grid = (study.horizon, study.paths, common_multiple(study.steps))
            return Settling(found, finding, stationarity.sufficient_horizon(transient, *grid))
        is_tested = earlier or len(steady) > 1
        return Settling(found, Finding.STATIONARY if is_tested else Finding.TOO_FEW_TIMES)

    return list(map(settling, moments, transients, fates))


def _moments(cell: Cell, paths: int, view: View, source: Source) -> Moments:
    first, second, square = Means(paths), Means(paths), Means(paths)
    centre = None
    for states in map(view.of, source.states(cell)):
        if centre is None:  # about a typical value, so that the variance does not cancel
            centre = np.nan_to_num(np.sort(states[:63], axis=0)[min(len(states), 63) // 2])
        deviation = states - centre
        first.add(deviation)
        second.add(deviation * deviation)
        square.add(squared_length(states))
    mean, count = first.estimate(), first.counts
    variance = second.estimate().map(lambda m: (m - mean.replicates**2) * count / (count - 1))
    return Moments(mean.map(lambda m: m + centre), variance, square.estimate(), count[:, 0])


def _fate(cell: Cell, view: View, sample: np.ndarray) -> Fate:
    if where := _collapse(cell, view, sample):
        return Finding.COLLAPSING, where
    if states := leaking_states(cell.sde, view.states, sample[:, -1]):
        return Finding.LEAKING, listed([cell.sde.state[i] for i in states])
    return None


def _collapse(cell: Cell, view: View, sample: np.ndarray) -> str:
    """Where the law collapses to; empty if it does not."""
    if cell.sde.n == 1 and (known := _collapse_by_quadrature(cell.sde, cell.x0)) is not None:
        return known
    points = collapse_points(cell.sde, sample).items()
    places = [f"{cell.sde.state[i]} = {x:.6g}" for i, x in points if i in view.states]
    return f"mass piles up at {', '.join(places)}" if places else ""


@lru_cache(maxsize=128)
def _collapse_by_quadrature(sde: SDE, x0: Point) -> str | None:
    """It sees a collapse however slow; None where it cannot tell."""
    try:
        exact_law(sde, x0[0])
    except LawError as error:
        return error.where if isinstance(error, CollapseError) else None
    return ""
