"""The cells of a study's grid, and its axes. Paths, columns and captions follow from `AXES`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from stheta import notation
from stheta.files import digest
from stheta.schemes import theta
from stheta.schemes.step import Method

Point = tuple[float, ...]
PARAMETER = "param_"  # how the column of a swept parameter begins
Parameters = tuple[tuple[str, float], ...]  # such columns, with their values
Place = dict[str, Any]  # the columns that name a row of a table


@dataclass(frozen=True)
class Cell(Method):
    """It has a field for each axis, which is None where the axis does not apply."""

    x0: Point
    parameters: Parameters = ()  # the swept values that its equation has


class Axis(NamedTuple):
    name: str  # of its study key, its field and its column
    column: Callable[[Any], Any]  # a value, as a table holds it
    words: Callable[[Any], str]  # that, as a sentence has it
    latex: str
    default: Any = None  # a study that has only this value shows the axis nowhere


AXES = (
    Axis("scheme", lambda scheme: scheme.name, str, "scheme", default=theta.SCHEME),
    Axis("theta", float, notation.exact, r"$\theta$"),
    Axis("h", float, notation.step, "$h$"),
    Axis("x0", notation.point, notation.brief_point, "$x_0$"),
)
# Some tables are also by a second start, or by the exponent of W_p.
KEYS = (*AXES, AXES[-1]._replace(name="y0", latex="$y_0$"), AXES[1]._replace(name="p", latex="$p$"))


def described(place: Mapping[str, Any]) -> str:
    """A row's place in words."""
    given = ((key, place.get(key.name)) for key in KEYS)
    shown = ((key, value) for key, value in given if value is not None and value == value)
    swept = ((k, v) for k, v in place.items() if k.startswith(PARAMETER) and v is not None)
    words = [f"{name.removeprefix(PARAMETER)} = {notation.exact(value)}" for name, value in swept]
    return ", ".join([*words, *(f"{key.name} = {key.words(value)}" for key, value in shown)])


def path_of(cell: Cell) -> str:
    """Such as theta=0.75/h=0.125/x0=5."""
    parts = [f"{name}={notation.exact(value)}" for name, value in cell.parameters]
    for axis in AXES:
        if (value := getattr(cell, axis.name)) not in (None, axis.default):
            column = axis.column(value)
            text = column if isinstance(column, str) else notation.exact(column)
            is_short = len(text) <= 60  # a file's name is limited to 255 bytes
            parts.append(f"{axis.name}={text if is_short else f'point-{digest(text)[:10]}'}")
    return "/".join(parts)
