"""The mean-square distance between paths that start apart and share their noise."""

from collections import defaultdict
from itertools import product

import numpy as np

from stheta import notation
from stheta.measures import fits
from stheta.measures.estimate import Means, squared_length
from stheta.solver.limits import AGREEMENT
from stheta.stages.reductions.common import Source, Tables, with_limits
from stheta.study.settings import Study, coordinates


def reduce(study: Study, source: Source) -> Tables:
    tables: Tables = defaultdict(list)
    times = np.array(study.times)
    for theta, h, (x0, y0) in product(study.thetas, study.steps, study.start_pairs()):
        first, second = study.cell(theta, h, x0), study.cell(theta, h, y0)
        gap, size = Means(study.paths), Means(study.paths)
        for x, y in zip(source.states(first), source.states(second), strict=True):
            gap.add(squared_length(x - y))
            size.add(squared_length(x))
        square, floor = gap.estimate(), AGREEMENT**2 * size.estimate().value + 1e-290
        failed, limits = study.paths - gap.counts, square.positive_limits()
        resolved = square.is_precise() & (square.value > floor) & (failed == 0)
        place = {**coordinates(first), "y0": notation.point(y0)}
        tables["contraction"] += [
            {
                **place,
                "time": time,
                **with_limits("mean_square", limits, k),
                "resolved": resolved[k],
                "floor": floor[k],
                "paths_failed": failed[k],
            }
            for k, time in enumerate(times)
        ]
        tables["contraction_rates"].append({**place, **fits.decay_rate(times, square, resolved)})
    return tables
