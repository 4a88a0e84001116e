"""This analysis gives the observables' means over time, in a study of a finite time."""

from collections.abc import Iterator

import numpy as np

from stheta.analyses.analysis import Analysis, EnsembleReader, Rows, Table
from stheta.analyses.study_observables import observables_of
from stheta.measures.estimate import BatchMeans
from stheta.study.settings import Study

TRANSIENTS = Table(
    "transients",
    title="The observables' means over time, on the paths that have not failed",
    columns="name time value low high paths_failed",
)


def reduce(study: Study, source: EnsembleReader) -> Iterator[Rows]:
    """Yield each cell's mean of each observable at every saved time.

    It is NaN at a time when the observable is not finite on some path that has not failed.
    """
    observables = observables_of(study)
    for cell in study.cells:
        means = [BatchMeans(study.paths) for _ in observables]
        survivors = np.zeros(len(study.times), dtype=int)
        for states in source.states(cell):
            survivors += (~np.isnan(states[..., 0])).sum(axis=0)
            for observable, mean in zip(observables, means, strict=True):
                mean.add(observable.values(states))
        for observable, mean in zip(observables, means, strict=True):
            estimate = mean.estimate()
            skewness = [estimate[k].skewness_allowance() for k in range(len(study.times))]
            half_width = estimate.half_width() + skewness
            value = np.where(mean.counts == survivors, estimate.value, np.nan)
            yield TRANSIENTS.rows(
                study.cell_columns(cell),
                name=observable.name,
                time=np.array(study.times),
                value=value,
                low=value - half_width,
                high=value + half_width,
                paths_failed=study.paths - survivors,
            )


ANALYSIS = Analysis(
    reduce,
    tables=[TRANSIENTS],
    settings=("observables",),
    applies=lambda study: bool(study.observables) and not study.is_long_run,
    rank=18,
)
