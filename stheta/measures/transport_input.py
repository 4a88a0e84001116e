"""This module reads the samples and weights given to `wasserstein`, and aligns their labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stheta.errors import InputError, errors_at, short_repr
from stheta.model import labels, values


class Sample(NamedTuple):
    """A sample keeps its points, and their pandas labels if it was given with any."""

    points: np.ndarray  # (point, coordinate)
    rows: Any = None  # the index that labels the points
    columns: Any = None  # the index that labels the coordinates


def read_samples(a: Any, b: Any) -> tuple[Sample, Sample]:
    """Return both samples, with the labelled coordinates of b in the order of those of a.

    Raise an InputError if either is no finite array, or if their coordinates do not match.
    """
    if labels.is_data_array(a) and labels.is_data_array(b) and set(a.dims) == set(b.dims):
        b = b.transpose(*a.dims)
    with errors_at("a"):
        first = _read_sample(a)
    with errors_at("b"):
        second = _read_sample(b)
    n_a, n_b = first.points.shape[1], second.points.shape[1]
    if n_a != n_b:
        raise InputError(
            f"a has {n_a} coordinate(s) and b has {n_b}. Shape both as (N, n), with the same n."
        )
    if n_a > 1 and _needs_alignment(first.columns, second.columns):
        with errors_at("b"):
            order = _label_positions(second.columns, first.columns, wanted_name="the columns of a")
        second = second._replace(points=second.points[:, order])
    return first, second


def read_weights(value: Any, sample: Sample, default_total: int) -> np.ndarray:
    """Return a weight for each point of the sample, aligned by label and scaled to sum to 1.

    If `value` is None, the weights are equal and sum to `default_total`.
    """
    size = len(sample.points)
    if value is None:
        return np.full(size, default_total / size)
    table = _as_table(value)
    weights = values.read_finite_array(table)
    _require_valid_weights(weights, size)
    if labels.is_table(table) and sample.rows is None:
        labels.require_order(table)
    elif labels.is_table(table) and _needs_alignment(table.index, sample.rows):
        order = _label_positions(table.index, sample.rows, wanted_name="the sample's points")
        weights = weights[order]
    weights = weights / weights.max()  # so that the sum cannot overflow
    return weights / weights.sum()


def read_periods(value: Any, sample: Sample) -> dict[int, float]:
    """Return the period of each of the sample's coordinates that is an angle, by its position."""
    n = sample.points.shape[1]
    if isinstance(value, Mapping):
        names = list(range(n) if sample.columns is None else sample.columns)
        if unknown := [key for key in value if key not in names]:
            raise InputError(
                f"{short_repr(unknown[0])} is not a coordinate. Use one of {short_repr(names)}."
            )
        value = [value.get(name) for name in names]
    entries = values.as_list(value) if values.is_list(value) else [value] * n
    if len(entries) != n:
        raise InputError(
            f"there are {len(entries)} periods for {n} coordinate(s). Give one for each, with None "
            "for a coordinate that is no angle."
        )
    return {i: values.read_positive(each) for i, each in enumerate(entries) if each is not None}


def _require_valid_weights(weights: np.ndarray, size: int) -> None:
    """Raise an InputError unless there are `size` weights, none negative and not all zero."""
    if weights.shape != (size,):
        raise InputError(
            f"the weights have shape {weights.shape}. Give {size:,} weights, one for each point."
        )
    if weights.min() < 0:
        raise InputError(f"the weight {weights.min():g} is negative. Give weights of 0 or more.")
    if weights.max() == 0:
        raise InputError("all the weights are zero. Give at least one point a positive weight.")


def _as_table(value: Any) -> Any:
    """Return labelled data as a pandas table, and any other value as it is.

    A mapping becomes a DataFrame if its values are columns, and otherwise a Series.
    """
    if not isinstance(value, Mapping):
        return labels.as_table(value)
    import pandas as pd

    try:
        has_columns = all(np.ndim(each) == 1 for each in value.values())
        return pd.DataFrame(dict(value)) if has_columns else pd.Series(dict(value))
    except ValueError:
        raise InputError(
            "the columns differ in length. Give each column one value for each point."
        ) from None


def _read_sample(value: Any) -> Sample:
    """Return an array or table shaped (N,) or (N, n) as a Sample, or raise an InputError."""
    table = _as_table(value)
    points = values.read_finite_array(table)
    if points.ndim not in (1, 2) or points.size == 0:
        raise InputError(
            f"the sample has shape {points.shape}. Give N >= 1 points, shaped (N,) or (N, n)."
        )
    points = points.reshape(len(points), -1)
    if labels.is_table(table):
        return Sample(points, *table.axes)
    return Sample(points)


def _needs_alignment(index: Any, other_index: Any) -> bool:
    """Return whether two pandas indices must be matched by label, and not by position.

    Either may be None, for unlabelled data. The default index 0, 1, 2, ... stands for positions,
    unless the other index has the same labels in another order.
    """
    if index is None or other_index is None or index.equals(other_index):
        return False
    one_is_default = any(list(each) == list(range(len(each))) for each in (index, other_index))
    return not one_is_default or set(index) == set(other_index)


def _label_positions(given: Any, wanted: Any, wanted_name: str) -> np.ndarray:
    """Return the position in the pandas index `given` of each label of the index `wanted`.

    Raise an InputError, which calls the latter `wanted_name`, unless the labels match one to one.
    """
    if given.is_unique and wanted.is_unique and set(given) == set(wanted):
        return given.get_indexer(wanted)
    raise InputError(
        f"its labels {short_repr(list(given))} cannot be matched to those of {wanted_name}, "
        f"{short_repr(list(wanted))}. Give both the same distinct labels, or give arrays."
    )
