"""Rewrites quotients and logarithms of exponentials so that nothing overflows on the way.

Each part is written as mantissa · exp(scale). Products add their scales, and a sum takes out that
of its largest term, so exp(a)/(1 + exp(a)) only ever exponentiates -|a|.
"""

from collections import defaultdict
from functools import lru_cache, reduce

import sympy

from stheta.model.nodes import Named, Where, rebuilt, sigmoid, softplus

_EXPONENTIALS = (sympy.exp, sympy.sinh, sympy.cosh)
_STEEP = 20  # from this power on, as in a Hill function, x^n overflows below x = 1e15


@lru_cache(maxsize=2**16)
def without_overflow(node: sympy.Expr) -> sympy.Expr:
    if node.is_number:
        return node
    if (logistic := _as_logistic(node)) is not None:
        return without_overflow(logistic)
    if isinstance(node, sympy.log) and _can_overflow(node.args[0]):
        mantissa, scale = _scaled(node.args[0])
        return sympy.log(mantissa) + scale
    if _is_tamed(node):
        mantissa, scale = _scaled(node)
        return mantissa * _exp(scale)
    return rebuilt(node, [without_overflow(part) for part in node.args])


def _as_logistic(node: sympy.Expr) -> sympy.Expr | None:
    """The usual spellings have functions of their own, which are far smaller to compile."""
    if isinstance(node, sympy.log):
        power = node.args[0] - 1
        return softplus(power.exp) if isinstance(power, sympy.exp) else None
    factors = sympy.Mul.make_args(node)
    for divisor in (f for f in factors if f.is_Pow and f.exp == -1 and f.base.is_Add):
        if isinstance(power := divisor.base - 1, sympy.exp) and not power.is_number:
            others = [factor for factor in factors if factor not in (divisor, power)]
            if not any(map(_can_overflow, others)):
                return sympy.Mul(*others, sigmoid(power.exp if power in factors else -power.exp))
    return None


@lru_cache(maxsize=2**16)
def _can_overflow(node: sympy.Expr) -> bool:
    if node.is_number:
        return False
    if node.is_Pow and node.exp.is_number:
        return bool(node.exp >= _STEEP or (node.exp > 0 and _can_overflow(node.base)))
    if node.is_Add or node.is_Mul or isinstance(node, Named):
        return any(map(_can_overflow, node.args)) and not any(map(_divides, node.args))
    return isinstance(node, _EXPONENTIALS) or (node.is_Pow and node.base.is_number)


def _divides(factor: sympy.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_negative and _can_overflow(factor.base))


def _is_tamed(node: sympy.Expr) -> bool:
    """Whether a product may be finite though a part of it is not."""
    factors = sympy.Mul.make_args(node)
    roots = (f for f in factors if f.is_Pow and f.exp.is_number and f.exp < 1)
    large = [f for f in factors if _can_overflow(f) and f.has(*_EXPONENTIALS)]
    return any(_can_overflow(root.base) for root in roots) or len(large) > 1


@lru_cache(maxsize=2**16)
def _scaled(node: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    if not (_can_overflow(node) or _is_tamed(node)):
        return without_overflow(node), sympy.S.Zero
    if node.is_Add:
        return _scaled_sum(node.args)
    if node.is_Mul:
        mantissas, scales = zip(*map(_scaled, node.args), strict=True)
        return sympy.Mul(*mantissas), sympy.Add(*scales)
    if node.is_Pow:
        return _scaled_power(node.base, node.exp)
    [argument] = node.args
    if isinstance(node, Named):
        mantissa, scale = _scaled(argument)
        return Named(mantissa), scale
    if isinstance(node, sympy.exp):
        return sympy.S.One, without_overflow(argument)
    # sinh is taken as tanh · cosh, since a difference of exponentials would cancel near 0.
    factor = sympy.tanh(without_overflow(argument)) if isinstance(node, sympy.sinh) else 1
    mantissa, scale = _scaled_sum((sympy.exp(argument), sympy.exp(-argument)))
    return factor * mantissa / 2, scale


def _scaled_power(base: sympy.Expr, exponent: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    if base.is_number:
        return sympy.S.One, without_overflow(exponent) * sympy.log(base)
    if _can_overflow(base):
        mantissa, scale = _scaled(base)
        return mantissa**exponent, scale * exponent
    base = without_overflow(base)
    sign = Where(base, -1, 1) if exponent.is_odd else sympy.S.One
    return sign, exponent * sympy.log(abs(base) if exponent.is_integer else base)


def _scaled_sum(terms: tuple[sympy.Expr, ...]) -> tuple[sympy.Expr, sympy.Expr]:
    by_scale: dict[sympy.Expr, sympy.Expr] = defaultdict(int)
    for term in terms:
        mantissa, scale = _scaled(term) if _can_overflow(term) else (without_overflow(term), 0)
        by_scale[sympy.S(scale)] += mantissa
    scales = sorted(by_scale, key=sympy.default_sort_key)
    largest = reduce(lambda top, other: Where(other - top, top, other), scales)
    return sympy.Add(*(by_scale[scale] * _exp(scale - largest) for scale in scales)), largest


def _exp(scale: sympy.Expr) -> sympy.Expr:
    """The terms of a sum of two, such as a sigmoid's, share one exponential of -|difference|."""
    terms = (term.as_coeff_Mul()[1] for term in sympy.Add.make_args(scale))
    choices = [term for term in terms if isinstance(term, Where)]
    if len({choice.args[0] for choice in choices}) != 1:
        return sympy.exp(scale)
    test = choices[0].args[0]
    below, above = (scale.xreplace({c: c.args[side] for c in choices}) for side in (1, 2))
    if below not in (0, test) or above not in (0, -test):
        return sympy.exp(Where(test, below, above))
    small = sympy.exp(Where(test, test, -test))
    return Where(test, 1 if below == 0 else small, 1 if above == 0 else small)
