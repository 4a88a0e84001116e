"""report.html and the index: single files that work offline."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import yaml

from stheta.ensemble.grid import described
from stheta.report import tables, wording
from stheta.report.equation import typeset
from stheta.report.results import Results

_MAX_ROWS = 400


def _render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template(template).render(wording=wording, described=described, **values)
    return page.encode(errors="replace").decode()  # a file's name need not be valid text


def _tables(results: Results) -> Iterator[dict[str, Any]]:
    for name, frame in results.tables.items():
        if title := results.titles[name]:
            title, frame = tables.abridged(title, frame)
            records = frame.head(_MAX_ROWS).to_dict("records")
            rows = [tables.rounded(record).values() for record in records]
            yield {
                "name": name,
                "title": title,
                "columns": [*frame],
                "rows": rows,
                "total": len(frame),
            }


def report_page(results: Results, captions: dict[str, Any], images: dict[str, bytes]) -> str:
    lines, parameters = typeset(results.study.sde)
    figures = [
        {"name": name, **about, "png": base64.b64encode(images[name]).decode()}
        for name, about in captions.items()
    ]
    settings = results.summary["settings"]
    return _render(
        "report.html",
        study=results.study,
        summary=results.summary,
        equations=lines,
        parameters=parameters,
        figures=figures,
        tables=list(_tables(results)),
        study_file=yaml.safe_dump(
            settings, sort_keys=False, default_flow_style=None, allow_unicode=True
        ),
    )


def notebook_view(summary: dict[str, Any], figures: dict[str, Path], tables: list[str]) -> str:
    images = {name: base64.b64encode(path.read_bytes()).decode() for name, path in figures.items()}
    return _render("notebook.html", summary=summary, figures=images, tables=tables)


def index_page(summaries: dict[str, Any]) -> str:
    """`summaries` is by the name of the study's folder."""
    return _render("index.html", summaries=summaries)
