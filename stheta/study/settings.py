"""A study: an equation, and the grid of ensembles to run for it."""

from dataclasses import dataclass
from itertools import combinations, pairwise, product

from stheta import notation
from stheta.ensemble.settings import Ensemble
from stheta.files import digest
from stheta.model.sde import SDE

Point = tuple[float, ...]


@dataclass(frozen=True)
class Study:
    name: str
    text: str
    sde: SDE
    thetas: tuple[float, ...]  # rising
    steps: tuple[float, ...]  # from coarse to fine
    starts: tuple[Point, ...]
    times: tuple[float, ...]
    paths: int
    seed: int
    chunk: int
    powers: tuple[float, ...]
    reference_step: float | None
    reference_theta: float
    observables: dict[str, str]
    density_times: tuple[float, ...]
    compare_at: float

    @property
    def horizon(self) -> float:
        return self.times[-1]

    def cell(self, theta: float, h: float, x0: Point) -> Ensemble:
        ratio = round(h / self.reference_step) if self.reference_step else 1
        odd_part = ratio // (ratio & -ratio)  # powers of two share their noise with no summing
        return Ensemble(
            self.sde, x0, theta, h, self.times, self.paths, self.seed, self.chunk, odd_part
        )

    def reference(self, x0: Point) -> Ensemble:
        assert self.reference_step is not None
        return self.cell(self.reference_theta, self.reference_step, x0)

    def cells(self) -> list[Ensemble]:
        return [self.cell(*place) for place in product(self.thetas, self.steps, self.starts)]

    def references(self) -> list[Ensemble]:
        return [self.reference(x0) for x0 in self.starts] if self.reference_step else []

    def start_pairs(self) -> list[tuple[Point, Point]]:
        """The starts to compare: every pair of up to five, else each with the next."""
        return list(
            combinations(self.starts, 2) if len(self.starts) <= 5 else pairwise(self.starts)
        )

    def path_steps(self) -> int:
        return sum(ensemble.path_steps for ensemble in self.cells() + self.references())

    def disk_bytes(self) -> int:
        """Before compression, which saves about a fifth."""
        return sum(e.paths * e.path_bytes for e in self.cells() + self.references())

    def featured_theta(self) -> float:
        """The theta of the figures that show a single cell: the middle one."""
        return self.thetas[len(self.thetas) // 2]


def store_name(ensemble: Ensemble, is_reference: bool = False) -> str:
    """Where an ensemble is stored, within the study's folder."""
    start = notation.point(ensemble.x0)
    if len(start) > 60:  # a file's name is limited to 255 bytes
        start = f"point-{digest(start)[:10]}"
    theta, h = notation.exact(ensemble.theta), notation.exact(ensemble.h)
    return f"{'references' if is_reference else 'ensembles'}/theta={theta}/h={h}/x0={start}.zarr"


def coordinates(ensemble: Ensemble) -> dict[str, float | str]:
    """The columns that name a cell in a table."""
    return {"theta": ensemble.theta, "h": ensemble.h, "x0": notation.point(ensemble.x0)}
