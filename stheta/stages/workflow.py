"""What the Snakefile asks of the package: targets, inputs and resources, by a job's wildcards."""

import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from stheta import files
from stheta.errors import InputError, RunError, at
from stheta.model import values
from stheta.stages.effort import SMALL_SECONDS
from stheta.stages.execute import execute
from stheta.stages.folder import Folder
from stheta.stages.plan import STAGES, Job, up_to
from stheta.study.reading import load

PAPER = ("example-1", "example-2", "example-1-rates", "example-2-rates")
# One thread a job keeps to the core count, and makes sums independent of it. POT would otherwise
# spend seconds importing every array library that is installed.
ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")},
    **{f"POT_BACKEND_DISABLE_{name}": "1" for name in ("JAX", "PYTORCH", "TENSORFLOW", "CUPY")},
}
_KEYS = ("study", "until", "scheduler", "folders", "cluster")


class Runs:
    """The studies of one call of Snakemake.

    `stheta run` takes and surveys their folders itself, and names them in `folders`.
    """

    def __init__(self, config: Mapping[str, Any], is_main_process: bool) -> None:
        os.environ.update(ENVIRONMENT)
        try:
            with at("--config"):
                config = values.mapping(config, lambda key: values.choice(key, _KEYS))
                self.until = values.choice(config.get("until", STAGES[-1]), STAGES)
            self.folders = _folders(config, is_main_process)
        except (InputError, RunError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
        self.scheduler, self.on_cluster = config.get("scheduler"), "cluster" in config
        self.home = "" if "folders" in config else "results/"
        self._jobs = {
            (root, job.name, job.key): job for root, f in self.folders.items() for job in f.jobs
        }

    def _job(self, wildcards: Any) -> Job:
        if (job := self._jobs.get((wildcards.root, wildcards.job, wildcards.key))) is None:
            raise RunError("the study or the package changed after this job was submitted.")
        return job

    def flags(self, _: Any = None) -> list[str]:
        return [
            root + job.flag for root, f in self.folders.items() for job in up_to(f.jobs, self.until)
        ]

    def targets(self, _: Any) -> list[str]:
        has_index = len(self.folders) > 1 and self.until == STAGES[-1]
        return self.flags() + [f"{self.home}index.html"] * has_index

    def inputs(self, wildcards: Any) -> list[str]:
        return [wildcards.root + need.flag for need in self._job(wildcards).needs]

    def threads(self, cores: Callable[[], int]) -> Callable[[Any], int]:
        def threads(wildcards: Any) -> int:
            available = 1 if self.scheduler else cores()
            return self._job(wildcards).effort.threads(
                available, SMALL_SECONDS if self.on_cluster else 1
            )

        return threads

    def memory(self, wildcards: Any, threads: int, attempt: int) -> int:
        return self._job(wildcards).effort.memory_request(threads, attempt)

    def minutes(self, wildcards: Any, threads: int, attempt: int) -> int:
        return self._job(wildcards).effort.minutes_request(threads, attempt)

    def group(self, wildcards: Any) -> str | None:
        job = self._job(wildcards)
        return f"small_{job.stage}" if job.effort.seconds < SMALL_SECONDS else None

    def start(self) -> None:
        for folder in self.folders.values():
            folder.remove_outdated()

    def execute(self, wildcards: Any, threads: int) -> None:
        execute(self.folders[wildcards.root], self._job(wildcards), threads, self.scheduler)

    def write_index(self, path: str) -> None:
        from stheta.report.page import index_page

        summaries = {
            f.path.name: files.read_json(f.path / "summary.json") for f in self.folders.values()
        }
        files.write_atomically(Path(path), index_page(summaries))

    def publish(self, listing: str) -> None:
        from stheta.report.publish import publish

        publish([folder.path for folder in self.folders.values()], Path(listing))


def _folders(config: Mapping[str, Any], is_main_process: bool) -> dict[str, Folder]:
    """By the prefix of their files."""
    if "folders" in config:
        names = PAPER if config["folders"] == "paper" else ()
        return {root: Folder.reopen(Path(root)) for root in [f"{name}/" for name in names] or [""]}
    studies = [load(name) for name in ([str(config["study"])] if "study" in config else PAPER)]
    if set(studies[0].name) & set("{}"):
        raise InputError("Snakemake reads braces in a name as wildcards. Use `stheta run` on it.")
    folders = {f"results/{s.name}/": Folder(Path("results", s.name), s) for s in studies}
    for folder in folders.values() if is_main_process else ():
        folder.take()
        folder.withdraw(folder.pending())
    return folders
