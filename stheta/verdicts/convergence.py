"""This module picks the orders, and the means at the horizon, that a summary shows first."""

from typing import Any

from stheta.study.settings import Study
from stheta.verdicts.claim import Tables


def headline_orders(study: Study, tables: Tables) -> list[dict[str, Any]]:
    """Return a row of `orders` for each method, kind and observable, from the first start.

    Of two estimators, the one with the narrower interval is taken. A row may have no slope.
    """
    if "orders" not in tables:
        return []
    orders = tables["orders"]
    orders = orders[orders.x0 == study.cell_columns(study.cells[0])["x0"]]
    keys = [name for name in ("scheme", "theta", "kind", "name") if name in orders]
    rows = []
    for _, group in orders.groupby(keys, dropna=False, sort=False):
        widths = (group.high - group.low).fillna(float("inf"))
        rows += group.iloc[[widths.argmin()]].to_dict("records")
    return rows


def final_means(study: Study, tables: Tables) -> list[dict[str, Any]]:
    """Return each observable's row of the table `transients` at the horizon, for one cell.

    That is the cell that the study features: the first scheme and start, at the finest step.
    """
    if "transients" not in tables:
        return []
    rows = tables["transients"]
    for column, value in {
        **study.cell_columns(study.featured_cell()),
        "time": study.horizon,
    }.items():
        rows = rows[rows[column].isna() if value is None else rows[column] == value]
    return rows.to_dict("records")
