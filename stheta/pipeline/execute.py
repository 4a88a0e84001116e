"""Runs one job, and records how it ended."""

import contextlib
import errno
import json
import time
import traceback
from functools import partial

from stheta import files
from stheta.errors import InputError, RunError, StoreError
from stheta.pipeline import marks, stages
from stheta.pipeline.folder import Folder, Shortfall
from stheta.pipeline.plan import Job
from stheta.pipeline.simulation import fill_store


def execute(folder: Folder, job: Job, threads: int = 1, scheduler: str | None = None) -> None:
    """Do the job and record it; or leave a one-line reason in its log and on standard error."""
    start = time.monotonic()
    with contextlib.suppress(OSError):
        (folder.path / job.log).unlink()
    _log(folder, job, str(job))
    try:
        # A cluster job can outlive the run that submitted it.
        lock = files.lock(folder.path / "records" / job.rule / f"{job.name}.lock", wait=True)
        with lock or contextlib.nullcontext():
            folder.begin(job)
            _work(folder, job, threads, scheduler)
    except Exception as error:
        _log(folder, job, traceback.format_exc())
        record_failure(folder, job, error, can_go_on=not isinstance(error, OSError | StoreError))
    else:
        _log(folder, job, f"done in {time.monotonic() - start:.2f} s")


def _log(folder: Folder, job: Job, line: str) -> None:
    with contextlib.suppress(OSError):
        (folder.path / job.log).parent.mkdir(parents=True, exist_ok=True)
        with (folder.path / job.log).open("a", encoding="utf-8") as file:
            print(line, file=file)


def record_failure(folder: Folder, job: Job, error: Exception, can_go_on: bool) -> None:
    """An analysis loses only its own results, and the run goes on. Other failures stop it."""
    message = f"{job}: {explain(error, job.log)}"
    if can_go_on and job.rule in ("check", "reduce", "figures"):
        _log(folder, job, message)
        folder.complete(job, {}, Shortfall(errors=[message]))
        return
    _log(folder, job, marks.ERROR + message)
    marks.say(marks.ERROR, message)
    raise error


def explain(error: BaseException, log: str = "") -> str:
    if isinstance(error, InputError | RunError | StoreError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"the disk is full, or a quota is reached ({error.strerror}). Free some space and run "
            "the same command again: finished work is kept."
        )
    if isinstance(error, OSError):
        return f"{error}. Check the folder and its permissions, and run the same command again."
    if isinstance(error, MemoryError):
        return "memory ran out. Set a smaller `chunk` in the study, or use fewer cores."
    return f"unexpected {type(error).__name__}: {' '.join(str(error).split())}. Details: {log}"


def _work(folder: Folder, job: Job, threads: int, scheduler: str | None) -> None:
    errors = []

    def on_error(part: str, error: Exception) -> None:
        _log(folder, job, traceback.format_exc())
        errors.append(f"{part}: {explain(error, job.log)}")

    outputs, is_late = {}, False
    if job.ensemble:
        say = partial(_log, folder, job)
        fill_store(folder.path / job.store, job.ensemble, threads, scheduler, say)
    else:
        outputs = getattr(stages, job.rule)(folder, job, on_error)
    if job.rule == "check" and not folder.shortfall(job).out_of_time:  # it gets one more try
        is_late = json.loads(outputs[f"reduced/{job.name}.json"])["out_of_time"]
    folder.complete(job, outputs, Shortfall(errors, is_late))
