"""What the Snakefile asks of the package: targets, inputs and resources, by a job's wildcards."""

import json
import os
import re
import sys
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from stheta import files
from stheta.analyses.analysis import analyses
from stheta.errors import InputError, RunError, at
from stheta.model import values
from stheta.notation import duration
from stheta.pipeline import marks, slurm_plugin
from stheta.pipeline.dask_cluster import require_fit_workers
from stheta.pipeline.effort import SMALL_SECONDS, available_cores
from stheta.pipeline.environment import ENVIRONMENT
from stheta.pipeline.execute import explain
from stheta.pipeline.folder import Folder
from stheta.pipeline.plan import STAGES, Job, up_to
from stheta.pipeline.workers import dispatch
from stheta.study.reading import load

PAPER = ("example-1", "example-2", "example-1-rates", "example-2-rates")
_KEYS = ("study", "until", "scheduler", "folders", "cluster")


class Survey(NamedTuple):
    folder: Folder
    pending: Collection[Job] = ()
    afresh: bool = False


class Runs:
    """The studies of one call of Snakemake. Nothing is written until `start`, which a dry run
    never reaches.

    `stheta run` surveys the folders itself, names them in `folders`, and sends what it found on
    standard input.
    """

    def __init__(self, config: Mapping[str, Any], workflow: Any) -> None:
        os.environ.update(ENVIRONMENT)
        with _reported(""):
            with at("--config"):
                config = values.mapping(config, lambda key: values.choice(key, _KEYS))
                self.until = values.choice(config.get("until", STAGES[-1]), STAGES)
            self.is_launched, self._must_start = "folders" in config, workflow.is_main_process
            handed = json.load(sys.stdin) if self.is_launched and self._must_start else {}
            self._surveys = _surveys(config, workflow.is_main_process, handed.get("surveys"))
        # Given to each rule, these leave a profile's default resources as they are.
        self.resources = {"mem_mb": self.memory, "runtime": self.minutes, **handed.get("site", {})}
        # Inside a cluster's job Snakemake plans on the whole node, whatever the job was given.
        self._cores = sys.maxsize if workflow.is_main_process else available_cores()
        self._places = threading.Semaphore(self._cores)
        slurm_plugin.mend(self._about_limit)
        self.folders = {root: survey.folder for root, survey in self._surveys.items()}
        self.scheduler, self.on_cluster = config.get("scheduler"), "cluster" in config
        self.has_sweep = any(folder.study.parts for folder in self.folders.values())
        self.home = "" if self.is_launched else "results/"
        self._starting = threading.Lock()
        self._jobs = {
            (root, job.name, job.key): job for root, f in self.folders.items() for job in f.jobs
        }
        self._workflow = workflow
        self._pending = {job for survey in self._surveys.values() for job in survey.pending}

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
        return [*self.flags(), f"{self.home}index.html"] if has_index else self.flags()

    def analyses(self) -> list[str]:
        return [analysis.name for analysis in analyses()]

    def roots(self) -> str:
        return "|".join(map(re.escape, self.folders))

    def maker(self, wildcards: Any) -> str:
        """The flag of the job that writes a file which users may ask for by name."""
        rule = {"figures": "figures", "report.html": "report"}.get(wildcards.file.split("/")[0])
        jobs = self.folders[wildcards.root].jobs
        return wildcards.root + next(job.flag for job in jobs if job.rule == (rule or "verdicts"))

    def deliver(self, path: str) -> None:
        with _reported(""):
            if not Path(path).exists():
                raise RunError(f"this study makes no {path}. See the folder for what it does make.")
        Path(path).touch()

    def inputs(self, wildcards: Any) -> list[str]:
        from snakemake.io import ancient

        if not self._workflow.is_main_process:  # else each member of a group starts a Snakemake
            self._workflow.execution_settings.use_threads = True
        job = self._job(wildcards)
        flags = [wildcards.root + need.flag for need in job.needs]
        if job not in self._pending:
            return list(map(ancient, flags))  # keys decide what is done, not time stamps
        # Its flag may stay until the run starts, so it must be forced.
        self._workflow.dag.forcefiles.add(wildcards.root + job.flag)
        return flags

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
        with self._starting, _reported(marks.ERROR if self.is_launched else ""):
            if not self._must_start:
                return
            for folder, pending, afresh in self._surveys.values():
                folder.take(pending, afresh)
            self._must_start = False
            if self.is_launched:
                marks.say(marks.START)
            if self.scheduler:
                for folder in self.folders.values():
                    require_fit_workers(self.scheduler, folder.path)

    def execute(self, wildcards: Any, threads: int) -> None:
        self.start()  # in case Snakemake was told to skip its hooks
        folder, job = self.folders[wildcards.root], self._job(wildcards)
        with self._places:
            dispatch(
                folder, job, min(threads, self._cores), self.scheduler, retried=self.on_cluster
            )

    def _about_limit(self, minutes: int) -> None:
        said = f"The partition allows {minutes} min for a job. A longer cell takes several."
        cells = [job for job in self._pending if job.ensemble]
        for job in sorted(cells, key=lambda job: job.effort.seconds / job.effort.pieces)[-1:]:
            if job.ensemble and (seconds := job.effort.seconds / job.effort.pieces) > 30 * minutes:
                fitting = max(1, int(job.ensemble.chunk * 10 * minutes / seconds))
                said += (
                    f" But one chunk of {job.store} may take {duration(seconds)}, and must finish "
                    f"in one job. Set `chunk: {fitting}` in the study."
                )
        marks.say(marks.NOTE, said)

    def finish(self) -> None:
        """A failed analysis lets the jobs go on, and yet fails the run."""
        if not self.is_launched and any(folder.held for folder in self.folders.values()):
            with _reported(""):
                require_no_errors(self.folders.values(), self.until)

    def write_index(self, path: str) -> None:
        from stheta.report.page import index_page

        summaries = {
            f.path.name: files.read_json(f.path / "summary.json") for f in self.folders.values()
        }
        files.write_atomically(Path(path), index_page(summaries))

    def publish(self, listing: str) -> None:
        from stheta.report.publish import publish

        publish([folder.path for folder in self.folders.values()], Path(listing))


def require_no_errors(folders: Iterable[Folder], until: str) -> None:
    if errors := [
        f"{f.path}: {error}" for f in folders for error in f.errors(up_to(f.jobs, until))
    ]:
        raise RunError("\n".join([*errors, "The rest is whole. The same command tries again."]))


@contextmanager
def _reported(mark: str) -> Iterator[None]:
    """Snakemake would show a traceback."""
    try:
        yield
    except (InputError, RunError, OSError) as error:
        print(f"{mark or 'Error: '}{explain(error)}", file=sys.stderr, flush=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


def handover(surveys: Mapping[str, Survey], site: Mapping[str, str]) -> str:
    """`site` has resources for every job."""
    plain = {
        root: [folder.snapshot(), [job.flag for job in pending], afresh]
        for root, (folder, pending, afresh) in surveys.items()
    }
    return json.dumps({"surveys": plain, "site": site})


def _surveys(config: Mapping[str, Any], is_main_process: bool, handed: Any) -> dict[str, Survey]:
    """By the prefix of their files."""
    surveys = {}
    if handed:
        for root, (snapshot, flags, afresh) in handed.items():
            folder, known = Folder.reopen(Path(root), snapshot), set(flags)
            surveys[root] = Survey(folder, [j for j in folder.jobs if j.flag in known], afresh)
        return surveys
    if "folders" in config:
        roots = [f"{name}/" for name in PAPER] if config["folders"] == "paper" else [""]
        return {root: Survey(Folder.reopen(Path(root))) for root in roots}
    for study in map(load, [str(config["study"])] if "study" in config else PAPER):
        if set(study.name) & set("{}"):
            raise InputError("Snakemake reads braces in a name as wildcards. Use `stheta run`.")
        path = Path("results", study.name)
        folder = Folder(path, study) if is_main_process else Folder.reopen(path)
        folder.require_ours()
        surveys[f"{path}/"] = Survey(folder, folder.pending() if is_main_process else ())
    return surveys
