"""What the reductions share: their source of paths, and the shape of their rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stheta.ensemble.settings import Ensemble
from stheta.measures import fits

Row = dict[str, Any]
Tables = dict[str, Any]


class Source(NamedTuple):
    """Chunks of an ensemble: its states, and its `status` with `failed_at`."""

    states: Callable[[Ensemble], Iterator[np.ndarray]]
    failures: Callable[[Ensemble], Iterator[tuple[np.ndarray, np.ndarray]]]


def with_limits(name: str, limits: Sequence[Any], index: Any = ()) -> Row:
    """The columns `name`, `low` and `high`."""
    return {key: column[index] for key, column in zip((name, "low", "high"), limits, strict=True)}


def rate_columns(slope: fits.Slope, fitted: np.ndarray, bias: float) -> Row:
    has_fit = len(fitted) >= fits.MIN_POINTS
    return {
        **dict(zip(("slope", "low", "high"), slope, strict=True)),
        "h_min": fitted[-1] if has_fit else np.nan,
        "h_max": fitted[0] if has_fit else np.nan,
        "steps_used": len(fitted) if has_fit else 0,
        "reference_bias": bias,
    }
