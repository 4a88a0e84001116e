"""Runs one job. Each stage's libraries are imported only when it runs."""

import contextlib
import errno
import json
import math
import sys
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Callable
from importlib import import_module
from typing import Any

from stheta import files
from stheta.errors import RunError, StoreError
from stheta.stages.folder import Folder
from stheta.stages.plan import Job
from stheta.study.settings import store_name

ERROR_MARK = "stheta error: "
Outputs = dict[str, bytes]

_SOLVER = ("stheta.ensemble.store", "stheta.solver.kernel", "scipy.linalg", "dask.threaded")
_LIBRARIES = {
    "check": ("stheta.theory.assumptions",),
    "simulate": _SOLVER,
    "reference": _SOLVER,
    "reduce": ("stheta.ensemble.store", "scipy.linalg"),
    "reduce distances": ("ot", "stheta.measures.line"),
    "reduce mixing": ("ot", "stheta.measures.line"),
    "verdicts": ("stheta.stages.verdicts",),
    "figures": ("stheta.report.figures.catalogue",),
    "report": ("stheta.report.page",),
}
_importing = threading.Lock()


def execute(folder: Folder, job: Job, threads: int = 1, scheduler: str | None = None) -> None:
    """Do the job and record it; or leave a one-line reason in its log and on standard error."""
    log = folder.path / job.log

    def say(line: str) -> None:
        with contextlib.suppress(OSError):
            log.parent.mkdir(parents=True, exist_ok=True)
            with log.open("a", encoding="utf-8") as file:
                print(line, file=file)

    start = time.monotonic()
    with contextlib.suppress(OSError):
        log.unlink()
    say(str(job))
    try:
        # A cluster job can outlive the run that submitted it.
        lock = files.lock(folder.path / "records" / job.rule / f"{job.name}.lock", wait=True)
        with lock or contextlib.nullcontext():
            folder.forget(job)
            folder.complete(job, _work(folder, job, threads, scheduler, say))
    except Exception as error:
        say(traceback.format_exc())
        message = f"{ERROR_MARK}{job}: {explain(error, str(log.resolve()))}"
        say(message)
        print(f"{message}\n", end="", file=sys.stderr, flush=True)
        raise
    say(f"done in {time.monotonic() - start:.2f} s")


def explain(error: BaseException, log: str = "") -> str:
    if isinstance(error, RunError | StoreError):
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


def _work(
    folder: Folder, job: Job, threads: int, scheduler: str | None, say: Callable[[str], None]
) -> Outputs:
    _import_libraries(job, scheduler)
    if job.ensemble:
        from stheta.stages.simulation import fill_store

        fill_store(folder.path / job.store, job.ensemble, threads, scheduler, say)
        return {}
    stages = {"check": _check, "reduce": _reduce, "verdicts": _verdicts, "figures": _figures}
    return stages.get(job.rule, _report)(folder, job)


def _import_libraries(job: Job, scheduler: str | None) -> None:
    """Jobs share a process, and threads that import a package together can see it half made."""
    names = [*_LIBRARIES.get(job.rule, ()), *_LIBRARIES.get(f"{job.rule} {job.name}", ())]
    names += [f"stheta.stages.reductions.{job.name}"] if job.rule == "reduce" else []
    with _importing:
        for name in names + ["distributed"] * bool(scheduler):
            import_module(name)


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
    if damage := folder.damage(job):
        raise RunError(f"{damage}. Run the study again to make it anew.")
    return files.read_json(folder.path / "reduced" / f"{job.name}.json")


def _check(folder: Folder, job: Job) -> Outputs:
    from stheta.theory.assumptions import check_assumptions

    return {"reduced/check.json": _encoded(check_assumptions(folder.study.sde))}


def _reduce(folder: Folder, job: Job) -> Outputs:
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
    return {f"reduced/{job.name}.json": _encoded(tables)}


def _verdicts(folder: Folder, job: Job) -> Outputs:
    from stheta.report.tables import table_files
    from stheta.stages.verdicts import conclude

    check, *reductions = (_reduced(folder, need) for need in job.needs)
    tables: dict[str, list[Any]] = defaultdict(list)
    for reduction in reductions:
        for name, rows in reduction.items():
            tables[name] += rows
    summary = conclude(folder.study, check, tables)
    return {
        **table_files(tables, folder.study.name),
        "summary.json": strict_json(summary).encode(),
        "reduced/verdicts.json": _encoded({"summary": summary, "tables": tables}),
    }


def _figures(folder: Folder, job: Job) -> Outputs:
    from stheta.report.figures.catalogue import draw_all
    from stheta.report.results import Results

    images, captions = draw_all(Results(folder.study, **_reduced(folder, job.needs[0])))
    return {**images, "reduced/figures.json": _encoded(captions)}


def _report(folder: Folder, job: Job) -> Outputs:
    from stheta.report.page import report_page
    from stheta.report.results import Results

    concluded, captions = (_reduced(folder, need) for need in job.needs)
    images = {name: (folder.path / "figures" / f"{name}.png").read_bytes() for name in captions}
    return {
        "report.html": report_page(Results(folder.study, **concluded), captions, images).encode()
    }
