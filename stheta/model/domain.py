"""Where the states live, and what a step that leaves there becomes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from stheta import notation
from stheta.errors import InputError, at
from stheta.model import values
from stheta.model.formula import Indices, as_text
from stheta.model.scope import Scope

_INFINITE = ("inf", ".inf", "infinity", "∞", "oo")


class Rule(StrEnum):
    WITHIN = "within"  # coefficients and stored states are taken at the nearest point
    REFLECT = "reflect"  # the step is mirrored
    PERIODIC = "periodic"


class Bound(NamedTuple):
    rule: Rule
    low: float
    high: float

    def inside(self, x: np.ndarray) -> np.ndarray:
        """The point that x stands for. One that is inside keeps every bit."""
        length = self.high - self.low
        if self.rule == Rule.PERIODIC:
            moved = np.where(x < self.high, x, np.nan)
            wrapped = self.low + (x - self.low) % length
            return np.where(moved >= self.low, x, np.where(wrapped >= self.high, self.low, wrapped))
        moved = x
        if self.rule == Rule.REFLECT and math.isfinite(length):
            moved = self.high - np.abs((x - self.low) % (2 * length) - length)
        elif self.rule == Rule.REFLECT:
            moved = np.where(x < self.low, 2 * self.low - x, 2 * self.high - x)
        return np.where((x < self.low) | (x > self.high), moved.clip(self.low, self.high), x)


@dataclass(frozen=True, eq=False)
class Domain:
    """Points are shaped (..., n)."""

    state: Sequence[str]
    bounds: dict[int, Bound]

    def __bool__(self) -> bool:
        return bool(self.bounds)

    @property
    def periods(self) -> dict[int, float]:
        return {i: b.high - b.low for i, b in self.bounds.items() if b.rule == Rule.PERIODIC}

    @property
    def has_edges(self) -> bool:
        return len(self.bounds) > len(self.periods)

    @property
    def box(self) -> np.ndarray:
        """The lowest and the highest point."""
        ends = [self.bounds.get(i, (None, -np.inf, np.inf))[1:] for i in range(len(self.state))]
        return np.transpose(ends)

    def some_point(self) -> np.ndarray:
        """One well inside, with no special coordinate."""
        low, high = self.box
        margin = 0.382 * np.minimum(high - low, 1)
        return np.clip(0.618, low + margin, high - margin)

    def trial_points(self) -> np.ndarray:
        """A fixed scatter of moderate size, at which two formulas can be compared."""
        points = np.random.default_rng(0).uniform(-2, 2, (48, len(self.state))).round(3)
        points[::2] = np.abs(points[::2])  # where a root or a logarithm has a value
        for i, bound in self.bounds.items():
            points[:, i] = bound._replace(rule=Rule.REFLECT).inside(points[:, i])
        return points

    @np.errstate(all="ignore")
    def move_inside(self, points: np.ndarray) -> None:
        for i, bound in self.bounds.items():
            points[..., i] = bound.inside(points[..., i])

    def has_left(self, points: np.ndarray) -> np.ndarray:
        """An angle that wraps has not."""
        outside = (points < self.box[0]) | (points > self.box[1])
        return np.delete(outside, list(self.periods), axis=-1).any(axis=-1)

    def difference(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """x - y, the short way round each angle."""
        gap = x - y
        for i, period in self.periods.items():
            gap[..., i] -= period * np.round(gap[..., i] / period)
        return gap

    def embedded(self, points: np.ndarray) -> np.ndarray:
        """With each angle as a point on its circle, where no distance is longer than before."""
        if not (periods := self.periods):
            return points
        radii = np.array(list(periods.values())) / (2 * np.pi)
        angles, others = points[..., list(periods)] / radii, np.delete(points, [*periods], axis=-1)
        return np.concatenate([others, radii * np.cos(angles), radii * np.sin(angles)], axis=-1)

    def require_inside(self, points: np.ndarray) -> None:
        for i, (_, low, high) in self.bounds.items():
            column = np.ravel(points[..., i])
            if (outside := column[(column < low) | (column > high)]).size:
                raise InputError(
                    f"{self.state[i]} = {notation.exact(outside[0])} is outside its domain, from "
                    f"{low:.8g} to {high:.8g}. Start inside it."
                )


WHOLE_SPACE = Domain((), {})


def written_end(value: object) -> str:
    return str(value) if isinstance(value, float) and math.isinf(value) else as_text(value)


def read_domain(given: object, scope: Scope) -> Domain:
    def read_end(value: object, indices: Indices) -> float:
        text = values.plain(written_end(value))
        word = text.lstrip("+- ")
        if word.lower() in _INFINITE and word not in scope.declared:
            return -math.inf if text.startswith("-") else math.inf
        if (end := scope.expression(text, indices)).free_symbols:
            raise InputError("an end cannot depend on a state. Give a number, or inf.")
        return values.as_float(end)

    def read_bound(item: object, indices: Indices) -> Bound:
        rules = values.mapping(item, lambda key: values.choice(key, map(str, Rule)))
        if len(rules) != 1:
            raise InputError("give one of within, reflect and periodic, as in {within: [0, inf]}.")
        [(rule, pair)] = rules.items()
        with at(rule):
            ends = values.each(pair, lambda end: read_end(end, indices))
            if len(ends) != 2 or not ends[0] < ends[1]:
                raise InputError("give two ends, the lower first, as in [0, 1].")
            if sum(map(math.isinf, ends)) > (rule != Rule.PERIODIC):
                raise InputError("too many ends are infinite. Give a finite one.")
        return Bound(Rule(rule), *ends)

    bounds = scope.by_state(given, read_bound)
    return Domain(scope.state, {i: bounds[x] for i, x in enumerate(scope.state) if x in bounds})
