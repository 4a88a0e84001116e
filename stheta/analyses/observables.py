"""The table of stationary means."""

from collections.abc import Iterator

import numpy as np

from stheta.analyses.analysis import REFERENCE, Analysis, Rows, Source, Table, cells_and_references
from stheta.analyses.averages import averages
from stheta.analyses.doubts import Average
from stheta.study.settings import Study

MEANS = Table(
    "observables",
    "Stationary means; h = 0 is extrapolated to the equation itself",
    "name value low high bias exact burn_in times_averaged tail_index warning order paths_failed "
    "estimator gain reason",
)


def reduce(study: Study, source: Source) -> Iterator[Rows]:
    return (_row(study, average) for average in averages(study, source))


def _row(study: Study, average: Average) -> Rows:
    first, limit, series = average.burn_in, average.extrapolated, average.series[-3:]
    place, interval = study.place(series[-1].cell), series[-1].average(first).interval()
    bias = order = np.nan
    if limit:
        place["h"], interval, (_, bias, order) = 0.0, limit.interval(), limit
    window = (study.times[first], len(study.times) - first)
    tail, failed = np.fmin.reduce([s.tail_index for s in series]), max(s.failed for s in series)
    remarks = (tail, "; ".join(map(str, average.doubts)), order, failed)
    estimator = ("control variates" if average.control else "plain", average.gain, average.fallback)
    name, exact = average.observable.name, average.exact.value
    return MEANS.rows(place, name, *interval, bias, exact, *window, *remarks, *estimator)


ANALYSIS = Analysis(
    reduce,
    [MEANS],
    ("observables", "has_laws", *REFERENCE),
    reads=cells_and_references,
    applies=lambda study: bool(study.observables),
    seconds_per_cell=0.05,
    passes=5,
    rank=10,
)
