"""What the figures of the laws show: histograms, a scatter, and Kolmogorov-Smirnov tests."""

from itertools import combinations, pairwise

import numpy as np

from stheta import notation
from stheta.measures.density import bulk, histogram, kolmogorov_smirnov
from stheta.measures.estimate import alive, head
from stheta.stages.reductions.common import Row, Source, Tables
from stheta.study.settings import Study, coordinates

_MAX_PATHS = 65536
_MAX_NUMBERS = 4_000_000  # held at once for the tests, which look at every saved time
_MAX_SCATTER = 10_000
_MAX_COMPONENTS = 6
_MAX_STARTS = 6


def reduce(study: Study, source: Source) -> Tables:
    cells = [
        study.cell(study.featured_theta(), study.steps[-1], x0) for x0 in study.starts[:_MAX_STARTS]
    ]
    shown = np.unique(np.linspace(0, study.sde.n - 1, _MAX_COMPONENTS).round().astype(int))
    indices = [study.times.index(time) for time in (*study.density_times, study.horizon)]
    *snapshots, final = head(source.states(cells[0]), _MAX_PATHS, indices)[..., shown].swapaxes(
        0, 1
    )
    scatter = alive(final)[:_MAX_SCATTER]
    # Each start takes paths of its own: on shared noise the curves would agree whatever the law.
    share = min(study.paths, _MAX_PATHS) // len(cells)
    compared = study.times.index(study.compare_at)
    separate = [
        head(source.states(cell), (k + 1) * share, compared)[k * share :, shown]
        for k, cell in enumerate(cells if len(cells) > 1 else ())
    ]
    picture = {
        **coordinates(cells[0]),
        "components": [study.sde.state[i] for i in shown],
        "over_time": [
            {
                "time": time,
                "marginals": _marginals(sample),
                "joint": histogram(sample) if study.sde.n == 2 else None,
            }
            for time, sample in zip(study.density_times, snapshots, strict=True)
        ],
        "by_start": [
            {"x0": notation.point(cell.x0), "marginals": _marginals(sample)}
            for cell, sample in zip(cells, separate, strict=False)
        ],
        "pairs": [
            {"components": pair, "joint": histogram(final[:, pair])}
            for pair in combinations(range(len(shown)) if study.sde.n > 2 else (), 2)
        ],
        "scatter": {"points": scatter, "range": [bulk(c) for c in scatter.T]}
        if study.sde.n == 2 and len(scatter)
        else None,
    }
    paths = min(_MAX_PATHS // 4, max(2, _MAX_NUMBERS // len(study.times)))
    first_state = head((chunk[..., 0] for chunk in source.states(cells[0])), paths)
    place = {**coordinates(cells[0]), "component": study.sde.state[0]}
    return {"picture": [picture], "ks": [{**place, **row} for row in _tests(study, first_state)]}


def _marginals(sample: np.ndarray) -> list[Row | None]:
    return [histogram(column[:, None]) for column in sample.T]


def _tests(study: Study, sample: np.ndarray) -> list[Row]:
    half = len(sample) // 2
    designs = {"same": (slice(None), slice(None)), "disjoint": (slice(half), slice(half, 2 * half))}
    rows = []
    for k, (earlier, later) in enumerate(pairwise(study.times)):
        for name, (before, after) in designs.items():
            a, b = sample[before, k], sample[after, k + 1]
            statistic, p_value = kolmogorov_smirnov(a, b)
            test = {"statistic": statistic, "p_value": p_value, "sample_size": len(a)}
            rows.append({"earlier": earlier, "time": later, "paths": name, **test})
    return rows
