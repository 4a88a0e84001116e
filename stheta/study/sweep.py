"""Reads the parameters that a study sweeps, and makes the model for each of their values."""

import re
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

from stheta.ensemble.grid import PARAMETER, Parameters, described
from stheta.errors import InputError, at, did_you_mean
from stheta.model import values
from stheta.model.scope import key_name
from stheta.notation import exact

MAX_COMBINATIONS = 2500  # each is an equation to read, in every job of a cluster


def read_sweep(
    value: object, model: dict[str, Any], read_values: Callable[[Any], list[float]]
) -> Iterator[tuple[Parameters, dict[str, Any]]]:
    """Each combination of values, with its model; with no sweep, the model as it is."""
    if not (given := values.mapping(value, values.variable_name)):
        yield (), model
        return
    fixed = values.mapping(model.get("parameters"), key_name)
    used = set(re.findall(r"[^\W\d]\w*", values.plain(str(model))))
    count = 1
    for name, items in given.items():
        with at(name):
            if name not in used:
                hint = did_you_mean(name, fixed) or "Use it in the model's formulas."
                raise InputError(f"the model has no parameter '{name}'. {hint}")
            if values.is_list(fixed.get(name)):
                raise InputError("this parameter is a list. Sweep a number that its items use.")
            given[name] = sorted(read_values(items))
            count *= len(given[name])
    if count > MAX_COMBINATIONS:
        raise InputError(f"that makes {count:,} equations, over {MAX_COMBINATIONS:,}. Give fewer.")
    for combination in product(*given.values()):
        chosen = dict(zip(given, combination, strict=True))
        own = {**fixed, **{name: exact(number) for name, number in chosen.items()}}
        yield tuple((PARAMETER + k, v) for k, v in chosen.items()), {**model, "parameters": own}


def at_value(error: InputError, parameters: Parameters) -> InputError:
    if parameters:
        error.cause = f"with {described(dict(parameters))}, {error.cause}"
    return error
