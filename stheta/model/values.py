"""These functions read the numbers, lists and names that users give, in Python or a study file.

Each raises an InputError for a value that it cannot accept.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import sympy

from stheta.errors import InputError, did_you_mean, errors_at, short_repr
from stheta.model import labels
from stheta.model.arithmetic import RESERVED_NAMES
from stheta.model.formula import CONSTANTS, parse
from stheta.model.tokens import normalise_text

T = TypeVar("T")

_MAX_NAME_LENGTH = 100
_MAX_WASSERSTEIN_EXPONENT = 10  # beyond it, the costs span more than the digits of a float


def is_list(value: object) -> bool:
    """Return whether a value holds several items, and is no string, mapping or 0-d array."""
    if isinstance(value, str | bytes | Mapping) or getattr(value, "ndim", 1) == 0:
        return False
    return isinstance(value, Iterable | sympy.MatrixBase)


def as_list(value: Any) -> list[Any]:
    """Return the items of a collection, the rows of a matrix or table, or [value] for a scalar."""
    if isinstance(value, sympy.MatrixBase) and value.cols > 1:
        return value.tolist()
    if labels.is_table(value) or labels.is_data_array(value):
        # Iterating over a DataFrame would give its column labels.
        return value.to_numpy().tolist() if value.ndim else [value]
    return list(value) if is_list(value) else [value]


def read_each(value: object, read: Callable[[Any], T]) -> list[T]:
    """Return `read(item)` for every item of a list that is not empty, or for a single value.

    An InputError from `read` gets the item's position added to its place.
    """
    if not is_list(value):
        return [read(value)]
    results = []
    for position, item in enumerate(as_list(value)):
        with errors_at(position):
            results.append(read(item))
    if not results:
        raise InputError("the list is empty. Give at least one value.")
    return results


def read_each_in_order(value: object, read: Callable[[Any], T]) -> list[T]:
    """Return `read(item)` for every item of a list whose order matters, or for a single value.

    Raise an InputError for a set, or for labelled data whose labels are not sorted.
    """
    labels.require_order(value)
    return read_each(value, read)


def _unwrap_scalar(value: Any) -> Any:
    """Return a NumPy scalar or a 0-d array as a Python scalar, and any other value as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def read_real(value: Any) -> float:
    """Return a number, or a constant formula such as "2^-8", as a finite float."""
    value = _unwrap_scalar(value)
    if isinstance(value, float) and math.isfinite(value):
        return value + 0.0  # turns -0.0 into 0.0, as both must give the same folder name
    return as_float(parse(value, names={}))


def as_float(exact: sympy.Expr) -> float:
    """Return a SymPy constant as a float, correctly rounded if the constant is a fraction."""
    return int(exact.p) / int(exact.q) if exact.is_Rational else float(exact)


def read_finite_array(value: Any) -> np.ndarray:
    """Return an array of floats, or raise an InputError for a complex, masked or non-finite one."""
    try:
        if np.iscomplexobj(value):
            raise TypeError  # NumPy would drop the imaginary parts with only a warning
        masked: np.ndarray = np.ma.asarray(value, dtype=float)
        array: np.ndarray = np.asarray(np.ma.filled(masked, np.nan))
    except (TypeError, ValueError):
        raise InputError(
            "the value is not an array of real numbers. Give real numbers, in rows of equal length."
        ) from None
    non_finite_count = np.count_nonzero(~np.isfinite(array))
    if non_finite_count:
        raise InputError(
            f"the array holds {non_finite_count:,} value(s) that are NaN (not a number) or "
            "infinite. Failed paths are NaN: select those with status 0, and report how many were "
            "left out."
        )
    return array


def read_positive(value: object) -> float:
    """Return a number or a constant formula as a float, which must be above 0."""
    number = read_real(value)
    if number <= 0:
        raise InputError(f"{number:g} is not positive. Give a number above 0.")
    return number


def read_integer(value: Any, low: int, high: int) -> int:
    """Return a number or a constant formula as an integer from `low` to `high`, inclusive."""
    exact = parse(_unwrap_scalar(value), names={})
    if not exact.is_Integer or not low <= exact <= high:
        raise InputError(
            f"{short_repr(value)} is not allowed here. Give a whole number from {low} to {high:,}."
        )
    return int(exact)


def read_choice(value: object, known: Iterable[str]) -> str:
    """Return the known word that a value spells in any letter case, or raise an InputError."""
    by_lower_case = {word.lower(): word for word in known}
    word = normalise_text(str(value)).lower()
    if word not in by_lower_case:
        hint = did_you_mean(word, by_lower_case.values())
        raise InputError(f"{short_repr(value)} is not known. {hint}")
    return by_lower_case[word]


def read_mapping(value: object, read_key: Callable[[Any], str]) -> dict[str, Any]:
    """Return a mapping or a named Series as a new dict, with each key replaced by `read_key(key)`.

    None gives an empty dict. Raise an InputError if two keys have the same standard spelling.
    """
    if value is None:
        return {}
    pairs = labels.as_mapping(value)
    if not isinstance(pairs, Mapping):
        raise InputError(f"expected 'name: value' pairs, but found {short_repr(pairs)}.")
    result: dict[str, Any] = {}
    for key, item in pairs.items():
        with errors_at(str(key)):
            standard_key = read_key(key)
            if standard_key in result:
                raise InputError(f"'{standard_key}' is given twice. Keep one.")
        result[standard_key] = item
    return result


def read_variable_name(value: object) -> str:
    """Return a string or a symbol as the name of a state, a parameter or a named formula.

    Raise an InputError unless it is an identifier that is not reserved, as exp and pi are.
    """
    name = normalise_text(str(value)) if isinstance(value, str | sympy.Symbol) else ""
    # An identifier may also hold marks such as a combining accent, which no token can.
    is_alphanumeric = name.replace("_", "a").isalnum()
    if not name.isidentifier() or not is_alphanumeric or len(name) > _MAX_NAME_LENGTH:
        raise InputError(
            f"{short_repr(value)} cannot be a name. Use letters, digits and _, starting with a "
            "letter, and write several names as a list: [x, y]."
        )
    if name in RESERVED_NAMES or name in CONSTANTS:
        raise InputError(f"'{name}' already has a meaning in formulas. Choose another name.")
    return name


def read_wasserstein_exponent(value: object) -> float:
    """Return the exponent p of the Wasserstein distance W_p, which must lie in (0, 10]."""
    p = read_real(value)
    if not 0 < p <= _MAX_WASSERSTEIN_EXPONENT:
        raise InputError(
            f"{p:g} is outside (0, {_MAX_WASSERSTEIN_EXPONENT}], the range of the exponent p of "
            "W_p. Give a value such as 0.5 or 2."
        )
    return p
