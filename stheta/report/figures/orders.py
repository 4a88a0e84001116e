"""This module draws the strong and the weak error against the step size, and against the work."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from stheta import notation
from stheta.ensemble.grid import Place
from stheta.measures.fits import MIN_POINTS
from stheta.report.figures import style
from stheta.report.figures.labels import (
    log_tick_label,
    method_label,
    reference_phrase,
    variable_label,
)
from stheta.report.figures.style import LOG_AXIS_MAX, LOG_AXIS_MIN, Drawing
from stheta.report.results import ReportData, select_rows
from stheta.study.settings import Study

_MAX_OBSERVABLES = 4
_MAX_TITLE_OPERATIONS = 8
_TIME_UNITS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_MAX_METHODS_IN_COLUMN = 3  # more need the width of a page, with the legend beside the panel
_PANEL_HEIGHT = 2.5  # inches
_LEGEND_ROW_HEIGHT = 0.165
_GUIDE_STYLES = {0.5: ("1/2", "--"), 1: ("1", ":"), 1.5: ("3/2", (0, (6, 2, 1, 2))), 2: ("2", "-.")}
_GUIDE_GAP = 1.8  # the factor between a guide line and the nearest curve
_LIMIT_STYLE = {"ls": "none", "marker": "$↧$", "ms": 8, "mew": 0.3}
_STRONG_LABEL = r"$(\mathbb{E}\,|X^h_T-X_T|^2)^{1/2}$"
_WEAK_LABEL = r"$|\mathbb{E}\,f(X^h)-\mathbb{E}\,f(X)|$"
_UNRESOLVED_CAPTION = " An arrow marks the upper confidence limit of an error that is not resolved."


class _Curve(NamedTuple):
    """A curve has one method's errors by falling step size, with the row of its order, if any."""

    method: Place
    errors: pd.DataFrame  # with the columns h, value, low, high and resolved
    order: Any

    @property
    def label(self) -> str:
        """Return the method's name with its order and that order's interval."""
        if self.order is None:
            return method_label(self.method)
        numbers = f"{self.order.slope:.2f} ({self.order.low:.2f} to {self.order.high:.2f})"
        return f"{method_label(self.method)}: {numbers.replace('-', '−')}"


@style.figure("strong-order", table="final_strong_error", rank=10, section="orders")
def draw_strong_order(results: ReportData) -> Drawing | None:
    """Draw each method's strong error at the horizon against the step size, with its order."""
    curves = _strong_curves(results)
    if not _has_points(curves):
        return None
    figure, [axes] = _panels(1, curves)
    _draw_against_step(axes, curves, results.study.steps)
    axes.set_ylabel(_STRONG_LABEL)
    caption = (
        f"The strong (root-mean-square) error at T = {results.study.horizon:g} from "
        f"x0 = {notation.shorten_point(results.starts[0])}, against "
        f"{reference_phrase(results.study)} on the same noise."
    )
    return Drawing(figure, caption + _caption_ending(results, curves))


@style.figure("weak-order", table="weak_error", rank=11, section="orders")
def draw_weak_order(results: ReportData) -> Drawing | None:
    """Draw each method's weak error against the step size, with a panel for each observable."""
    study = results.study
    by_name = {name: _weak_curves(results, name) for name in study.observables}
    by_name = {name: curves for name, curves in by_name.items() if _has_points(curves)}
    shown = list(by_name)[:_MAX_OBSERVABLES]
    if not shown:
        return None
    figure, panels = _panels(len(shown), by_name[shown[0]])
    for axes, name in zip(panels, shown, strict=True):
        _draw_against_step(axes, by_name[name], study.steps)
        axes.set_ylabel(_WEAK_LABEL)
        axes.set_title(_observable_title(study, name))
    curves = [curve for name in shown for curve in by_name[name]]
    when = "in the long run" if study.is_long_run else f"at t = {study.horizon:g}"
    caption = f"The weak error {when}, from x0 = {notation.shorten_point(results.starts[0])}."
    estimators = {estimator for curve in curves for estimator in curve.errors.estimator}
    if "law" in estimators:
        caption += " It is computed from the invariant laws, without sampling"
        caption += ", where they are known." if "coupled" in estimators else "."
    if "coupled" in estimators:
        caption += " Otherwise it" if "law" in estimators else " It"
        caption += f" is the mean difference from {reference_phrase(study)} on the same noise."
    if len(shown) < len(study.observables):
        caption += " Only some observables are shown; weak_error.csv has them all."
    return Drawing(figure, caption + _caption_ending(results, curves))


@style.figure("work-precision", table="timings", rank=12, section="orders")
def draw_work_precision(results: ReportData) -> Drawing | None:
    """Draw each method's strong error, and one weak error, against the processor time of a path."""
    panel_data = {"strong error": _strong_curves(results)}
    weak = {name: _weak_curves(results, name) for name in results.study.observables}
    if weak:
        best = max(weak, key=lambda name: sum(each.errors.resolved.sum() for each in weak[name]))
        panel_data[f"weak error in {best}"] = weak[best]
    panel_data = {
        title: curves
        for title, curves in panel_data.items()
        if any(curve.errors.resolved.sum() > 1 for curve in curves)
    }
    if not panel_data:
        return None
    figure, [panels] = style.panel_grid(rows=1, columns=len(panel_data), height=_PANEL_HEIGHT)
    longest = results.tables["timings"].seconds.max()
    unit = next((name for name, size in _TIME_UNITS.items() if longest >= 2 * size), "ns")
    for axes, (title, curves) in zip(panels, panel_data.items(), strict=True):
        sizes, times = [], []
        for index, curve in enumerate(curves):
            timings = results.rows("timings", **curve.method)[["h", "seconds"]]
            points = curve.errors[curve.errors.resolved].merge(timings, on="h")
            points["seconds"] /= _TIME_UNITS[unit]
            if not points.empty:
                label = method_label(curve.method)
                axes.plot(
                    points.seconds, points.value.abs(), label=label, **style.method_style(index)
                )
                sizes += list(points.value.abs())
                times += list(points.seconds)
        style.set_log_y_axis(axes, [*sizes, max(sizes) / 10])
        axes.set(xscale="log", xlim=(min(*times, max(times) / 10) / 1.3, 1.3 * max(times)))
        is_narrow = max(times) < 300 * min(times)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
        axes.xaxis.set_major_formatter(lambda value, _: log_tick_label(value))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_xlabel(f"processor time of a path ({unit})")
        axes.set_ylabel(textwrap.fill(title, width=40), parse_math=False)
    style.add_legend(figure)
    caption = (
        "The resolved errors against the processor time of one path to "
        f"t = {results.study.horizon:g}, with a point for each step size. The times include the "
        "noise, and are for paths that run side by side on one core. They depend on the machine."
    )
    return Drawing(figure, caption)


def _observable_title(study: Study, name: str) -> str:
    """Return a short polynomial in mathtext, and any other observable by its name."""
    expression = study.observables[name].expression
    has_plain_symbols = all(variable_label(s.name) != s.name for s in expression.free_symbols)
    if has_plain_symbols and _is_short_polynomial(expression):
        return f"$f = {sympy.latex(expression)}$"
    return "$f$: " + textwrap.fill(name, width=44).replace("$", r"\$")


def _is_short_polynomial(expression: sympy.Expr) -> bool:
    """Return whether an expression is a short polynomial, which mathtext can always typeset."""
    is_short = sympy.count_ops(expression) <= _MAX_TITLE_OPERATIONS
    return is_short and not expression.atoms(sympy.Function) and bool(expression.is_polynomial())


def _strong_curves(results: ReportData) -> list[_Curve]:
    """Return each method's strong errors from the first start; none if they were not measured."""
    if "final_strong_error" not in results.tables:
        return []
    curves = []
    for method in results.methods_to_show:
        where = {"x0": results.starts[0], **method}
        order = _order_row(results, kind="strong", **where)
        curves.append(_Curve(method, results.rows("final_strong_error", **where), order))
    return curves


def _weak_curves(results: ReportData, name: str) -> list[_Curve]:
    """Return each method's weak errors in one observable, from the laws if those suffice."""
    if "weak_error" not in results.tables:
        return []
    curves = []
    for method in results.methods_to_show:
        where = {"x0": results.starts[0], "name": name, **method}
        rows = results.rows("weak_error", **where)
        law, coupled = (select_rows(rows, estimator=each) for each in ("law", "coupled"))
        uses_law = not law.empty and law.resolved.sum() >= min(coupled.resolved.sum(), MIN_POINTS)
        order = _order_row(
            results, kind="weak", estimator="law" if uses_law else "coupled", **where
        )
        curves.append(_Curve(method, law if uses_law else coupled, order))
    return curves


def _order_row(results: ReportData, **where: Any) -> Any:
    """Return the row of the table `orders` with these values, or None if no order was fitted."""
    if "orders" not in results.tables:
        return None
    return next(results.rows("orders", **where).dropna(subset="slope").itertuples(), None)


def _upper_limits(errors: pd.DataFrame) -> pd.Series:
    """Return the largest size that each error's interval allows, or NaN if that cannot be drawn."""
    limits = np.maximum(errors.low.abs(), errors.high.abs())
    return limits.where(limits.between(LOG_AXIS_MIN, LOG_AXIS_MAX))


def _has_upper_limits(curves: Sequence[_Curve]) -> bool:
    """Return whether some error is not resolved, and is drawn as its upper limit."""
    return any((_upper_limits(c.errors).notna() & ~c.errors.resolved).any() for c in curves)


def _has_points(curves: Sequence[_Curve]) -> bool:
    """Return whether some method has an error, or a limit on one, at two step sizes or more."""
    return any(_upper_limits(curve.errors).notna().sum() > 1 for curve in curves)


def _panels(count: int, curves: Sequence[_Curve]) -> tuple[Figure, list[Any]]:
    """Return a figure with a column of panels, each with room for a legend of its own."""
    legend_height = _LEGEND_ROW_HEIGHT * (len(curves) + 4)
    size = (style.PAGE_WIDTH, count * max(_PANEL_HEIGHT + 0.3, legend_height + 0.5))
    if len(curves) <= _MAX_METHODS_IN_COLUMN:
        figure = Figure(figsize=(style.COLUMN_WIDTH * min(count, 2), 1), layout="constrained")
        grid = figure.subplots((count + 1) // 2, min(count, 2), squeeze=False)
        figure.set_figheight(len(grid) * (_PANEL_HEIGHT + legend_height))
        for unused in grid.ravel()[count:]:
            unused.remove()
        return figure, list(grid.ravel()[:count])
    figure = Figure(figsize=size, layout="constrained")
    return figure, list(figure.subplots(count, 1, squeeze=False)[:, 0])


def _draw_against_step(axes: Any, curves: Sequence[_Curve], steps: Sequence[float]) -> None:
    """Plot the curves' errors against h on logarithmic axes, with guide lines and a legend."""
    sizes: list[float] = []
    handles = []
    for index, curve in enumerate(curves):
        curve_style = style.method_style(index)
        errors = curve.errors
        size = errors.value.abs().where(errors.resolved)
        ends = np.sort(np.abs([errors.low, errors.high]), axis=0)
        handles += axes.plot(errors.h, size, label=curve.label, **curve_style)
        axes.vlines(
            errors.h, *np.where(errors.resolved, ends, np.nan), curve_style["color"], lw=0.6
        )
        limits = _upper_limits(errors).where(~errors.resolved)
        axes.plot(errors.h, limits, color=curve_style["color"], **_LIMIT_STYLE)
        sizes += [*size.dropna(), *limits.dropna()]
    guides = _draw_guides(axes, curves)
    sizes += [height for line in guides for height in line.get_ydata()]
    if _has_upper_limits(curves):
        guides += axes.plot([], color=style.GREY, label="upper limit", **_LIMIT_STYLE)
    style.set_step_size_axis(axes, steps)
    style.set_log_y_axis(axes, [*sizes, max(sizes) / 10])
    axes.set_xlabel("$h$")
    title = "order (95% interval)" if any(curve.order is not None for curve in curves) else None
    placement = {"loc": "center left", "bbox_to_anchor": (1.02, 0.5)}
    if len(curves) <= _MAX_METHODS_IN_COLUMN:
        placement = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.2)}
    axes.legend(handles=handles + guides, title=title, title_fontsize=8, **placement)


def _draw_guides(axes: Any, curves: Sequence[_Curve]) -> list[Any]:
    """Draw a line for each usual slope that is the nearest to a fitted order, and return the lines.

    Each runs just below the curves of its order, over their fitted steps.
    """
    by_slope: dict[float, list[_Curve]] = {}
    for curve in curves:
        if curve.order is not None:
            nearest = min(_GUIDE_STYLES, key=lambda slope: abs(slope - curve.order.slope))
            by_slope.setdefault(nearest, []).append(curve)
    lines = []
    for slope, group in sorted(by_slope.items()):
        points = pd.concat(
            [
                each.errors[each.errors.h.between(each.order.h_min, each.order.h_max)]
                for each in group
            ]
        )
        ends = np.array([points.h.min(), points.h.max()])
        constant = (points.value.abs() / points.h**slope).min() / _GUIDE_GAP
        text, dashes = _GUIDE_STYLES[slope]
        lines += axes.plot(
            ends, constant * ends**slope, color=style.GREY, lw=0.8, ls=dashes, label=f"slope {text}"
        )
    return lines


def _caption_ending(results: ReportData, curves: Sequence[_Curve]) -> str:
    """Return the sentences of a caption that explain the bars, the arrows and the orders."""
    text = " Bars are 95% intervals."
    if _has_upper_limits(curves):
        text += _UNRESOLVED_CAPTION
    if any(each.errors.value.isna().any() for each in curves):
        text += " Steps at which paths failed are left out."
    if any(each.order is not None for each in curves):
        text += (
            " An order is the slope over the finest resolved steps, and its interval is for the "
            "limit as h tends to 0."
        )
    if len(results.methods_to_show) < len(results.methods):
        text += " Only some schemes and values of theta are shown; orders.csv has them all."
    return text
