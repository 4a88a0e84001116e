"""Draws every figure that applies to a study."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib.style

from stheta.report.figures import style
from stheta.report.results import Results
from stheta.sources import modules_of


def draw_all(
    results: Results, on_error: Callable[[str, Exception], None]
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The files by their path, and each figure's caption and width by its name."""
    files: dict[str, bytes] = {}
    captions = {}
    modules_of("stheta.report.figures")
    with matplotlib.style.context(["default", style.SETTINGS]):
        for _, name, table, draw in sorted(style.FIGURES):
            try:
                if table in results.tables and (drawing := draw(results)):
                    files |= {f"figures/{name}.{k}": v for k, v in _rendered(drawing).items()}
                    width = drawing.figure.get_figwidth()
                    captions[name] = {"caption": drawing.caption, "inches": width}
            except Exception as error:
                on_error(f"figure {name}", error)
    return files, captions


def _rendered(drawing: style.Drawing) -> dict[str, bytes]:
    images = {}
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        buffer = io.BytesIO()
        drawing.figure.savefig(buffer, format=kind, metadata=metadata)
        drawing.figure.set_layout_engine("none")  # once is enough, and it is the slow part
        images[kind] = buffer.getvalue()
    return images
