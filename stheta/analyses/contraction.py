"""The mean-square distance between paths that start apart and share their noise."""

from collections.abc import Iterator

import numpy as np

from stheta.analyses.analysis import Analysis, Rows, Source, Table
from stheta.measures import fits
from stheta.measures.estimate import Means, squared_length
from stheta.solver.constants import AGREEMENT
from stheta.study.settings import Study, start_pairs

RATES = Table(
    "contraction_rates",
    "Decay rates of the mean-square distance between starts",
    "y0 rate low high fit_from fit_to",
)
CURVES = Table(
    "contraction",
    "Mean-square distance between paths from two starts",
    "y0 time mean_square low high resolved floor paths_failed",
)


def reduce(study: Study, source: Source) -> Iterator[Rows]:
    times = np.array(study.times)
    for first, second in (pair for cells in study.along("x0") for pair in start_pairs(cells)):
        gap, size = Means(study.paths), Means(study.paths)
        for x, y in zip(source.states(first), source.states(second), strict=True):
            gap.add(squared_length(first.sde.domain.difference(x, y)))
            size.add(squared_length(x))
        square, failed = gap.estimate(), study.paths - gap.counts
        floor = AGREEMENT**2 * size.estimate().value + 1e-290  # where squares underflow
        resolved = square.is_precise() & (square.value > floor) & (failed == 0)
        place, y0 = study.place(first), study.place(second)["x0"]
        yield CURVES.rows(place, y0, times, *square.positive_interval(), resolved, floor, failed)
        yield RATES.rows(place, y0, *fits.decay_rate(times, square, resolved))


ANALYSIS = Analysis(reduce, [RATES, CURVES], applies=lambda s: len(s.grid["x0"]) > 1, rank=30)
