"""A study's output folder: who holds it, and which of its jobs are done.

Besides its flag, a job that writes tables or figures keeps a list of them with their checksums.
That list tells when they are damaged, and which files are ours to remove when they are out of date.
"""

import json
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from stheta import files
from stheta.ensemble import receipts, upgrade
from stheta.ensemble.settings import simulation_code
from stheta.errors import InputError, RunError, StoreError
from stheta.pipeline.plan import Job, plan
from stheta.study.reading import parse_study
from stheta.study.settings import Study

_SNAPSHOT = "records/study.json"
_LOCK = "records/stheta.lock"
_OURS = ("ensembles", "references", "reduced", "tables", "figures", "summary.json", "report.html")


class Shortfall(NamedTuple):
    """What a job that let the run go on left undone. The next run tries it again."""

    errors: Sequence[str] = ()
    out_of_time: bool = False


class Reason(NamedTuple):
    """Why a job must run."""

    text: str
    is_surprising: bool = False  # stored work is to be redone, though the study has not changed


class Folder:
    def __init__(self, path: Path, study: Study, kept: dict[str, str] | None = None) -> None:
        self.path, self.study = path, study
        self.kept = kept or {}  # by store, the other solver whose numbers it still holds
        self.jobs = plan(study, self.kept)
        self.held: IO[bytes] | None = None

    @classmethod
    def reopen(cls, path: Path, snapshot: dict[str, Any] | None = None) -> "Folder":
        """With the study as the run saw it at its start, whatever was edited since."""
        if not (snapshot := snapshot or files.read_json(path / _SNAPSHOT)):
            raise RunError(f"{path.resolve()} holds no run. Does this machine share that folder?")
        study = parse_study(snapshot["text"].encode(), snapshot["name"], _SNAPSHOT)
        return cls(path, study, snapshot.get("kept"))

    def snapshot(self) -> dict[str, Any]:
        about = {"kept": self.kept, "probed_by": simulation_code()}
        return {"name": self.study.name, "text": self.study.text, **about}

    def job(self, flag: str) -> Job:
        if (job := next((job for job in self.jobs if job.flag == flag), None)) is None:
            raise RunError("the study or the package changed after this job was submitted.")
        return job

    def require_ours(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give --out a folder.")
        for place in (self.path / name for name in _OURS if not (self.path / _LOCK).exists()):
            if place.is_file() or any(place.glob("*")):
                raise InputError(
                    f"{place} was not written by a stheta run, and could be overwritten. Give "
                    "--out a new folder."
                )

    def require_free(self) -> None:
        if (self.path / _LOCK).exists():
            self._lock().close()

    def _lock(self) -> IO[bytes]:
        for _ in range(20):  # a run that was just killed may take a moment to let go
            if handle := files.lock(self.path / _LOCK, wait=False):
                return handle
            time.sleep(0.05)
        raise RunError(
            f"another run is using {self.path}. Wait for it, or give --out another folder."
        )

    def take(self, pending: Iterable[Job], afresh: bool) -> None:
        """Hold the folder until this process ends, however it ends. This is a run's first write,
        and it removes no result. With `afresh`, each simulation will start from no chunk."""
        self.require_ours()
        self.held = self._lock()
        files.write_atomically(self.path / _SNAPSHOT, json.dumps(self.snapshot()))
        for request in self.path.glob("records/*/*.afresh"):
            request.unlink()
        # Snakemake refuses an output older than its input, as after a copy from a fast clock.
        now = (self.path / _SNAPSHOT).stat().st_mtime
        for flag in (
            flag for flag in self.path.glob("records/*/*.done") if flag.stat().st_mtime > now
        ):
            files.write_atomically(flag, flag.read_bytes())
        for job in pending:
            (self.path / job.flag).unlink(missing_ok=True)
            if afresh and job.ensemble:
                files.write_atomically(self._record(job, "afresh"), "")

    def pending(self, rerun: str | None = None) -> dict[Job, Reason]:
        """The jobs that are not done. Reads every stored byte, and writes none."""
        obsolete = self._keep_stores() if rerun != "simulate" else {}
        reasons: dict[Job, Reason] = {}
        for job in self.jobs:
            if job.stage == rerun:
                reasons[job] = Reason("asked for")
            elif job.ensemble and job.store in obsolete:
                reasons[job] = Reason(obsolete[job.store], is_surprising=True)
            elif not (self.path / job.flag).exists():
                reasons[job] = Reason("new, changed or unfinished")
            elif damage := self.damage(job):
                reasons[job] = Reason(damage, is_surprising=True)
            elif (shortfall := self.shortfall(job)).errors or shortfall.out_of_time:
                reasons[job] = Reason("it failed" if shortfall.errors else "it ran out of time")
            elif any(need in reasons for need in job.needs):
                reasons[job] = Reason("its input is to be redone")
        return reasons

    def _keep_stores(self) -> dict[str, str]:
        """Plan on the stores from other code that still hold; say why the others do not."""
        last = files.read_json(self.path / _SNAPSHOT) or {}
        probed = last["kept"] if last.get("probed_by") == simulation_code() else {}
        obsolete: dict[str, str] = {}
        for job in self.jobs:
            stored = job.ensemble and upgrade.as_stored(self.path / job.store, job.ensemble)
            if not stored or stored == job.ensemble:
                continue
            try:
                is_known = probed.get(job.store) == stored.solver
                why = None if is_known else upgrade.why_obsolete(self.path / job.store, stored)
            except StoreError as error:
                why = str(error)
            (obsolete if why else self.kept)[job.store] = why or stored.solver
        if self.kept:
            self.jobs = plan(self.study, self.kept)
        return obsolete

    def damage(self, job: Job) -> str | None:
        if job.ensemble:
            return receipts.first_fault(self.path / job.store, job.ensemble.chunks, job.key)
        written = (record := self._listed(job)).get("files", {})
        if record.get("key") != job.key:
            return "its files are from other settings"
        changed = (
            name for name, known in written.items() if files.checksum(self.path / name) != known
        )
        return next((f"{name} is damaged or missing" for name in changed), None)

    def share_unstored(self, job: Job) -> float:
        """Of a simulation's chunks, by counting receipts without verifying them."""
        assert job.ensemble is not None
        return max(0.0, 1 - len(receipts.issued(self.path / job.store)) / job.ensemble.chunks)

    def shortfall(self, job: Job) -> Shortfall:
        record = self._listed(job)
        return (
            Shortfall(*record.get("shortfall", ())) if record.get("key") == job.key else Shortfall()
        )

    def errors(self, jobs: Iterable[Job]) -> list[str]:
        return [error for job in jobs for error in self.shortfall(job).errors]

    def has_outdated_results(self) -> bool:
        return any(self._listed(job).get("key", job.key) != job.key for job in self.jobs[-3:])

    def begin(self, job: Job) -> None:
        """Remove what the job replaces. New tables also retire the figures and the report that
        were made from the old ones, which would pass for theirs."""
        self._forget(job)
        if job.rule == "verdicts":
            for later in self.jobs[-2:]:
                if self._listed(later).get("key") != later.key:
                    self._forget(later)
        if self._record(job, "afresh").exists():
            receipts.clear(self.path / job.store)
            self._record(job, "afresh").unlink()

    def _forget(self, job: Job) -> None:
        """Remove the job's flags and old logs, and the files it wrote that nobody has changed."""
        for folder, ending in (("records", "done"), ("logs", "log")):
            for path in (self.path / folder / job.rule).glob(
                f"{job.name}.{'[0-9a-f]' * 16}.{ending}"
            ):
                if path != self.path / job.log:
                    path.unlink(missing_ok=True)
        for name, known in self._listed(job).get("files", {}).items():
            inside = (self.path / name).resolve().is_relative_to(self.path.resolve())
            if inside and files.checksum(self.path / name) == known:
                (self.path / name).unlink()

    def complete(self, job: Job, outputs: dict[str, bytes], shortfall: Shortfall) -> None:
        """List the files first, so that a kill leaves none unaccounted for; the flag comes last."""
        if not job.ensemble:
            listed = {name: files.content_checksum(content) for name, content in outputs.items()}
            record = {"key": job.key, "files": listed, "shortfall": shortfall}
            files.write_atomically(self._record(job, "json"), json.dumps(record))
        for name, content in outputs.items():
            files.write_atomically(self.path / name, content)
        files.write_atomically(self.path / job.flag, f"{job}\n")

    def _record(self, job: Job, ending: str) -> Path:
        return self.path / "records" / job.rule / f"{job.name}.{ending}"

    def _listed(self, job: Job) -> dict[str, Any]:
        record = files.read_json(self._record(job, "json"))
        return record if isinstance(record, dict) else {}
