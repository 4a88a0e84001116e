"""Elementary functions on whole vectors, to a few units in the last place.

Each reduces its argument and evaluates a Chebyshev fit. Lanes beyond the range of the reduction,
which are rare, take the C library's value.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import mpmath

from stheta.solver.lanes import REAL, Lanes, Variables

ONE_BITS = 0x3FF << 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2**52  # adding it rounds to a whole number, and leaves that in the low bits
_MP = mpmath.mp.clone()  # our own context: the global precision is shared between threads
_MP.dps = 50


@cache
def _fit(function: Callable[[Any], Any], low: float, high: float, terms: int) -> list[float]:
    """The highest power first. mpmath 1.4 wants to be told so, and 1.3 cannot be."""
    order = {"asc": False} if "asc" in inspect.signature(_MP.chebyfit).parameters else {}
    return [float(c) for c in _MP.chebyfit(function, [low, high], terms, **order)]


def _pieces(constant: Any, count: int) -> list[float]:
    """Floats that sum to `constant`; all but the last are short, so their multiples are exact."""
    pieces = []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(float(constant))
        pieces.append(math.ldexp(round(mantissa * 2**32), exponent - 32))
        constant -= pieces[-1]
    return [*pieces, float(constant)]


def horner(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    value = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        value = value.fma(x, coefficient)
    return value


def _reduce(x: Lanes, period: Any, pieces: int) -> tuple[Lanes, Lanes]:
    """k and r with x = k period + r; k is in the low bits of a word."""
    shifted = x.fma(float(1 / period), _ROUNDER)
    for piece in _pieces(period, pieces):
        x = (shifted - _ROUNDER).fma(-piece, x)
    return shifted.bits(), x


def libm(name: str, *arguments: Lanes) -> Lanes:
    """The C library's function, lane by lane."""
    simd = arguments[0].simd
    builder = simd.builder
    result = Variables([arguments[0]])
    with simd.loop(0, simd.width) as lane:
        scalars = [builder.extract_element(argument.ir, lane.index) for argument in arguments]
        value = simd.call(name, REAL, scalars)
        result.set([Lanes(simd, builder.insert_element(result.get()[0].ir, value, lane.index))])
    return result.get()[0]


def _except(rare: Lanes, name: str, x: Lanes, usual: Lanes) -> Lanes:
    result = Variables([usual])
    with x.simd.if_any(rare):
        result.set([rare.choose(libm(name, x), usual)])
    return result.get()[0]


def _expm1_tail(r: Any) -> Any:
    return _MP.hyp1f1(1, 3, r) / 2  # (e^r - 1 - r) / r^2, without the cancellation


def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """2^k and e^r - 1, where e^x = 2^k e^r and |x| < 708."""
    k, r = _reduce(x, _MP.log(2), 2)
    tail = horner(r, _fit(_expm1_tail, -0.3466, 0.3466, 11))
    return ((k << 52) + ONE_BITS).as_real(), (r * r).fma(tail, r)


def _expm1(x: Lanes) -> Lanes:
    scale, rest = _exp_parts(x)
    return scale.fma(rest, scale - 1)


def exp(x: Lanes) -> Lanes:
    scale, rest = _exp_parts(x)
    return _except(abs(x) > 708, "exp", x, scale.fma(rest, scale))


def tanh(x: Lanes) -> Lanes:
    size = abs(x)
    grown = _expm1((size > 20).choose(40, size + size))  # tanh 20 rounds to 1
    return (grown / (grown + 2)).copysign(x)


def sinh(x: Lanes) -> Lanes:
    grown = _expm1(abs(x))
    return _except(abs(x) > 708, "sinh", x, (0.5 * (grown + grown / (grown + 1))).copysign(x))


def cosh(x: Lanes) -> Lanes:
    grown = _expm1(abs(x)) + 1
    return _except(abs(x) > 708, "cosh", x, 0.5 * (grown + 1 / grown))


def _atanh_ratio(square: Any) -> Any:
    return _MP.hyp2f1(0.5, 1, 1.5, square)  # atanh(s) / s


def log_of_normal_float(x: Lanes, factor: float = 1.0, terms: int = 8) -> Lanes:
    """factor * log x, for x that is positive, finite and not subnormal."""
    offset = x.bits() + (ONE_BITS - _ROOT_HALF_BITS)
    exponent = ((offset >> 52) | (0x433 << 52)).as_real() - (2.0**52 + 1023)
    mantissa = ((offset & (2**52 - 1)) + _ROOT_HALF_BITS).as_real()
    s = (mantissa - 1) / (mantissa + 1)
    ratio = horner(s * s, [2 * factor * c for c in _fit(_atanh_ratio, 0, 0.02944, terms)])
    return exponent.fma(factor * math.log(2), s * ratio)


def log(x: Lanes) -> Lanes:
    usual = x.is_number().choose(log_of_normal_float(x), x)
    return _except((x < 1e-300) | (x > 1e300), "log", x, usual)


def _sin_ratio(square: Any) -> Any:
    return _MP.sinc(_MP.sqrt(square))


def _cos_of_root(square: Any) -> Any:
    return _MP.cos(_MP.sqrt(square))


def small_sin_cos(x: Lanes, unit: float = 1.0, terms: int = 7) -> tuple[Lanes, Lanes]:
    """The sine and cosine of the angle unit * x, which is at most π/4 in size."""

    def series(function: Callable[[Any], Any], factor: float) -> Lanes:
        fit = _fit(function, 0, 0.617, terms)
        return horner(
            x * x, [c * factor * unit ** (2 * (terms - 1 - i)) for i, c in enumerate(fit)]
        )

    return x * series(_sin_ratio, unit), series(_cos_of_root, 1.0)


def _turned_sin(name: str, x: Lanes, quarter_turns: int) -> Lanes:
    k, r = _reduce(x, _MP.pi / 2, 3)
    k = k + quarter_turns
    sine, cosine = small_sin_cos(r)
    value = (k & 1).equals(0).choose(sine, cosine)
    return _except(abs(x) > 1e6, name, x, (value.bits() ^ ((k & 2) << 62)).as_real())


def log1p(x: Lanes) -> Lanes:
    whole = 1 + x
    correction = (x > 1e300).choose(1, x / (whole - 1))  # undoes the sum's rounding
    return whole.equals(1).choose(x, log(whole) * correction)


def sigmoid(x: Lanes) -> Lanes:
    small = exp(-abs(x))
    return (x > 0).choose(1, small) / (1 + small)


VECTORISED: dict[str, Callable[[Lanes], Lanes]] = {
    "exp": exp,
    "log": log,
    "sin": lambda x: _turned_sin("sin", x, 0),
    "cos": lambda x: _turned_sin("cos", x, 1),
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "expm1": lambda x: _except(abs(x) > 708, "expm1", x, _expm1(x)),
    "log1p": log1p,
    "sigmoid": sigmoid,
    "softplus": lambda x: (x > 0).choose(x, 0) + log1p(exp(-abs(x))),
}
CHEAP: dict[str, Callable[..., Lanes]] = {
    "Named": lambda x: x,
    "Where": lambda test, a, b: (test <= 0).choose(a, b),
    "Heaviside": lambda x, tie: (x > 0).choose(1, (x < 0).choose(0, x.equals(0).choose(tie, x))),
    "cot": lambda x: x.like(1) / libm("tan", x),  # SymPy's form of a shifted tan
    "floor": Lanes.floor,
    "Abs": abs,
    "sign": lambda x: (abs(x) > 0).choose(x.like(1).copysign(x), x),
}
