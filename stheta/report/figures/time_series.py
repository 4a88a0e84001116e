"""This module draws quantities against time: contraction, moments, mixing, errors and failures."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from stheta import notation
from stheta.ensemble.grid import Place
from stheta.measures.fits import first_true_run
from stheta.report.figures import style
from stheta.report.figures.labels import method_label, reference_phrase, start_label, step_size_math
from stheta.report.figures.style import LOG_AXIS_MAX, LOG_AXIS_MIN, Drawing
from stheta.report.results import ReportData, select_rows

Curves = Iterable[tuple[str, pd.DataFrame]]  # the label and the rows of each curve in a panel
CurvesOfMethod = Callable[[Place], Curves]  # gives the curves for one scheme and theta

_BOUND_STYLE: dict[str, Any] = {"linestyle": "--", "lw": 0.9, "mfc": "white"}
_UNRESOLVED_ALPHA = 0.3
_MIN_TIMES_SHOWN = 6


def _draw_time_series(
    results: ReportData,
    curves_of_method: CurvesOfMethod,
    column: str,
    ylabel: str,
    caption: str,
    methods: list[Place] | None = None,
) -> Drawing | None:
    """Return a figure of a table's `column` against time on a log scale, or None if it is empty.

    Each of the `methods`, by default up to three combinations of scheme and theta, gets a panel,
    for which `curves_of_method` gives the label and the rows of each curve. Sentences on what is
    drawn are added to `caption`.
    """
    methods = methods or style.evenly_spaced(results.methods, at_most=3)
    has_failed_paths = (
        "failures" in results.tables and results.rows("failures").ok.min() < results.study.paths
    )
    # Where paths blow up, the panels share no y axis, so that one does not flatten the others.
    figure, panels = style.wrapped_panels(
        len(methods), height=2.2 if len(methods) <= 3 else 1.7, sharey=not has_failed_paths
    )
    for panel in panels[1:]:
        panel.sharex(panels[0])
    values_by_panel = [
        _draw_panel(panel, curves_of_method(method), column)
        for panel, method in zip(panels, methods, strict=True)
    ]
    all_values = [value for values in values_by_panel for value in values]
    if not all_values:
        return None
    for panel, method, values in zip(panels, methods, values_by_panel, strict=True):
        panel.set(title=method_label(method), xlabel="$t$")
        if values:
            style.set_log_y_axis(panel, values if has_failed_paths else all_values)
        else:
            style.label_empty_panel(panel, "nothing to measure")
        if panel.get_subplotspec().is_first_col():
            panel.set_ylabel(ylabel)

    lines = [line for panel in panels for line in panel.lines]
    if any(line.get_linestyle() == _BOUND_STYLE["linestyle"] for line in lines):
        panels[-1].plot([], [], color="black", marker="o", label="bound", **_BOUND_STYLE)
        caption += " Dashed lines with open markers are the theory's explicit bounds."
    style.add_legend(figure)
    if has_failed_paths:
        caption += " Where paths failed, the curves describe only those that survive."
    if any(line.get_alpha() == _UNRESOLVED_ALPHA for line in lines):
        caption += (
            " A faint part of a curve is unreliable and has no band: where a few paths dominate a "
            "mean, its true value may be far higher."
        )
    if len(methods) < len(results.methods):
        caption += " Only some schemes and values of theta are shown; the tables have them all."
    return Drawing(figure, f"{caption} Bands are 95% confidence intervals.")


def _draw_panel(axes: Any, curves: Curves, column: str) -> list[float]:
    """Plot each curve's `column` against time, and return the values that the y axis must span.

    If the rows have them, the theory's `bound` is drawn too, and the region below the `floor` of
    noise is shaded. A curve with fewer than two positive, finite values is skipped.
    """
    values_to_span: list[float] = []
    floor = 0.0
    for index, (label, rows) in enumerate(curves):
        is_drawable = rows[column].between(LOG_AXIS_MIN, LOG_AXIS_MAX)
        if is_drawable.sum() < 2:
            continue
        curve_style = style.marker_style(index, point_count=len(rows))
        _draw_curve_with_band(axes, rows, column, is_drawable, label, curve_style)
        values_to_span += list(rows[column][is_drawable])
        if "bound" in rows:
            bounded = rows[rows.bound.between(LOG_AXIS_MIN, LOG_AXIS_MAX)]
            if not bounded.empty:
                curve_style["markevery"] = 1 + len(rows) // 4
                axes.plot(bounded.time, bounded.bound, **_BOUND_STYLE, **curve_style)
                values_to_span.append(bounded.bound.max())
        if "floor" in rows:
            floor = max(floor, rows.floor.iloc[-1])
    # The floor is drawn only if a curve comes within a factor of two of it.
    if values_to_span and floor > min(values_to_span) / 2:
        axes.axhspan(LOG_AXIS_MIN, floor, color="0.9", lw=0, zorder=0, label="floor")
        values_to_span.append(0.9 * floor)
    return values_to_span


def _draw_curve_with_band(
    axes: Any,
    rows: pd.DataFrame,
    column: str,
    is_drawable: pd.Series,
    label: str,
    curve_style: dict[str, Any],
) -> None:
    """Plot `column` against time in the rows that are drawable, with its confidence band.

    A mean square that is not `resolved` (clear of its noise) is drawn faintly, with no band.
    """
    colour = curve_style["color"]
    is_reliable = is_drawable
    if column == "mean_square":
        is_reliable = is_drawable & rows.resolved
    if (is_reliable != is_drawable).any():
        axes.plot(rows.time, rows[column].where(is_drawable), color=colour, alpha=_UNRESOLVED_ALPHA)
    axes.plot(rows.time, rows[column].where(is_reliable), label=label, **curve_style)
    low = rows.low.clip(LOG_AXIS_MIN, LOG_AXIS_MAX).where(is_reliable)
    high = rows.high.clip(LOG_AXIS_MIN, LOG_AXIS_MAX).where(is_reliable)
    axes.fill_between(rows.time, low, high, color=colour, alpha=0.2, lw=0)


def _without_flat_tail(
    rows: pd.DataFrame, is_above_floor: pd.Series, time_factor: float
) -> pd.DataFrame:
    """Return the rows of a decaying time series without the long flat end that would squeeze it.

    The rows are kept up to `time_factor` times the last time that is above the floor of noise, and
    for at least `_MIN_TIMES_SHOWN` times. All are kept if none is above the floor.
    """
    end_of_decay = rows.time[is_above_floor].max() if is_above_floor.any() else np.inf
    earliest_cut = np.unique(rows.time)[:_MIN_TIMES_SHOWN][-1]
    return rows[rows.time <= max(time_factor * end_of_decay, earliest_cut)]


def _curves_by_start(results: ReportData, rows: pd.DataFrame) -> CurvesOfMethod:
    """Return a function that splits a method's rows into one curve per start, for up to four."""

    def curves_of_method(method: Place) -> Curves:
        """Yield the label and the rows of each initial state, for this scheme and theta."""
        for x0 in style.evenly_spaced(results.starts, at_most=4):
            yield start_label(x0), select_rows(rows, x0=x0, **method)

    return curves_of_method


@style.figure("contraction", table="contraction", rank=30)
def draw_contraction(results: ReportData) -> Drawing | None:
    """Draw E|X - Y|² against time, for paths from two starts under the synchronous coupling."""
    x0, y0 = results.starts[:2]
    rows = results.rows("contraction", x0=x0, y0=y0)
    rows = _without_flat_tail(rows, is_above_floor=rows.mean_square > rows.floor, time_factor=1.3)

    def curves_of_method(method: Place) -> Curves:
        """Yield the label and the rows of the largest and the smallest step size, for a method.

        Only the first unbroken run of resolved times counts as resolved. Once the few paths that
        dominate the mean square have met, its interval is narrow again but no more reliable.
        """
        for h in style.evenly_spaced(results.study.steps, at_most=2):
            curve = select_rows(rows, h=h, **method)
            is_reliable = np.isin(np.arange(len(curve)), first_true_run(curve.resolved.to_numpy()))
            yield f"$h={step_size_math(h)}$", curve.assign(resolved=is_reliable)

    caption = (
        f"The mean-square distance between paths from {notation.shorten_point(x0)} and "
        f"{notation.shorten_point(y0)} under the synchronous coupling (shared noise). In the grey "
        "region, if it is reached, the solver's tolerance and rounding error dominate, and no rate "
        "is fitted."
    )
    return _draw_time_series(
        results,
        curves_of_method,
        column="mean_square",
        ylabel=r"$\mathbb{E}\,|X_t-Y_t|^2$",
        caption=caption,
    )


@style.figure("second-moment", table="second_moments", rank=50)
def draw_second_moment(results: ReportData) -> Drawing | None:
    """Draw E|X|² against time at the finest step size, with the theory's bound if there is one."""
    h = results.study.steps[-1]
    rows = results.rows("second_moments", h=h)
    has_bound = "bound" in rows and rows.bound.notna().any()
    if results.is_stationary and not has_bound:
        return None  # the figure would only repeat that the law becomes stationary
    return _draw_time_series(
        results,
        _curves_by_start(results, rows),
        column="mean_square",
        ylabel=r"$\mathbb{E}\,|X_t|^2$",
        caption="The second moment of the paths that have not failed, "
        f"at h = {notation.format_step_size(h)}.",
    )


@style.figure("mixing", table="mixing", rank=40)
def draw_mixing(results: ReportData) -> Drawing | None:
    """Draw the Wasserstein distance from the law at time t to the law at the horizon, against t."""
    h = results.study.steps[-1]
    p = style.middle_item(results.study.wasserstein_exponents)
    rows = results.rows("mixing", h=h, p=p)
    if rows.time[rows.resolved].nunique() < 2:
        return None  # there is only sampling noise to show
    rows = _without_flat_tail(rows, is_above_floor=rows.resolved, time_factor=2.5)
    caption = (
        "The Wasserstein distance W_p from the law at time t to the law at the horizon, for "
        f"p = {p:g} and h = {notation.format_step_size(h)}. It is computed by exact optimal "
        f"transport between separate samples of {rows.sample_size.max():,} paths. The grey region "
        "is the level of sampling noise: the distance between two samples of the same law."
    )
    return _draw_time_series(
        results,
        _curves_by_start(results, rows),
        column="value",
        ylabel=rf"$W_{{{p:g}}}(\mathrm{{law}}_t,\ \pi_h)$",
        caption=caption,
    )


@style.figure("strong-error", table="strong_error", rank=52)
def draw_strong_error(results: ReportData) -> Drawing | None:
    """Draw the root-mean-square error against time, relative to a fine step on the same noise."""
    study = results.study
    x0 = results.starts[0]

    def curves_of_method(method: Place) -> Curves:
        """Yield the label and the strong errors of up to six step sizes, for a scheme and theta."""
        for h in style.evenly_spaced(study.steps, at_most=6):
            yield f"$h={step_size_math(h)}$", results.rows("strong_error", h=h, x0=x0, **method)

    caption = (
        f"The strong (root-mean-square) error from x0 = {notation.shorten_point(x0)}, against "
        f"{reference_phrase(study)} on the same noise."
    )
    if study.is_long_run:
        caption += " The proof of the convergence rate needs this error to stay bounded in time."
    return _draw_time_series(
        results,
        curves_of_method,
        column="rms",
        ylabel=r"$(\mathbb{E}\,|X^h_t-X^{\mathrm{ref}}_t|^2)^{1/2}$",
        caption=caption,
        methods=results.methods_to_show,
    )


@style.figure("failures", table="moments", rank=0, section="law")
def draw_failures(results: ReportData) -> Drawing | None:
    """Draw the percentage of failed paths against time, or return None if no path failed.

    Up to six of the grid's cells are shown, from the one with the most failures to the fewest.
    """
    study = results.study
    rows = results.rows("moments", component=study.sde.state[0])
    failing_cells = rows[rows.time == study.horizon].query("paths_failed > 0")
    if failing_cells.empty:
        return None
    worst_first = failing_cells.sort_values("paths_failed", kind="stable").to_dict("records")[::-1]
    shown_cells = style.evenly_spaced(worst_first, at_most=6)
    figure, [[axes]] = style.panel_grid(rows=1, columns=1)
    for index, cell in enumerate(shown_cells):
        curve = select_rows(rows, **{axis.name: cell[axis.name] for axis in study.axes})
        percent_failed = 100 * curve.paths_failed / study.paths
        label = f"{method_label(cell)}, $h={step_size_math(cell['h'])}$, {start_label(cell['x0'])}"
        curve_style = style.marker_style(index, point_count=len(curve)) | style.line_style(index)
        axes.plot(curve.time, percent_failed, label=label, clip_on=False, **curve_style)
    axes.set(xlabel="$t$", ylabel="failed paths (%)")
    axes.set_ylim(bottom=0)
    style.add_legend(figure)
    caption = (
        f"The percentage of paths that have failed by each saved time, for {len(shown_cells)} of "
        f"the {len(failing_cells)} combinations of settings that have failures."
    )
    return Drawing(figure, caption)
