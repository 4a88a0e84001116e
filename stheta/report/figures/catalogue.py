"""This module draws every figure that applies to a study, and renders each as PNG and PDF."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from stheta.ensemble.grid import row_label
from stheta.report.figures import style
from stheta.report.results import ReportData
from stheta.sources import import_submodules

# A PDF gets no creation date, so that the same results give the same bytes.
_METADATA_BY_FORMAT: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}}


def draw_all(
    results: ReportData, on_error: Callable[[str, Exception], None]
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Draw every figure that applies to a study, and return the image files and the captions.

    The files are keyed by their path in the results folder. The captions are keyed by the figure's
    name, and each is a dict of the `caption`, the width in `inches`, and its `section` of the
    report. If a figure raises an exception, `on_error` is told and the others are still drawn.
    """
    files: dict[str, bytes] = {}
    captions = {}
    # In a parameter sweep, the figures of a single equation are drawn for the middle value alone.
    middle_results = results.at_middle_of_sweep()
    middle_value = row_label(dict(middle_results.study.parameters))  # empty without a sweep
    import_submodules("stheta.report.figures")  # importing the modules registers their figures
    with matplotlib.style.context(["default", style.RC_PARAMS]):
        for entry in sorted(style.REGISTERED_FIGURES):
            shown_results = results if entry.shows_sweep else middle_results
            if entry.table not in shown_results.tables:
                continue
            try:
                drawing = entry.draw(shown_results)
                if drawing is None:
                    continue
                caption = drawing.caption
                if not entry.shows_sweep and middle_value not in caption:
                    caption += f" The figure is for {middle_value}."
                for extension, content in _render_images(drawing).items():
                    files[f"figures/{entry.name}.{extension}"] = content
                captions[entry.name] = {
                    "caption": caption,
                    "inches": drawing.figure.get_figwidth(),
                    "section": entry.section,
                }
            except Exception as error:
                on_error(f"figure {entry.name}", error)
    return files, captions


def _render_images(drawing: style.Drawing) -> dict[str, bytes]:
    """Return the contents of a figure's PNG file and PDF file, by file extension."""
    figure = drawing.figure
    _limit_mathtext_to_offsets(figure)
    # The layout is computed once here, and not again for each file.
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    figure.set_layout_engine(None)
    images = {}
    for extension, metadata in _METADATA_BY_FORMAT.items():
        buffer = io.BytesIO()
        figure.savefig(buffer, format=extension, metadata=metadata)
        images[extension] = buffer.getvalue()
    return images


def _limit_mathtext_to_offsets(figure: Figure) -> None:
    """Use mathtext, which is slow, only for linear axes with an offset or a factor such as ×10⁶."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            formatter = axis.get_major_formatter()
            if isinstance(formatter, ScalarFormatter):
                formatter.set_locs(list(axis.get_majorticklocs()))
                formatter.set_useMathText(bool(formatter.get_offset()))
