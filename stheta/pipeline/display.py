"""What the commands print."""

import math
import sys
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from stheta import notation
from stheta.ensemble.grid import described
from stheta.files import read_json
from stheta.notation import counted, duration
from stheta.pipeline.effort import starting_seconds
from stheta.pipeline.folder import Folder, Reason
from stheta.pipeline.plan import STAGES, Job, plan
from stheta.report import wording
from stheta.study.settings import Study

_MOST_MEANS = 20
_COLOURS = {"consistent": "green", "proved": "green", "violated": "red", "refuted": "red"}


def console() -> Console:
    # No markup: users' names stay text. Soft wrapping keeps paths whole. In Jupyter, plain lines
    # need no widgets.
    plain: dict[str, Any] = dict.fromkeys(("markup", "highlight", "emoji", "force_jupyter"), False)
    return Console(soft_wrap=True, width=None if sys.stdout.isatty() else 100, **plain)


def _coloured(text: str, word: str) -> Text:
    return Text(text, style=_COLOURS.get(word, "yellow"))


def _table(*headers: str) -> Table:
    return Table(*headers, box=None, pad_edge=False, show_header=any(headers))


def _print_table(console: Console, table: Table) -> None:
    """Without the padding that would end each line."""
    for segments in console.render_lines(table, pad=False):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        console.print(line)


def _warnings(console: Console, summary: dict[str, Any]) -> None:
    for note in summary["notes"]:
        console.print(note)
    warnings(console, summary["warnings"])


def warnings(console: Console, texts: list[str]) -> None:
    for warning in texts:
        console.print(Text.assemble(_coloured("Warning: ", ""), warning))


def work_of(study: Study) -> dict[str, float]:
    return {
        "cells": len(study.cells),
        "references": len(study.references),
        "path_steps": study.path_steps(),
        "disk_bytes": study.disk_bytes(),
        "core_seconds": round(starting_seconds(study) + sum(j.effort.seconds for j in plan(study))),
    }


def checked(console: Console, study: Study, theory: dict[str, Any]) -> None:
    work = work_of(study)
    starts = [notation.brief_point(notation.point(x0)) for x0 in study.grid["x0"]]
    shown = starts if len(starts) <= 6 else [*starts[:6], "..."]
    console.print(
        f"{study.name} is a valid study: {counted(study.sde.n, 'state')}, "
        f"{counted(study.sde.d, 'noise')}, {counted(len(starts), 'start')} ({', '.join(shown)}).\n"
        f"Work: {counted(len(study.cells), 'cell')} and "
        f"{counted(len(study.references), 'reference')}, {work['path_steps']:.2g} path-steps; "
        f"roughly {duration(work['core_seconds'])} on one core, and up to "
        f"{notation.size(work['disk_bytes'])} of disk.\n"
    )
    assumptions(console, theory)
    rates = _table("theta", "rho", "rho-tilde", "step limit")
    for row in theory["theory"]:
        rates.add_row(*("-" if math.isnan(value) else f"{value:.6g}" for value in row.values()))
    if not all(math.isnan(row["rho"]) and math.isnan(row["rho_tilde"]) for row in theory["theory"]):
        console.line()
        _print_table(console, rates)
    _warnings(console, theory)


def assumptions(console: Console, check: dict[str, Any]) -> None:
    table = _table("", "", "")
    for name, status, detail, is_claim in wording.assumption_rows(check):
        table.add_row(f"  {name}" if is_claim else name, _coloured(status, status), Text(detail))
    _print_table(console, table)


def dry_run(console: Console, folder: Folder, pending: dict[Job, Reason]) -> None:
    for job, reason in pending.items():
        console.print(f"{job}  ({reason.text})")
    seconds = starting_seconds(folder.study) + sum(job.effort.seconds for job in pending)
    effort = f", roughly {duration(seconds)} on one core" if pending else ""
    console.print(f"{folder.study.name}: {counted(len(pending), 'job')} would run{effort}.")


def surprises(console: Console, _: Folder, pending: dict[Job, Reason]) -> None:
    for job, reason in pending.items():
        if reason.is_surprising:
            console.print(f"To be redone: {job}, as {reason.text}.")


def outcome(console: Console, folder: Folder, until: str) -> None:
    console.print("", Text(folder.study.name, style="bold"), sep="\n")
    if STAGES.index(until) < STAGES.index("reduce"):
        checks = {j.study.parameters: j.name for j in folder.jobs if j.rule == "check"}
        found = {k: read_json(folder.path / f"reduced/{name}.json") for k, name in checks.items()}
        values = [{**dict(place), **each} for place, each in found.items() if each]
        assumptions(console, {"sweep": values} if folder.study.parts else next(iter(values), {}))
        if folder.has_outdated_results():
            console.print("The tables and figures in the folder are from earlier settings.")
    else:
        summary = read_json(folder.path / "summary.json")
        _means(console, summary)
        if not wording.is_outside(summary):
            _verdicts(console, summary)
        _warnings(console, summary)
    is_complete = until == STAGES[-1]
    console.print(
        f"Report: {folder.path / 'report.html'}" if is_complete else f"Results: {folder.path}"
    )


def _means(console: Console, summary: dict[str, Any]) -> None:
    if not (rows := wording.means(summary)):
        return
    heads = {
        "name": "stationary mean",
        "place": "at",
        "value": "value",
        "interval": "95% interval",
        "exact": "exact",
    }
    heads = {key: head for key, head in heads.items() if any(getattr(row, key) for row in rows)}
    shown, table = (
        rows[:_MOST_MEANS],
        _table(*heads.values(), *[""] * any(row.doubt for row in rows[:_MOST_MEANS])),
    )
    doubts = list(dict.fromkeys(row.doubt for row in shown if row.doubt))
    for row in shown:
        mark = [_coloured(f"({doubts.index(row.doubt) + 1})", "")] if row.doubt else []
        table.add_row(*(Text(getattr(row, key)) for key in heads), *mark)
    for column in table.columns:
        column.overflow = "fold"  # a number is never cut short
    _print_table(console, table)
    for number, doubt in enumerate(doubts, start=1):
        console.print(Text.assemble(_coloured(f"({number}) ", ""), doubt))
    if rows[_MOST_MEANS:]:
        doubted = sum(bool(row.doubt) for row in rows[_MOST_MEANS:])
        console.print(f"The report has {len(rows) - _MOST_MEANS} more, {doubted} of them doubted.")
    console.line()


def _verdicts(console: Console, summary: dict[str, Any]) -> None:
    table, claims = _table("", ""), list(wording.claims(summary))
    for claim in claims:
        counts = [
            _coloured(f"{count} {verdict}", verdict) for verdict, count in claim.counts.items()
        ]
        table.add_row(claim.name, Text(", ").join(counts) or Text(f"not tested: {claim.needs}"))
    _print_table(console, table)
    for check in (check for claim in claims for check in claim.examples):
        if check["verdict"] in ("violated", "inconclusive"):
            place = described(check)
            console.print(f"{check['name']} is {check['verdict']} at {place}: {check['reason']}")
