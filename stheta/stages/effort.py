"""Rough estimates of a job's time and memory, for progress, threads and cluster requests."""

import math
from functools import cache
from typing import NamedTuple

from stheta.ensemble.settings import Ensemble
from stheta.model.sde import SDE, fingerprint
from stheta.study.settings import Study

SMALL_SECONDS = 60  # a job this short is not worth a place of its own in a cluster's queue
_BASE_MEGABYTES = 800
_BYTES_PER_SECOND = 1.5e8
_SECONDS_PER_CELL = {"distances": 0.1, "laws": 0.07, "mixing": 0.12, "verdicts": 0.02}
_FIXED_SECONDS = {"check": 1, "figures": 8, "laws": 1}


class Effort(NamedTuple):
    seconds: float  # on one core
    megabytes: float  # for each thread
    pieces: int = 1  # that can run side by side

    def threads(self, cores: int, seconds_each: float) -> int:
        return max(1, min(cores, self.pieces, int(self.seconds / seconds_each)))

    def memory_request(self, threads: int, attempt: int) -> int:
        return math.ceil((_BASE_MEGABYTES + threads * self.megabytes) * 2 ** (attempt - 1))

    def minutes_request(self, threads: int, attempt: int) -> int:
        """Five times the estimate, as nodes differ, plus time to start and compile."""
        return math.ceil((3 + 5 * self.seconds / threads / 60) * 2 ** (attempt - 1))


@cache
def _step_nanoseconds(sde: SDE) -> float:
    """The length of the equation's canonical text stands for its number of operations."""
    couplings = sum(len(b.free_symbols) for b in sde.b)
    elimination = 0.2 * sde.n**3 if couplings > 10 * sde.n else 0
    return len(fingerprint(sde)) / 150 + elimination


def of_simulation(ensemble: Ensemble) -> Effort:
    nanoseconds = 1.5 * ensemble.sde.d * ensemble.summands + _step_nanoseconds(ensemble.sde)
    storing = ensemble.paths * ensemble.path_bytes / _BYTES_PER_SECOND
    seconds = 0.05 + 1e-9 * nanoseconds * ensemble.path_steps + storing
    return Effort(seconds, 5e-6 * ensemble.chunk * ensemble.path_bytes, ensemble.chunks)


def of_analysis(study: Study, name: str) -> Effort:
    cells = len(study.thetas) * len(study.steps) * len(study.starts)
    cell = study.cell(study.thetas[0], study.steps[0], study.starts[0])
    seconds = _FIXED_SECONDS.get(name, 0.3) + cells * _SECONDS_PER_CELL.get(name, 0.01)
    if name in ("moments", "distances", "contraction", "observables"):
        seconds += cells * cell.paths * cell.path_bytes / _BYTES_PER_SECOND
    rows = cells * len(study.times) * (study.sde.n + 4)
    return Effort(
        seconds, 300 + 1e-5 * cell.chunk * cell.path_bytes + 2e-3 * rows + 6 * study.sde.n
    )
