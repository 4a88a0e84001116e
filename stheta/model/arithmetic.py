"""The operations a formula may use, with the guards that keep SymPy's exact arithmetic small."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache

import sympy

from stheta.errors import InputError, quoted
from stheta.model import nodes
from stheta.model.nodes import Series, Where

MAX_EXPONENT = 1100  # above 1074, so that every power of two in a float can be written
MAX_BITS = 8192
_MAX_EXACT_ROOT = 64
_UNREAL = frozenset((sympy.zoo, sympy.nan, sympy.oo, -sympy.oo, sympy.I))
_NOT_REAL = "a part of it is not a real number. Check its roots and logarithms."


def number(text: str) -> sympy.Rational:
    """A decimal literal as the exact fraction that it spells."""
    _, _, exponent = text.lower().partition("e")
    if len(text) > 400 or abs(int(exponent or 0)) > 400:
        raise InputError(f"the number {quoted(text)} is beyond double precision. Rescale it.")
    return checked(sympy.Rational(*Decimal(text).as_integer_ratio()))


def checked(value: sympy.Expr) -> sympy.Expr:
    """Refuse a result whose constant part is not a real number that a float can hold."""
    if (unreal := _unreal_leaves(value)) - {sympy.I}:
        raise InputError("it divides by zero or is otherwise undefined. Check the parameters.")
    if unreal:
        raise InputError(_NOT_REAL)
    for factor in (value.as_coeff_Mul()[0], value.as_coeff_Add()[0]):
        if factor.is_Rational and max(factor.p.bit_length(), factor.q.bit_length()) > MAX_BITS:
            raise InputError("a number in it has too many digits. Round or rescale it.")
    for constant in {value.as_coeff_Mul()[0], value} if value.is_number else _constants(value):
        if constant.is_Rational and max(constant.p.bit_length(), constant.q.bit_length()) < 1000:
            continue
        approximate = complex(constant.evalf(20))
        if approximate.imag or math.isnan(approximate.real):
            raise InputError(_NOT_REAL)
        if math.isinf(approximate.real) or (approximate == 0 and constant.is_Rational and constant):
            raise InputError("a number in it is beyond double precision. Rescale it.")
    return value


@lru_cache(maxsize=2**16)
def _unreal_leaves(node: sympy.Expr) -> frozenset[sympy.Expr]:
    return frozenset().union(*map(_unreal_leaves, node.args)) if node.args else _UNREAL & {node}


def _constants(value: sympy.Expr) -> list[sympy.Expr]:
    """The constant factors of each term: SymPy distributes a number over a sum."""
    terms = sympy.Add.make_args(value)
    return [part for term in terms for part in sympy.Mul.make_args(term) if part.is_number]


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if exponent.is_number:
        _limit_exponent(exponent)
        # SymPy factorises the base to take an exact root, which need not end for a long decimal.
        if exponent.is_Rational and exponent.q > _MAX_EXACT_ROOT:
            exponent = sympy.Float(exponent, 30)
    elif base.is_zero or (base.is_number and not base > 0):
        raise InputError("a base that is not positive has no real power. Check its sign.")
    elif base.has(sympy.exp):
        _limit_logarithms(exponent)
    result = base**exponent
    for factor in sympy.Mul.make_args(result):
        if factor.is_Pow and factor.exp.is_number:
            _limit_exponent(factor.exp)
    return checked(result)


def _limit_exponent(exponent: sympy.Expr) -> None:
    if abs(float(exponent)) > MAX_EXPONENT:
        raise InputError(f"an exponent is larger than {MAX_EXPONENT}. Use a smaller one.")


def _limit_logarithms(argument: sympy.Expr) -> None:
    """SymPy rewrites exp(c log a) as a^c, so c is an exponent too."""
    for term in argument.atoms(sympy.Mul):
        if any(isinstance(factor, sympy.log) for factor in term.args):
            _limit_exponent(term.as_coeff_Mul()[0])


def _exp(argument: sympy.Expr) -> sympy.Expr:
    _limit_logarithms(argument)
    if any(term.as_coeff_Mul()[0].as_numer_denom()[1] > _MAX_EXACT_ROOT
           for term in sympy.Add.make_args(argument) if term.has(sympy.log)):  # fmt: skip
        argument = argument.evalf(30)
    return sympy.exp(argument)


def _exprel(x: sympy.Expr) -> sympy.Expr:
    series = Series(x, *(1 / sympy.factorial(k + 1) for k in range(15)))  # good to rounding
    return Where(nodes.absolute(x) - sympy.S.Half, series, nodes.expm1(x) / x)


UNARY: dict[str, Callable[[sympy.Expr], sympy.Expr]] = {
    "abs": nodes.absolute,
    "sign": sympy.sign,
    "sqrt": sympy.sqrt,
    "exp": _exp,
    "log": sympy.log,
    "ln": sympy.log,
    "log2": lambda x: sympy.log(x) / sympy.log(2),
    "log10": lambda x: sympy.log(x) / sympy.log(10),
    "erf": sympy.erf,
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        prefix + name: getattr(sympy, f"a{name}")
        for prefix in ("a", "arc")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
VARIADIC = {"min": sympy.Min, "max": sympy.Max}
RESERVED = (*UNARY, *VARIADIC)  # no state or parameter may have these names; any may have the rest
UNARY |= {
    "heaviside": sympy.Heaviside,
    "floor": sympy.floor,
    "exprel": _exprel,
    **{f.__name__: f for f in (nodes.expm1, nodes.log1p, nodes.sigmoid, nodes.softplus)},
}
BINARY = {"mod": lambda a, b: a - b * sympy.floor(checked(a / b)), "atan2": sympy.atan2}
FORMS = ("sum", "if", "diff")  # they look at their arguments before those are expanded
FUNCTIONS = (*UNARY, *VARIADIC, *BINARY, *FORMS)


def compared(a: sympy.Expr, sign: str, b: sympy.Expr) -> sympy.Expr:
    """1 or 0."""
    gap = checked(b - a if sign.startswith("<") else a - b)
    if sign in ("==", "!="):
        differs = sympy.sign(gap) ** 2
        return differs if sign == "!=" else 1 - differs
    return sympy.Heaviside(gap, int(sign.endswith("=")))


def chosen(condition: sympy.Expr, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """The branch not taken may be undefined. On a jump, the solver may ask for a blend of both."""
    if not all(isinstance(factor, sympy.Heaviside) for factor in sympy.Mul.make_args(condition)):
        condition = compared(condition, "!=", sympy.S.Zero)
    blend = condition * a + (1 - condition) * b
    is_false, is_true = (sympy.Abs(x, evaluate=False) for x in (condition, 1 - condition))
    return Where(is_false, b, Where(is_true, a, blend))


def call(name: str, arguments: list[sympy.Expr]) -> sympy.Expr:
    if name in UNARY:
        if len(arguments) != 1:
            raise InputError(f"{name} takes one argument. Write decimals with a point, as in 0.5.")
        return checked(UNARY[name](arguments[0]))
    if name in BINARY:
        if len(arguments) != 2:
            raise InputError(f"{name} takes two arguments, separated by a comma.")
        return checked(BINARY[name](*arguments))
    if not 2 <= len(arguments) <= 100:
        raise InputError(f"{name} takes from 2 to 100 arguments, separated by commas.")
    if all(argument.is_number for argument in arguments):
        return (min if name == "min" else max)(arguments, key=float)
    # Evaluating compares every pair of arguments symbolically, which is slow and gains nothing.
    return VARIADIC[name](*arguments, evaluate=False)
