"""This module draws stationary means and densities against the parameters of a sweep."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from stheta.ensemble.grid import PARAMETER_PREFIX, row_label
from stheta.report.figures import style
from stheta.report.figures.labels import variable_label
from stheta.report.figures.style import Drawing
from stheta.report.results import ReportData, select_rows

_MAX_DISCRETE_VALUES = 6  # a sweep over more values is drawn as a continuum
_MAX_PANELS = 9
_HEAT_MAP_BINS = 300  # along the state's axis
_WARNING_LABEL = "with a warning"


def _split_parameters(results: ReportData, max_axes: int) -> tuple[list[str], dict[str, float]]:
    """Return the swept parameters to plot along axes, and the middle values of all the others.

    Parameters go by their column names. The first `max_axes` with several values are plotted.
    """
    study = results.study
    plotted = [column for column, values in study.sweep.items() if len(values) > 1][:max_axes]
    fixed = {
        column: value for column, value in study.middle_of_sweep.parameters if column not in plotted
    }
    return plotted, fixed


def _parameter_label(column: str) -> str:
    """Return the axis label of a swept parameter, from its column name, such as param_sigma."""
    return variable_label(column.removeprefix(PARAMETER_PREFIX))


def _axis_scale(values: Any) -> str:
    """Return "log" for positive values with a wide range and growing gaps, and else "linear"."""
    values = np.unique(values)
    gaps = np.diff(values)
    if values[0] > 0 and values[-1] > 30 * values[0] and gaps[-1] > 5 * gaps[0]:
        return "log"
    return "linear"


def _bin_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of heat-map bins around these increasing values, on their axis's scale."""
    is_logarithmic = _axis_scale(centres) == "log"
    if is_logarithmic:
        centres = np.log(centres)
    padded = np.r_[2 * centres[0] - centres[1], centres, 2 * centres[-1] - centres[-2]]
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if is_logarithmic else edges


@style.figure("sweep", table="observables", rank=1, shows_sweep=True, section="law")
def draw_swept_means(results: ReportData) -> Drawing | None:
    """Draw each observable's stationary mean against one swept parameter, or as a map over two."""
    plotted, fixed = _split_parameters(results, max_axes=2)
    rows = select_rows(pd.DataFrame(results.summary["averages"]), **fixed)
    rows = rows[np.isfinite(rows.value) | np.isfinite(rows.exact)]
    if not plotted or rows.empty:
        return None
    names = list(dict.fromkeys(rows.name))[:_MAX_PANELS]
    figure, panels = style.wrapped_panels(len(names), height=2.2)
    for panel, name in zip(panels, names, strict=True):
        observable_rows = select_rows(rows, name=name)
        if len(plotted) == 1:
            _draw_mean_curve(panel, observable_rows, results, x_column=plotted[0])
        else:
            _draw_mean_map(
                panel, observable_rows, results, x_column=plotted[0], y_column=plotted[1]
            )
        panel.set_title(textwrap.fill(name, width=36), parse_math=False)
    style.add_legend(figure)

    if (rows.h == 0).all():
        caption = "Stationary means, extrapolated to h = 0"
    else:
        caption = "Stationary means, at the step sizes that the table of means states"
    if len(plotted) == 1:
        caption += ", with 95% confidence intervals."
    else:
        half_widths = (rows.high - rows.low).groupby(rows.name).max() / 2
        widest = ", ".join(f"±{half_widths[name]:.2g} for '{name}'" for name in names)
        caption += f". The widest 95% confidence interval is {widest}."
    if len(names) < rows.name.nunique():
        caption += " Only some observables are shown; the table has them all."
    if fixed:
        caption += f" The rest of the sweep is fixed at {row_label(fixed)}."
    return Drawing(figure, caption)


def _draw_mean_curve(axes: Any, rows: pd.DataFrame, results: ReportData, x_column: str) -> None:
    """Plot one observable's stationary means against a swept parameter, over any exact values.

    A mean that has a diagnostic code gets an open orange marker.
    """
    if rows.exact.notna().any():
        is_continuous = len(rows) > _MAX_DISCRETE_VALUES and rows.exact.notna().all()
        line_or_ticks = "-" if is_continuous else "_"
        axes.plot(rows[x_column], rows.exact, line_or_ticks, c="0.55", ms=9, label="exact")
    for has_warning, group in rows.dropna(subset="value").groupby(rows.codes != ""):
        if has_warning:
            group_style = {"label": _WARNING_LABEL, "color": style.ORANGE, "mfc": "white"}
        else:
            group_style = {"label": "simulated", "color": style.BLUE}
        half_widths = group.high - group.value
        axes.errorbar(
            group[x_column], group.value, yerr=half_widths, fmt="o", elinewidth=0.7, **group_style
        )
    axes.set(
        xlabel=_parameter_label(x_column),
        ylabel="stationary mean",
        xscale=_axis_scale(results.study.sweep[x_column]),
    )


def _draw_mean_map(
    axes: Any, rows: pd.DataFrame, results: ReportData, x_column: str, y_column: str
) -> None:
    """Draw one observable's stationary means as a heat map over two swept parameters.

    A mean that has a diagnostic code is marked with a cross.
    """
    x_values = np.array(results.study.sweep[x_column])
    y_values = np.array(results.study.sweep[y_column])
    means = rows.pivot(index=y_column, columns=x_column, values="value")
    means = means.reindex(index=y_values, columns=x_values)
    mesh = axes.pcolormesh(
        _bin_edges(x_values), _bin_edges(y_values), means, lw=0, edgecolors="face"
    )
    axes.figure.colorbar(mesh)
    warned = rows[rows.codes != ""]
    if not warned.empty:
        axes.plot(warned[x_column], warned[y_column], "x", color=style.ORANGE, label=_WARNING_LABEL)
    axes.set(
        xlabel=_parameter_label(x_column),
        ylabel=_parameter_label(y_column),
        xscale=_axis_scale(x_values),
        yscale=_axis_scale(y_values),
    )
    for axis, values in ((axes.xaxis, x_values), (axes.yaxis, y_values)):
        if len(values) <= _MAX_DISCRETE_VALUES:
            axis.set_ticks(values, [f"{value:.3g}".replace("-", "−") for value in values])


@style.figure(
    "sweep-densities", table="stationary_densities", rank=2, shows_sweep=True, section="law"
)
def draw_swept_densities(results: ReportData) -> Drawing | None:
    """Draw each state's stationary density at every value of the first swept parameter.

    A few values get a curve each, and many get a heat map.
    """
    plotted, fixed = _split_parameters(results, max_axes=1)
    rows = results.rows("stationary_densities", **fixed, **results.preferred_method)
    if not plotted or len(rows) < 2:
        return None
    [column] = plotted
    densities_by_state = {}
    for index, state in enumerate(rows.components.iloc[0]):
        densities = [marginals[index] for marginals in rows.marginals]
        if any(densities):
            densities_by_state[state] = densities
    if not densities_by_state:
        return None

    is_heat_map = len(rows) > _MAX_DISCRETE_VALUES
    draw_panel = _draw_density_map if is_heat_map else _draw_density_curves
    figure, panels = style.wrapped_panels(len(densities_by_state), height=2.3)
    for panel, (state, densities) in zip(panels, densities_by_state.items(), strict=True):
        draw_panel(panel, column, rows[column].to_numpy(), densities, state)
    style.add_legend(figure)
    other_settings = row_label({**rows.iloc[0], column: None})
    caption = (
        "The stationary density for each value of the swept parameter, pooled over the times after "
        f"burn-in, at {other_settings}."
    )
    if is_heat_map:
        caption += " Each column is scaled to its own peak; one with no density is hatched."
    if unsettled_count := int((~rows.has_settled).sum()):
        caption += (
            f" At {unsettled_count} of the values the process is not yet stationary, and the "
            "density at the horizon is shown."
        )
    return Drawing(figure, caption)


def _draw_density_curves(
    axes: Any, column: str, values: np.ndarray, densities: list[Any], state: str
) -> None:
    """Plot one state's density as a curve for each of the `values` of the swept parameter `column`.

    `densities` has a kernel estimate, or None, for each value.
    """
    for index, (value, density) in enumerate(zip(values, densities, strict=True)):
        if density:
            label = f"{_parameter_label(column)} = {value:g}".replace("-", "−")
            axes.plot(density["x"], density["density"], label=label, **style.line_style(index))
    axes.set(xlabel=variable_label(state), ylabel="density")
    style.set_density_axis(axes, densities)


def _draw_density_map(
    axes: Any, column: str, values: np.ndarray, densities: list[Any], state: str
) -> None:
    """Draw one state's density as a heat map, with the swept parameter `column` along the x axis.

    `densities` has a kernel estimate for each of the parameter's `values`, which is scaled to its
    own peak, or None, which is hatched.
    """
    lowest = min(density["x"][0] for density in densities if density)
    highest = max(density["x"][-1] for density in densities if density)
    state_edges = np.linspace(lowest, highest, _HEAT_MAP_BINS + 1)
    state_centres = (state_edges[1:] + state_edges[:-1]) / 2
    parameter_edges = _bin_edges(values)
    heights = np.full((_HEAT_MAP_BINS, len(values)), np.nan)
    for index, density in enumerate(densities):
        if density:
            resampled = np.interp(state_centres, density["x"], density["density"], left=0, right=0)
            heights[:, index] = resampled / max(density["density"])
        else:
            left, right = parameter_edges[index : index + 2]
            axes.axvspan(left, right, fc="none", ec="0.7", hatch="///", lw=0)
    mesh = axes.pcolormesh(
        parameter_edges, state_edges, heights, cmap="Blues", vmin=0, vmax=1, rasterized=True
    )
    axes.figure.colorbar(mesh, label="density / its peak")
    axes.set(
        xlabel=_parameter_label(column), ylabel=variable_label(state), xscale=_axis_scale(values)
    )
