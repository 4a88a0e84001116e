"""Draws every figure that applies to a study."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib.style

from stheta.report.figures import curves, in_step, laws, style
from stheta.report.results import Results

FIGURES = {
    "failures": curves.failures,
    "rate": in_step.rate,
    "contraction": curves.contraction,
    "mixing": curves.mixing,
    "second-moment": curves.second_moment,
    "strong-error": curves.strong_error,
    "observables": in_step.observables,
    "densities-over-time": laws.over_time,
    "densities-by-start": laws.by_start,
    "joint-density": laws.joint,
    "pairs": laws.pairs,
    "scatter": laws.scatter,
    "kolmogorov-smirnov": laws.kolmogorov_smirnov,
}


def draw_all(
    results: Results, on_error: Callable[[str, Exception], None]
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The files by their path, and each figure's caption and width by its name."""
    files: dict[str, bytes] = {}
    captions = {}
    with matplotlib.style.context(["default", style.SETTINGS]):
        for name, draw in FIGURES.items():
            try:
                if drawing := draw(results):
                    files |= {f"figures/{name}.{k}": v for k, v in _rendered(drawing).items()}
                    width = drawing.figure.get_figwidth()
                    captions[name] = {"caption": drawing.caption, "inches": width}
            except Exception as error:
                on_error(name, error)
    return files, captions


def _rendered(drawing: style.Drawing) -> dict[str, bytes]:
    images = {}
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        buffer = io.BytesIO()
        drawing.figure.savefig(buffer, format=kind, metadata=metadata)
        drawing.figure.set_layout_engine("none")  # once is enough, and it is the slow part
        images[kind] = buffer.getvalue()
    return images
