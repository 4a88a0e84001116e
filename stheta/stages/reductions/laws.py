"""For one state: the true W_p between the stationary laws, without sampling."""

from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np

from stheta import notation
from stheta.errors import LawError
from stheta.measures import fits
from stheta.measures.exact_law import ExactLaw
from stheta.measures.law import Distances, exact_law, scheme_law
from stheta.stages.reductions.common import Row, Source, Tables, rate_columns
from stheta.study.settings import Study


def reduce(study: Study, _: Source) -> Tables:
    tables: Tables = defaultdict(list)
    by_support: dict[tuple[float, float], ExactLaw] = {}

    @cache
    def measure(exact: ExactLaw, theta: float, h: float) -> Distances | str:
        try:
            return scheme_law(exact, theta, h, study.powers)[1]
        except LawError as error:
            return str(error)

    for x0 in study.starts:
        start = notation.point(x0)
        try:
            exact = exact_law(study.sde, x0[0])
        except LawError as error:
            cells = product(study.thetas, study.steps)
            tables["law_refusals"] += [_refusal(theta, h, start, str(error)) for theta, h in cells]
            continue
        exact = by_support.setdefault(exact.interval, exact)
        x = np.interp(np.linspace(0, 1, 400), np.linspace(0, 1, 101), _quantiles(exact))
        tables["exact_densities"].append({"x0": start, "x": x, "density": exact.density(x)})
        for theta in study.thetas:
            found = {h: measure(exact, theta, h) for h in study.steps}
            tables["law_refusals"] += [
                _refusal(theta, h, start, why) for h, why in found.items() if isinstance(why, str)
            ]
            usable = {h: each for h, each in found.items() if not isinstance(each, str)}
            for i, p in enumerate(study.powers):
                place = {"theta": theta, "x0": start, "p": p, "estimator": "law"}
                rows = [_distance_row(place, h, d.value[i], d.error[i]) for h, d in usable.items()]
                tables["distances"] += rows
                if len(study.steps) >= fits.MIN_POINTS and rows:
                    tables["rates"].append({**place, **_rate(rows, _width(exact) ** p)})
    return tables


def _quantiles(exact: ExactLaw) -> np.ndarray:
    levels = 1 / (1 + np.exp(np.linspace(11, -11, 101)))
    return np.interp(levels, exact.below, exact.mesh)


def _refusal(theta: float, h: float, start: str, reason: str) -> Row:
    return {"theta": theta, "h": h, "x0": start, "reason": reason}


def _distance_row(place: Row, h: float, value: float, error: float) -> Row:
    limits = {"value": value, "low": max(0.0, value - error), "high": value + error}
    return {**place, "h": h, **limits, "resolved": value > 10 * error}


def _width(exact: ExactLaw) -> float:
    low, high = exact.span(0.25)
    return high - low


def _rate(rows: list[Row], unit: float) -> Row:
    """`unit` is about the distance from the law to a point."""
    fitted = [row for row in rows if row["resolved"]][-fits.MIN_POINTS :]
    steps, values, highs = (np.array([row[k] for row in fitted]) for k in ("h", "value", "high"))
    if len(fitted) < fits.MIN_POINTS:
        return rate_columns(fits.NO_SLOPE, steps, np.nan)
    slope = fits.exact_log_slope(np.log(steps), values, highs - values)
    return {**rate_columns(slope, steps, 0.0), "law_saturation": values[-1] / unit}
