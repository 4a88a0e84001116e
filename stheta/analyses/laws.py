"""For one state: the true W_p between the stationary laws, without sampling."""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from stheta.analyses import distances
from stheta.analyses.analysis import Analysis, Rows, Source, Table
from stheta.ensemble.grid import Cell
from stheta.errors import LawError
from stheta.laws.exact import MeshLaw
from stheta.laws.line import Distances, exact_law, scheme_law
from stheta.measures import fits
from stheta.schemes.step import Method
from stheta.study.settings import Study

DISTANCES = distances.DISTANCES._replace(columns="p estimator value low high resolved")
RATES = distances.RATES._replace(columns=f"p estimator {fits.RATE_COLUMNS} law_saturation")
REFUSALS = Table("law_refusals", "Cells for which the true W_p is not given", "reason")
DENSITIES = Table("exact_densities", None, "component x density")


def reduce(study: Study, _: Source) -> Iterator[Rows]:
    known: dict[tuple, MeshLaw] = {}  # so that starts with one law share the work

    @cache
    def measure(exact: MeshLaw, method: Method) -> Distances | LawError:
        try:
            return scheme_law(exact, method, study.powers)[1]
        except LawError as error:
            return error

    for cells in study.by_reference():
        try:
            exact = exact_law(cells[0].sde, cells[0].x0[0])
        except LawError as error:
            yield from (REFUSALS.rows(study.place(cell), str(error)) for cell in cells)
            continue
        exact = known.setdefault((cells[0].sde, exact.interval), exact)
        levels = 1 / (1 + np.exp(np.linspace(11, -11, 101)))  # dense in the tails, out to 2e-5
        x = np.interp(
            np.linspace(0, 100, 400), range(101), np.interp(levels, exact.below, exact.mesh)
        )
        yield DENSITIES.rows(study.place(cells[0]), study.sde.state[0], x, exact.density(x))
        for line in study.along("h", among=cells):
            found = {c: measure(exact, Method(c.sde, c.scheme, c.theta, c.h)) for c in line}
            yield from rows_of_line(study, found, exact.width())


def rows_of_line(
    study: Study, outcomes: Mapping[Cell, Distances | LawError], width: float
) -> Iterator[Rows]:
    """The cells differ in h alone. `width` is the exact law's interquartile range."""
    for cell, each in outcomes.items():
        if isinstance(each, LawError):
            yield REFUSALS.rows(study.place(cell), str(each))
    if not (found := {c: each for c, each in outcomes.items() if isinstance(each, Distances)}):
        return
    steps, place = np.array([cell.h for cell in found]), study.place(next(iter(found)), without="h")
    values, errors = np.transpose(list(found.values()), (1, 2, 0))
    for p, value, error in zip(study.powers, values, errors, strict=True):
        low, high, resolved = np.maximum(0, value - error), value + error, value > 10 * error
        yield DISTANCES.rows({**place, "h": steps}, p, "law", value, low, high, resolved)
        fitted, rate, saturation = np.flatnonzero(resolved)[-fits.MIN_POINTS :], fits.Rate(), np.nan
        if len(fitted) == fits.MIN_POINTS:
            rate = fits.exact_rate(steps[fitted], value[fitted], (high - value)[fitted])
            saturation = value[fitted[-1]] / width**p
        if len(study.steps) >= fits.MIN_POINTS:
            yield RATES.rows(place, p, "law", *rate, saturation)


ANALYSIS = Analysis(
    reduce,
    [RATES, DISTANCES, REFUSALS, DENSITIES],
    ("powers",),
    reads=lambda study: [],
    applies=lambda study: study.sde.n == 1 and study.has_laws,
    seconds_per_cell=0.1,
    rank=25,
)
