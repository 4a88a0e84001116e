"""What each stage reads and writes. Its libraries are imported only when it runs."""

import json
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from stheta import files
from stheta.errors import StoreError
from stheta.pipeline.folder import Folder
from stheta.pipeline.plan import Job

if TYPE_CHECKING:
    from stheta.report.results import Results

Outputs = dict[str, bytes]  # by their paths in the folder
OnError = Callable[[str, Exception], None]  # told of a part that failed, while the rest goes on
_SECOND_TRY = 5  # times the first try's budget


def _encoded(value: Any) -> bytes:
    return json.dumps(value, default=lambda numeric: numeric.tolist()).encode()


def strict_json(value: Any) -> str:
    """JSON for other programs, in which a number that is not finite is null."""

    def finite(text: str) -> float | None:
        return number if math.isfinite(number := float(text)) else None

    return json.dumps(json.loads(_encoded(value), parse_constant=finite), indent=1) + "\n"


def _read(folder: Folder, job: Job) -> Any:
    """What an earlier job handed on; empty if it failed."""
    if damage := folder.damage(job):
        raise StoreError(f"{damage}. Run the study again to make it anew.")
    return files.read_json(folder.path / "reduced" / f"{job.name}.json") or {}


def check(folder: Folder, job: Job, _: OnError) -> Outputs:
    from stheta.theory.assumptions import DEFAULT_SECONDS, check_assumptions

    seconds = DEFAULT_SECONDS * (_SECOND_TRY if folder.shortfall(job).out_of_time else 1)
    return {"reduced/check.json": _encoded(check_assumptions(folder.study.sde, seconds=seconds))}


def reduce(folder: Folder, job: Job, _: OnError) -> Outputs:
    from stheta.analyses.analysis import Source
    from stheta.ensemble import store

    assert job.analysis is not None
    stores = {n.ensemble.cell: (folder.path / n.store, n.ensemble) for n in job.needs if n.ensemble}
    source = Source(lambda cell, name: store.read(*stores[cell], name))
    tables = job.analysis.run(folder.study, source).items()
    return {f"reduced/{job.name}.json": _encoded([[t.name, t.title, c] for t, c in tables if c])}


def verdicts(folder: Folder, job: Job, on_error: OnError) -> Outputs:
    from stheta.report import tables
    from stheta.theory.bounds import UNCHECKED
    from stheta.verdicts.summary import conclude

    found, *reductions = (_read(folder, need) for need in job.needs)
    frames, titles = tables.joined(part for reduction in reductions for part in reduction)
    errors = folder.errors(job.needs)
    summary, concluded = conclude(folder.study, found or UNCHECKED, frames, on_error)
    summary["errors"] = errors
    parts = [[name, titles[name], frame.to_dict("list")] for name, frame in concluded.items()]
    return {
        **tables.table_files(concluded, titles, folder.study.name),
        "summary.json": strict_json(summary).encode(),
        "reduced/verdicts.json": _encoded({"summary": summary, "tables": parts}),
    }


def _results(folder: Folder, job: Job) -> "Results":
    from stheta.report import tables
    from stheta.report.results import Results

    concluded = _read(folder, job.needs[0])
    return Results(folder.study, concluded["summary"], *tables.joined(concluded["tables"]))


def figures(folder: Folder, job: Job, on_error: OnError) -> Outputs:
    from stheta.report.figures.catalogue import draw_all

    images, captions = draw_all(_results(folder, job), on_error)
    return {**images, "reduced/figures.json": _encoded(captions)}


def report(folder: Folder, job: Job, _: OnError) -> Outputs:
    from stheta.report.page import report_page

    results, captions = _results(folder, job), _read(folder, job.needs[1])
    results.summary["errors"] += folder.errors(job.needs)
    images = {name: (folder.path / "figures" / f"{name}.png").read_bytes() for name in captions}
    return {"report.html": report_page(results, captions, images).encode()}
