"""A study's output folder: who holds it, and which of its jobs are done.

Besides its flag, a job that writes tables or figures keeps a list of them with their checksums.
That list tells when they are damaged, and which files are ours to remove when they are out of date.
"""

import json
import time
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import IO

from stheta import files
from stheta.ensemble import receipts
from stheta.errors import InputError, RunError
from stheta.stages.plan import Job, plan
from stheta.study.reading import parse_study
from stheta.study.settings import Study

_SNAPSHOT = "records/study.json"
_LOCK = "records/stheta.lock"
_OURS = ("ensembles", "references", "reduced", "tables", "figures", "summary.json", "report.html")


class Folder:
    def __init__(self, path: Path, study: Study) -> None:
        self.path, self.study = path, study
        self.held: IO[bytes] | None = None

    @classmethod
    def reopen(cls, path: Path) -> "Folder":
        """With the study as the run saw it at its start, whatever was edited since."""
        snapshot = files.read_json(path / _SNAPSHOT)
        if snapshot is None:
            raise RunError(f"{path.resolve()} holds no run. Does this machine share that folder?")
        return cls(path, parse_study(snapshot["text"].encode(), snapshot["name"], _SNAPSHOT))

    @cached_property
    def jobs(self) -> list[Job]:
        return plan(self.study)

    def require_ours(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give --out a folder.")
        for place in (self.path / name for name in _OURS if not (self.path / _LOCK).exists()):
            if place.is_file() or any(place.glob("*")):
                raise InputError(
                    f"{place} was not written by a stheta run, and could be overwritten. Give "
                    "--out a new folder."
                )

    def take(self) -> None:
        """Hold the folder until this process and its children end, however they end."""
        self.require_ours()
        for _ in range(20):  # a run that was just killed may take a moment to let go
            if handle := files.lock(self.path / _LOCK, wait=False):
                self.held = handle
                snapshot = {"name": self.study.name, "text": self.study.text}
                files.write_atomically(self.path / _SNAPSHOT, json.dumps(snapshot))
                return
            time.sleep(0.05)
        raise RunError(
            f"another run is using {self.path}. Wait for it, or give --out another folder."
        )

    def pending(self, rerun: str | None = None) -> dict[Job, str]:
        """The jobs that are not done, each with the reason. Reads every stored byte."""
        reasons: dict[Job, str] = {}
        for job in self.jobs:
            if job.stage == rerun:
                reasons[job] = "asked for"
            elif not (self.path / job.flag).exists():
                reasons[job] = "new, changed or unfinished"
            elif damage := self.damage(job):
                reasons[job] = damage
            elif any(need in reasons for need in job.needs):
                reasons[job] = "its input is to be redone"
        return reasons

    def damage(self, job: Job) -> str | None:
        if job.ensemble:
            return receipts.first_fault(self.path / job.store, job.ensemble.chunks, job.key)
        key, written = self._listed(job)
        if key != job.key:
            return "its files are from other settings"
        changed = (
            name for name, known in written.items() if files.checksum(self.path / name) != known
        )
        return next((f"{name} is damaged or missing" for name in changed), None)

    def share_unstored(self, job: Job) -> float:
        """Of a simulation's chunks, by counting receipts without verifying them."""
        assert job.ensemble is not None
        return max(0.0, 1 - receipts.count_issued(self.path / job.store) / job.ensemble.chunks)

    def withdraw(self, jobs: Iterable[Job]) -> None:
        for job in jobs:
            (self.path / job.flag).unlink(missing_ok=True)

    def remove_outdated(self) -> None:
        """So that a run which stops early leaves no table or figure that passes for its own."""
        for job in self.jobs:
            if not job.ensemble and self._listed(job)[0] != job.key:
                self.forget(job)

    def forget(self, job: Job) -> None:
        """Remove the job's flags and old logs, and the files it wrote that nobody has changed."""
        for folder, ending in (("records", "done"), ("logs", "log")):
            for path in (self.path / folder / job.rule).glob(
                f"{job.name}.{'[0-9a-f]' * 16}.{ending}"
            ):
                if path != self.path / job.log:
                    path.unlink(missing_ok=True)
        for name, known in self._listed(job)[1].items():
            inside = (self.path / name).resolve().is_relative_to(self.path.resolve())
            if inside and files.checksum(self.path / name) == known:
                (self.path / name).unlink()

    def complete(self, job: Job, outputs: dict[str, bytes]) -> None:
        """List the files first, so that a kill leaves none unaccounted for; the flag comes last."""
        if outputs:
            listed = {name: files.content_checksum(content) for name, content in outputs.items()}
            files.write_atomically(self._list(job), json.dumps({"key": job.key, "files": listed}))
        for name, content in outputs.items():
            files.write_atomically(self.path / name, content)
        files.write_atomically(self.path / job.flag, f"{job}\n")

    def _list(self, job: Job) -> Path:
        return self.path / "records" / job.rule / f"{job.name}.json"

    def _listed(self, job: Job) -> tuple[str | None, dict[str, str]]:
        record = files.read_json(self._list(job))
        record = record if isinstance(record, dict) else {}
        return record.get("key"), record.get("files", {})
