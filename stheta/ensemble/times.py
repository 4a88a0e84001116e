"""The time grid. A time lies on it up to a float's rounding, or it is refused."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from stheta.errors import InputError, at
from stheta.model import values
from stheta.notation import exact, snapped

MAX_STEPS = 10**11
MAX_SAVED_TIMES = 100_000
_DEFAULT_INTERVALS = 24


def is_multiple(time: float, h: float) -> bool:
    ratio = time / h
    return ratio <= MAX_STEPS and abs(ratio - round(ratio)) <= 1e-12 * ratio


def _ratios(steps: Sequence[float]) -> list[Fraction]:
    return [Fraction(h / min(steps)).limit_denominator(10**4) for h in steps]


def common_multiple(steps: Sequence[float]) -> float:
    multiple = math.lcm(*(ratio.numerator for ratio in _ratios(steps)))
    return snapped(min(steps) * min(multiple, 10**100))


def common_divisor(steps: Sequence[float]) -> float:
    parts = math.lcm(*(ratio.denominator for ratio in _ratios(steps)))
    return snapped(min(steps) / min(parts, 10**100))


def on_grid(time: float, steps: Sequence[float]) -> float:
    if time / min(steps) > MAX_STEPS:
        raise InputError(
            f"{exact(time)} takes more than {MAX_STEPS:.0e} steps of {exact(min(steps))}. "
            "Shorten it, or take larger steps."
        )
    for h in steps:
        if not is_multiple(time, h):
            unit = common_multiple(steps)
            below = math.floor(time / unit)
            fits = " or ".join(exact(snapped(k * unit)) for k in (below, below + 1) if k)
            raise InputError(
                f"{exact(time)} is not a whole multiple of h = {exact(h)}, and nothing is "
                f"interpolated. Use {fits}, or a step that divides it."
            )
    return time


def saved_times(save_at: object, horizon: float, steps: Sequence[float]) -> tuple[float, ...]:
    """The times to save, in order, from 0 to the horizon."""
    finest = min(steps)
    by_step: dict[int, float] = {}

    def add(item: object) -> None:
        for time in _expand(item, horizon, steps):
            by_step.setdefault(round(time / finest), time)
        if len(by_step) > MAX_SAVED_TIMES:
            raise InputError(f"more than {MAX_SAVED_TIMES:,} times would be saved. Save fewer.")

    if save_at is None:
        by_step = {round(time / finest): time for time in _even_grid(horizon, steps)}
    elif items := values.as_list(save_at):
        values.each(items if values.is_list(save_at) else save_at, add)
    by_step |= {0: 0.0, round(horizon / finest): horizon}
    return tuple(time for _, time in sorted(by_step.items()))


def _expand(item: object, horizon: float, steps: Sequence[float]) -> list[float]:
    if not isinstance(item, Mapping):
        time = values.real(item)
        if not 0 <= time <= horizon * (1 + 1e-12):
            raise InputError(f"{exact(time)} is not between 0 and the horizon, {exact(horizon)}.")
        return [on_grid(time, steps)]
    entry = values.mapping(item, lambda key: values.choice(key, ["every"]))
    with at("every"):
        spacing = on_grid(values.positive(entry.get("every")), steps)
    count = min(math.floor(horizon / spacing * (1 + 1e-12)), MAX_SAVED_TIMES + 1)
    return [snapped(k * spacing) for k in range(1, count + 1)]


def _even_grid(horizon: float, steps: Sequence[float]) -> list[float]:
    """The finest even grid of at most 24 intervals, so a new h moves it only when it must."""
    units = max(1, round(horizon / common_multiple(steps)))
    intervals = max(k for k in range(1, _DEFAULT_INTERVALS + 1) if units % k == 0)
    if intervals < min(units, 8):  # no fair divisor: space them as evenly as the steps allow
        intervals = min(units, 16)
    return [snapped(horizon * (k * units // intervals) / units) for k in range(intervals)]
