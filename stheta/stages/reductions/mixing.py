"""W_p from the law at each time to the stationary law, for which the horizon's stands."""

from collections import defaultdict
from itertools import product

import numpy as np

from stheta import notation
from stheta.ensemble.settings import Ensemble
from stheta.measures import fits
from stheta.measures.estimate import Estimate, alive, head, squared_length
from stheta.measures.sampled import REPEATS, Design, stands_out
from stheta.stages.reductions.common import Source, Tables, with_limits
from stheta.study.settings import Study, coordinates
from stheta.theory.bounds import implicit_map

_MAX_TIMES = 20


def reduce(study: Study, source: Source) -> Tables:
    tables: Tables = defaultdict(list)
    design = Design.within(study.paths, 500 if study.sde.n == 1 else 64)
    chosen = _chosen_times(len(study.times))
    declared = {"sample_size": design.size, "repeats": REPEATS}
    for theta, h in product(study.thetas, study.steps):
        finals, floors, whole = {}, {}, {}
        for x0 in study.starts:
            cell = study.cell(theta, h, x0)
            sample = head(source.states(cell), max(design.paths, 1), chosen)
            finals[x0] = sample[:, -1]
            curve = [design.distances(at, finals[x0], study.powers) for at in sample.swapaxes(0, 1)]
            floors[x0] = curve[-1]
            whole[x0] = not any(status.any() for status, _ in source.failures(cell))
            curves = Estimate.stack(curve)
            _add_curve(tables, study, cell, chosen, curves, finals[x0], declared, whole[x0])
        for x0, y0 in study.start_pairs():
            distance = design.distances(finals[x0], finals[y0], study.powers)
            tables["limits"] += [
                {
                    **coordinates(study.cell(theta, h, x0)),
                    "y0": notation.point(y0),
                    "p": p,
                    **with_limits("value", distance.positive_limits(), i),
                    "floor": floors[x0].value[i],
                    "distinct": stands_out(distance, floors[x0])[i]
                    and whole[x0]
                    and whole[y0]
                    and distance.value[i] > _tiny(x0, y0) ** p,
                    **declared,
                }
                for i, p in enumerate(study.powers)
            ]
    return tables


def _tiny(*points: tuple[float, ...]) -> float:
    """A distance that rounding, or a start all but forgotten, explains where there is no noise."""
    return 1e-9 * float(np.abs(points).max())


def _chosen_times(count: int) -> np.ndarray:
    """All the saved times, or a choice that thins out as the distance nears its floor."""
    if count <= _MAX_TIMES:
        return np.arange(count)
    thinning = np.geomspace(_MAX_TIMES // 2, count - 1, _MAX_TIMES // 2).round().astype(int)
    return np.union1d(np.arange(_MAX_TIMES // 2), thinning)


def _add_curve(
    tables: Tables,
    study: Study,
    cell: Ensemble,
    chosen: np.ndarray,
    curves: Estimate,
    final: np.ndarray,
    declared: dict[str, int],
    is_whole: bool,
) -> None:
    """Every time is compared with the horizon, so a failure at any time spoils them all."""
    times = np.array(study.times)[chosen]
    mapped = implicit_map(study.sde, cell.theta, cell.h, np.vstack([cell.x0, alive(final)]))
    start_gap = squared_length(mapped[1:] - mapped[0]).mean() if len(mapped) > 1 else np.nan
    for i, p in enumerate(study.powers):
        curve, floor = curves[i], curves[i][-1:]
        resolved = stands_out(curve, floor) & (curve.value > _tiny(cell.x0) ** p) & is_whole
        place, limits = {**coordinates(cell), "p": p}, curve.positive_limits()
        tables["mixing"] += [
            {
                **place,
                "time": time,
                **with_limits("value", limits, k),
                "floor": floor.value[0],
                "resolved": resolved[k],
                **declared,
            }
            for k, time in enumerate(times)
        ]
        # Near the horizon the distance to its law falls to 0, whatever the true rate.
        rate = fits.decay_rate(times, curve, resolved & (times <= study.horizon / 2))
        tables["mixing_rates"].append({**place, **rate, "start_gap": start_gap})
