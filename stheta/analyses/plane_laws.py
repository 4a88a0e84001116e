"""For two states: the true W_p between the stationary laws, without sampling."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from stheta.analyses.analysis import Analysis, Rows, Source, Table
from stheta.analyses.laws import DENSITIES, DISTANCES, RATES, REFUSALS, rows_of_line
from stheta.ensemble.grid import Cell, Place
from stheta.errors import LawError
from stheta.laws.line import Distances
from stheta.laws.plane.distance import distances
from stheta.laws.plane.law import PlaneLaw
from stheta.laws.plane.stationary import ExactPlaneLaw, exact_plane_law, scheme_plane_law
from stheta.schemes.step import Method
from stheta.study.settings import Study

JOINT = Table("exact_joint", None, "x y density levels")
ERROR = Table("law_error", None, "x y excess")
_DRAWN = 120  # nodes a side
_DRAWN_TAIL = 2e-4
_SHARES = (0.99, 0.9, 0.5)  # of the mass, inside the contours


def reduce(study: Study, _: Source) -> Iterator[Rows]:
    @cache  # so that starts with one law share the work
    @np.errstate(all="ignore")
    def measure(exact: ExactPlaneLaw, method: Method) -> tuple[PlaneLaw, Distances] | LawError:
        try:
            law = scheme_plane_law(exact, method)
            return law, Distances(*distances(law, exact.law, method.sde.domain, study.powers))
        except LawError as error:
            return error.with_traceback(None)  # which would keep the matrices

    for cells in study.by_reference():
        try:
            exact = exact_plane_law(cells[0].sde, cells[0].x0)
        except LawError as error:
            yield from (REFUSALS.rows(study.place(cell), str(error)) for cell in cells)
            continue
        yield from _pictures(study, study.place(cells[0]), exact.law)
        for line in study.along("h", among=cells):
            found: dict[Cell, Distances | LawError] = {}
            for cell in line:
                outcome = measure(exact, Method(cell.sde, cell.scheme, cell.theta, cell.h))
                found[cell] = outcome if isinstance(outcome, LawError) else outcome[1]
                if cell == study.featured() and not isinstance(outcome, LawError):
                    yield _error_map(study.place(cell), exact.law, outcome[0])
            yield from rows_of_line(study, found, exact.law.width())


def _pictures(study: Study, place: Place, exact: PlaneLaw) -> Iterator[Rows]:
    law = exact.bulk(_DRAWN_TAIL, _DRAWN)
    for i, (name, axis) in enumerate(zip(study.sde.state, law.axes, strict=True)):
        whole = exact.on([axis, exact.axes[1]] if i == 0 else [exact.axes[0], axis])
        yield DENSITIES.rows(place, name, axis.x, whole.sum(axis=1 - i) / axis.widths)
    order = np.argsort(-law.density.ravel())
    levels = np.interp(_SHARES, np.cumsum(law.mass.ravel()[order]), law.density.ravel()[order])
    x, y = (axis.x.tolist() for axis in law.axes)
    yield JOINT.rows(place, x, y, law.density.tolist(), levels.tolist())


def _error_map(place: Place, exact: PlaneLaw, law: PlaneLaw) -> Rows:
    shown = exact.bulk(_DRAWN_TAIL, _DRAWN)
    excess = PlaneLaw(shown.axes, law.on(shown.axes) - shown.mass)
    is_resolved = np.abs(excess.mass).sum() > 10 * (law.error + exact.error)
    x, y = (axis.x.tolist() for axis in shown.axes)
    return ERROR.rows(place, x, y, excess.density.tolist() if is_resolved else None)


ANALYSIS = Analysis(
    reduce,
    [RATES, DISTANCES, REFUSALS, DENSITIES, JOINT, ERROR],
    ("powers",),
    reads=lambda study: [],
    applies=lambda study: study.sde.n == 2 and study.has_laws,
    seconds_per_cell=0.4,
    rank=25,
)
