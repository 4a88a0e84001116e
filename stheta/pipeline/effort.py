"""Rough estimates of a job's time and memory, for progress, threads and cluster requests."""

import math
from functools import cache
from typing import NamedTuple

from stheta.analyses.analysis import Analysis
from stheta.ensemble.settings import Ensemble
from stheta.model.sde import SDE, fingerprint
from stheta.study.settings import Study

SMALL_SECONDS = 60  # a job this short is not worth a place of its own in a cluster's queue
_BASE_MEGABYTES = 800
_BYTES_PER_SECOND = 1.5e8
_STAGE_SECONDS = {"check": 1, "verdicts": 1, "figures": 6, "report": 0.5}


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
    nanoseconds = 1.5 * ensemble.cell.sde.d * ensemble.summands + _step_nanoseconds(
        ensemble.cell.sde
    )
    storing = ensemble.paths * ensemble.path_bytes / _BYTES_PER_SECOND
    seconds = 0.05 + 1e-9 * nanoseconds * ensemble.path_steps + storing
    return Effort(seconds, 5e-6 * ensemble.chunk * ensemble.path_bytes, ensemble.chunks)


def of_stage(study: Study, rule: str) -> Effort:
    cell = study.ensemble(study.cells[0])
    rows = len(study.cells) * len(study.times) * (study.sde.n + 4)
    megabytes = 300 + 1e-5 * cell.chunk * cell.path_bytes + 2e-3 * rows + 6 * study.sde.n
    return Effort(_STAGE_SECONDS.get(rule, 0.3) + 0.01 * len(study.cells), megabytes)


def of_analysis(study: Study, analysis: Analysis) -> Effort:
    size = study.paths * study.ensemble(study.cells[0]).path_bytes
    seconds = analysis.seconds_per_cell + analysis.passes * size / _BYTES_PER_SECOND
    return of_stage(study, "reduce")._replace(seconds=0.3 + len(study.cells) * seconds)
