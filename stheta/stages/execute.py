"""Runs one job. Each stage's libraries are imported only when it runs."""

import contextlib
import errno
import json
import math
import sys
import time
import traceback
from collections import defaultdict
from functools import partial
from importlib import import_module
from typing import Any

from stheta import files
from stheta.errors import InputError, RunError, StoreError
from stheta.stages.folder import Folder, Shortfall
from stheta.stages.plan import Job
from stheta.study.settings import store_name

ERROR_MARK = "stheta error: "
Done = tuple[dict[str, bytes], Shortfall]  # the files by their paths, and what is missing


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
            folder.complete(job, *_work(folder, job, threads, scheduler))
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
    _log(folder, job, ERROR_MARK + message)
    print(f"{ERROR_MARK}{message}\n", end="", file=sys.stderr, flush=True)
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


def _work(folder: Folder, job: Job, threads: int, scheduler: str | None) -> Done:
    if job.ensemble:
        from stheta.stages.simulation import fill_store

        say = partial(_log, folder, job)
        fill_store(folder.path / job.store, job.ensemble, threads, scheduler, say)
        return {}, Shortfall()
    stages = {"check": _check, "reduce": _reduce, "verdicts": _verdicts, "figures": _figures}
    return stages.get(job.rule, _report)(folder, job)


def _encoded(value: Any) -> bytes:
    return json.dumps(value, default=lambda numeric: numeric.tolist()).encode()


def strict_json(value: Any) -> str:
    """JSON for other programs, in which a number that is not finite is null."""

    def cleaned(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: cleaned(each) for key, each in item.items()}
        if isinstance(item, list | tuple):
            return [cleaned(each) for each in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(cleaned(value), indent=1, allow_nan=False) + "\n"


def _reduced(folder: Folder, job: Job) -> Any:
    """Empty for a job that failed."""
    if damage := folder.damage(job):
        raise StoreError(f"{damage}. Run the study again to make it anew.")
    return files.read_json(folder.path / "reduced" / f"{job.name}.json") or {}


def _check(folder: Folder, job: Job) -> Done:
    from stheta.theory.assumptions import DEFAULT_SECONDS, check_assumptions

    is_second_try = folder.shortfall(job).out_of_time
    check = check_assumptions(
        folder.study.sde, seconds=DEFAULT_SECONDS * (5 if is_second_try else 1)
    )
    shortfall = Shortfall(out_of_time=check["out_of_time"] and not is_second_try)
    return {"reduced/check.json": _encoded(check)}, shortfall


def _reduce(folder: Folder, job: Job) -> Done:
    import numpy as np

    from stheta.ensemble import store
    from stheta.stages.reductions.common import Source

    stores = {
        store_name(need.ensemble): folder.path / need.store for need in job.needs if need.ensemble
    }
    source = Source(
        lambda ensemble: store.read_states(stores[store_name(ensemble)], ensemble),
        lambda ensemble: store.read_failures(stores[store_name(ensemble)], ensemble),
    )
    with np.errstate(all="ignore"):  # failed paths are NaN by design, and are counted
        tables = import_module(f"stheta.stages.reductions.{job.name}").reduce(folder.study, source)
    return {f"reduced/{job.name}.json": _encoded(tables)}, Shortfall()


def _verdicts(folder: Folder, job: Job) -> Done:
    from stheta.report.tables import table_files
    from stheta.stages.verdicts import conclude
    from stheta.theory.assumptions import UNCHECKED

    check, *reductions = (_reduced(folder, need) for need in job.needs)
    tables: dict[str, list[Any]] = defaultdict(list)
    for reduction in reductions:
        for name, rows in reduction.items():
            tables[name] += rows
    summary = {
        **conclude(folder.study, check or UNCHECKED, tables),
        "errors": folder.errors(job.needs),
    }
    outputs = {
        **table_files(tables, folder.study.name),
        "summary.json": strict_json(summary).encode(),
        "reduced/verdicts.json": _encoded({"summary": summary, "tables": tables}),
    }
    return outputs, Shortfall()


def _figures(folder: Folder, job: Job) -> Done:
    from stheta.report.figures.catalogue import draw_all
    from stheta.report.results import Results

    results, errors = Results(folder.study, **_reduced(folder, job.needs[0])), []

    def on_error(name: str, error: Exception) -> None:
        _log(folder, job, traceback.format_exc())
        if not results.summary["errors"]:  # else it lacks the tables of a failure already named
            errors.append(f"figure {name}: {explain(error, job.log)}")

    images, captions = draw_all(results, on_error)
    return {**images, "reduced/figures.json": _encoded(captions)}, Shortfall(errors)


def _report(folder: Folder, job: Job) -> Done:
    from stheta.report.page import report_page
    from stheta.report.results import Results

    concluded, captions = (_reduced(folder, need) for need in job.needs)
    concluded["summary"]["errors"] += folder.errors(job.needs)
    images = {name: (folder.path / "figures" / f"{name}.png").read_bytes() for name in captions}
    page = report_page(Results(folder.study, **concluded), captions, images)
    return {"report.html": page.encode()}, Shortfall()
