"""Draws every figure that applies to a study."""

import io
import threading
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
_drawing = threading.Lock()  # Matplotlib's settings and its formula parser are global


def draw_all(results: Results) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The files by their path, and each figure's caption and width by its name."""
    files, captions = {}, {}
    with _drawing, matplotlib.style.context(["default", style.SETTINGS]):
        for name, draw in FIGURES.items():
            if (drawing := draw(results)) is None:
                continue
            for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
                buffer = io.BytesIO()
                drawing.figure.savefig(buffer, format=kind, metadata=metadata)
                drawing.figure.set_layout_engine("none")  # once is enough, and it is the slow part
                files[f"figures/{name}.{kind}"] = buffer.getvalue()
            captions[name] = {"caption": drawing.caption, "inches": drawing.figure.get_figwidth()}
    return files, captions
