"""This module draws the observables' means over time, for a study of a finite time."""

import textwrap

from stheta import notation
from stheta.report.figures import style
from stheta.report.figures.labels import method_label, start_label
from stheta.report.figures.style import LOG_AXIS_MAX, Drawing
from stheta.report.results import ReportData, select_rows

_MAX_OBSERVABLES = 6
_MAX_STARTS = 6
_MAX_MARKERS = 8  # on one curve


@style.figure("transients", table="transients", rank=13, section="over_time")
def draw_transients(results: ReportData) -> Drawing | None:
    """Draw each observable's mean against time at the finest step, by method or else by start."""
    study = results.study
    h = study.steps[-1]
    rows = results.rows("transients", h=h)
    rows = rows[(rows.high - rows.low).between(0, LOG_AXIS_MAX)]
    names = list(dict.fromkeys(rows.name))[:_MAX_OBSERVABLES]
    if not names:
        return None
    caption = f"The observables' means over time at h = {notation.format_step_size(h)}"
    if len(results.methods) > 1 or len(results.starts) == 1:
        x0 = results.starts[0]
        curves = {method_label(each): {"x0": x0, **each} for each in results.methods_to_show}
        caption += f", from x0 = {notation.shorten_point(x0)}"
    else:
        starts = style.evenly_spaced(results.starts, at_most=_MAX_STARTS)
        curves = {start_label(x0): {"x0": x0} for x0 in starts}
    figure, panels = style.wrapped_panels(len(names))
    has_failures = False
    for axes, name in zip(panels, names, strict=True):
        for index, (label, where) in enumerate(curves.items()):
            curve = select_rows(rows, name=name, **where)
            # The markers are staggered, as the curves of several methods nearly coincide.
            spacing = 1 + len(curve) // _MAX_MARKERS
            curve_style = style.method_style(index) | {"markevery": (index % spacing, spacing)}
            axes.plot(curve.time, curve.value, label=label, **curve_style)
            colour = curve_style["color"]
            alpha = 0.25 / len(curves) ** 0.5
            axes.fill_between(curve.time, curve.low, curve.high, color=colour, alpha=alpha, lw=0)
            has_failures |= bool(curve.paths_failed.any())
        axes.set(xlabel="$t$", ylabel="mean")
        axes.set_title(textwrap.fill(name, width=36), parse_math=False)
    style.add_legend(figure)
    caption += ". Bands are 95% confidence intervals, which leave out the discretisation bias."
    if has_failures:
        caption += " Where paths failed, the curves describe only those that survive."
    if len(names) < len(study.observables):
        caption += " Only some observables are shown; transients.csv has them all."
    return Drawing(figure, caption)
