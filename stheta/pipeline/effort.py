"""Rough estimates of a job's time and memory, for progress, threads and cluster requests.

The constants are fitted to the gallery; `benchmarks/estimates.py` holds them against real runs.
"""

import math
import os
from functools import lru_cache
from typing import NamedTuple

from stheta.analyses.analysis import Analysis
from stheta.ensemble.settings import Ensemble
from stheta.model.nodes import Named, parts_of
from stheta.model.sde import SDE
from stheta.study.settings import Study

SMALL_SECONDS = 60  # a job this short is not worth a place of its own in a cluster's queue
_BASE_MEGABYTES = 800
_BYTES_PER_SECOND = 1.5e8


def available_cores() -> int:
    """Those that this process may use; in a Slurm job, no more than the job was given."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    given = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return max(1, min(cores, int(given))) if given.isdecimal() else cores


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


@lru_cache(maxsize=8)
def _operations(sde: SDE) -> float:
    """In the coefficients; a function such as exp takes about as long as ten."""
    parts = parts_of([*sde.b, *(entry for row in sde.g for entry in row)])
    return len(parts) + 10 * sum(part.is_Function for part in parts)


@lru_cache(maxsize=8)
def _step_nanoseconds(sde: SDE) -> float:
    parts = parts_of(sde.b, stop=Named)  # whose couplings stay sparse
    is_dense = sum(len(part.args) for part in parts if part.is_Add) > 10 * sde.n
    return 0.25 * _operations(sde) + (0.2 * sde.n**3 if is_dense else 0)


def starting_seconds(study: Study) -> float:
    """To load the libraries and to compile the equation, beside what the jobs take."""
    return 6 + _operations(study.sde) / 150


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
    seconds = {
        "check": 0.3 + (_operations(study.sde) + study.sde.n**2 / 5) / 250,
        "figures": 3.5 + 0.5 * min(study.sde.n, 6) + 0.05 * min(len(study.cells), 50),
    }
    return Effort(seconds.get(rule, 0.3) + 0.005 * len(study.cells), megabytes)


def of_analysis(study: Study, analysis: Analysis) -> Effort:
    size = study.paths * study.ensemble(study.cells[0]).path_bytes
    seconds = analysis.seconds_per_cell + analysis.passes * size / _BYTES_PER_SECOND
    seconds, megabytes = 0.3 + len(study.cells) * seconds, of_stage(study, "reduce").megabytes
    if study.sde.n == 2 and study.has_laws and analysis.name in ("plane_laws", "observables"):
        return Effort(seconds + 2, megabytes + 600)  # the exact law, and the most for its matrix
    return Effort(seconds, megabytes)
