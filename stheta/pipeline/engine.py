"""Snakemake as a child process."""

import contextlib
import ctypes
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from stheta.files import BUNDLE
from stheta.pipeline.workflow import ENVIRONMENT, NOTE_MARK, START_MARK

_PR_SET_PDEATHSIG = 1


@dataclass(frozen=True)
class Options:
    cores: int
    until: str = "report"
    rerun: str | None = None
    dry_run: bool = False
    profile: str | None = None
    account: str | None = None
    partition: str | None = None
    scheduler: str | None = None
    extra: Sequence[str] = ()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def command(options: Options, is_paper: bool) -> list[str]:
    """Only fixed words name the folders: Snakemake passes its settings through shells."""
    config = [f"folders={'paper' if is_paper else 'here'}", f"until={options.until}"]
    arguments = [
        "--snakefile",
        str(BUNDLE / "Snakefile"),
        "--cores",
        str(options.cores),
        "--nocolor",
    ]
    arguments += ["--workflow-profile", str(BUNDLE / "profiles" / "default")]
    if options.scheduler:
        config.append(f"scheduler={options.scheduler}")
    if options.profile:
        config.append("cluster=yes")
        bundled = BUNDLE / "workflow" / "profiles" / "slurm"
        profile = bundled if options.profile == "slurm" else Path(options.profile).resolve()
        arguments += ["--profile", str(profile)]
    asked = {"slurm_account": options.account, "slurm_partition": options.partition}
    if resources := [f"{name}='{value}'" for name, value in asked.items() if value]:
        arguments += ["--default-resources", *resources]
    # -P: the output folder, where it runs, must not shadow any module.
    return [
        sys.executable,
        "-P",
        "-m",
        "snakemake",
        "--config",
        *config,
        *arguments,
        *options.extra,
    ]


class Engine:
    """Its output is kept in `lines`; and in `log` once work starts, as long as the disk allows."""

    def __init__(self, arguments: list[str], home: Path, handover: str) -> None:
        self.lines: list[str] = []
        self.log, self.has_started = home / "logs" / "snakemake.log", False
        self.notes: queue.SimpleQueue[str] = queue.SimpleQueue()
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
        self.process = subprocess.Popen(
            arguments,
            cwd=home,
            env={**os.environ, **ENVIRONMENT, "PYTHONIOENCODING": "utf-8"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            # If the launcher is killed, so is the work, and the folder is free at once.
            preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,
        )
        self._reader = threading.Thread(target=self._collect, daemon=True)
        self._reader.start()
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError), self.process.stdin as pipe:
            pipe.write(handover)

    def _collect(self) -> None:
        assert self.process.stdout is not None
        logged = 0
        with self.process.stdout as output:
            for line in output:
                self.lines.append(line)
                self.has_started |= line.startswith(START_MARK)
                if line.startswith(NOTE_MARK):
                    self.notes.put(line.removeprefix(NOTE_MARK).strip())
                if self.has_started:
                    with contextlib.suppress(OSError):
                        self.log.parent.mkdir(exist_ok=True)
                        with self.log.open("a" if logged else "w", encoding="utf-8") as file:
                            file.writelines(self.lines[logged:])
                        logged = len(self.lines)

    def wait(self, seconds: float) -> int | None:
        """The exit status, or None if it is still running."""
        try:
            status = self.process.wait(seconds)
        except subprocess.TimeoutExpired:
            return None
        self._reader.join(5)
        return status

    def stop(self, gently: bool) -> None:
        """Gently, it gets time to cancel its cluster jobs. Local work is safe to kill."""
        if gently:
            self.process.send_signal(signal.SIGINT)
            self.wait(60)
        self.process.kill()
        self.process.wait()
