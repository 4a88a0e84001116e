"""A step's formulas at a vector of points, emitted from their expression trees."""

import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import pairwise

import sympy

from stheta.model.derivative import partial
from stheta.model.nodes import Named, Series, Where, parts_of
from stheta.model.stable import poles, stable
from stheta.schemes.step import THETA, WEIGHT, H, Step, overshoot
from stheta.solver.constants import AMPLIFICATION
from stheta.solver.edges import clamped
from stheta.solver.elementary import CHEAP, VECTORISED, horner, libm
from stheta.solver.lanes import FLAG, Lanes

_LARGE = 600  # distinct parts, from which compiling costs more than the fastest code would save
_CALL = 20  # the parts that a function such as exp counts for


@lru_cache(maxsize=8)
def is_large(step: Step) -> bool:
    parts = parts_of(map(stable, (*step.implicit, *step.explicit)))
    return len(parts) + _CALL * sum(part.func.__name__ in VECTORISED for part in parts) > _LARGE


class Coefficients:
    """The coefficients at `point`. Each distinct subexpression is computed once."""

    def __init__(self, step: Step, point: Sequence[Lanes], constants: Sequence[Lanes]) -> None:
        self.step, self.simd, self._constants = step, point[0].simd, constants
        symbols, values = (*step.symbols, WEIGHT, H, THETA), (*point, constants[0], *constants[2:])
        self.known: dict[sympy.Expr, Lanes] = dict(zip(symbols, values, strict=True))
        self._overshoots = {}
        for i, bound in step.clamped.items():
            self.known[step.symbols[i]] = inside = clamped(point[i], bound)
            self._overshoots[i] = point[i] - inside
            self.known[overshoot(i)] = abs(self._overshoots[i])
        self.errors: dict[sympy.Expr, Lanes] = {}

    def values(self, formulas: Sequence[sympy.Expr]) -> list[Lanes]:
        return [self.value(stable(formula)) for formula in formulas]

    def departure(self) -> tuple[list[Lanes], "Coefficients"]:
        """Y, and the coefficients there. A clamped state goes on from where it is."""
        values = enumerate(self.values(self.step.start))
        start = [x + self._overshoots[i] if i in self._overshoots else x for i, x in values]
        if self.step.is_projected:
            return start, Coefficients(self.step, start, self._constants)
        return start, self

    def right_side(self, increments: Sequence[Lanes]) -> list[Lanes]:
        start, at = self.departure()
        parts = zip(at.values(self.step.explicit), start, strict=True)
        return at.add_noise([self._constants[1].fma(b, y) for b, y in parts], increments)

    def add_noise(self, start: Sequence[Lanes], increments: Sequence[Lanes]) -> list[Lanes]:
        """start + g ΔW, with any quadratic terms."""
        totals = list(start)
        for i, row in enumerate(self.step.diffusion):
            for entry, increment in zip(row, increments, strict=True):
                if entry != 0:
                    totals[i] = self.value(stable(entry)).fma(increment, totals[i])
        for (i, j, k), factor in self.step.quadratic.items():
            product = increments[j].fma(increments[k], -self.known[H] if j == k else 0)
            totals[i] = self.value(stable(factor)).fma(product, totals[i])
        return totals

    def side(self) -> Lanes:
        """A number that changes when the point crosses a pole of the drift."""
        crossable = {
            pole for b in self.step.implicit for pole in poles(b) if not pole.is_nonnegative
        }
        code = self.simd.lanes(0)
        for index, pole in enumerate(sorted(crossable, key=sympy.default_sort_key)):
            code = code + (self.value(stable(pole)) > 0).choose(2.0 ** (index % 40), 0)
        return code

    def outside_domain(self) -> Lanes:
        """Whether a function computed so far made NaN out of finite arguments."""
        outside = self.simd.lanes(False, FLAG)
        for node, value in list(self.known.items()):
            if node.args and not (node.is_number or node.is_Add or node.is_Mul):
                finite = (self.value(argument).is_finite() for argument in node.args)
                outside = outside | reduce(operator.and_, finite, ~value.is_number())
        return outside

    def rounding(self, node: sympy.Expr) -> Lanes:
        """A first-order bound on the rounding error of `value(node)`, in machine epsilons."""
        if node not in self.errors:
            self.errors[node] = self._rounding(node)
        return self.errors[node]

    def _rounding(self, node: sympy.Expr) -> Lanes:
        if isinstance(node, Where):
            return (self.value(node.args[0]) <= 0).choose(*map(self.rounding, node.args[1:]))
        if node.is_Mul and node.args[0].is_number:
            return self.rounding(sympy.Mul(*node.args[1:])) * abs(float(node.args[0]))
        bound = size = abs(self.value(node))
        for index, part in enumerate(node.args):
            if not part.is_number:
                bound = abs(self.value(partial(node, index))).fma(self.rounding(part), bound)
        if (
            node.is_Add
            or isinstance(node, Named)
            or all(map(_is_polynomial_operation, sympy.Mul.make_args(node)))
        ):
            return bound
        most = size.fma(AMPLIFICATION, AMPLIFICATION)
        return (bound < most).choose(bound, bound.is_finite().choose(most, size))

    def value(self, node: sympy.Expr) -> Lanes:
        if node not in self.known:
            self.known[node] = self._compute(node)
        return self.known[node]

    def _compute(self, node: sympy.Expr) -> Lanes:
        if node.is_number:
            return self.simd.lanes(float(node))
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Pow:
            return self._power(node.base, node.exp)
        if isinstance(node, Series):
            return horner(self.value(node.args[0]), [float(c) for c in node.args[:0:-1]])
        parts = [self.value(part) for part in node.args]
        if node.is_Mul:
            return reduce(operator.mul, parts)
        if isinstance(node, sympy.Max | sympy.Min):
            loses = operator.lt if isinstance(node, sympy.Max) else operator.gt
            return reduce(lambda a, b: (loses(a, b) | ~b.is_number()).choose(b, a), parts)
        name = node.func.__name__
        if name in VECTORISED and is_large(self.step):
            return self.simd.outlined(name, VECTORISED[name], *parts)
        return {**VECTORISED, **CHEAP}.get(name, lambda *xs: libm(name, *xs))(*parts)

    def _sum(self, terms: Sequence[sympy.Expr]) -> Lanes:
        """Terms c x^k in one state share a Horner scheme."""
        powers: dict[sympy.Expr, dict[int, sympy.Expr]] = defaultdict(dict)
        others = []
        for term in terms:
            factor, shape = term.as_coeff_Mul()
            base, exponent = shape.as_base_exp()
            if base.is_Symbol and exponent.is_Integer and exponent > 0:
                powers[base][int(exponent)] = factor
            else:
                others.append(term)
        total = reduce(self._add_term, others[1:], self.value(others[0])) if others else None
        for base, factors in powers.items():
            degrees = sorted(factors, reverse=True)
            inner = self.value(factors[degrees[0]])
            for higher, lower in pairwise(degrees):
                inner = inner.fma(self.value(base ** (higher - lower)), float(factors[lower]))
            lowest = self.value(base ** degrees[-1])
            total = inner * lowest if total is None else inner.fma(lowest, total)
        assert total is not None
        return total

    def _add_term(self, total: Lanes, term: sympy.Expr) -> Lanes:
        if not term.is_Mul:
            return total + self.value(term)
        *leading, last = map(self.value, term.args)
        return reduce(operator.mul, leading).fma(last, total)

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> Lanes:
        if base.is_number and base > 0:
            return VECTORISED["exp"](self.value(exponent) * float(sympy.log(base)))
        if not (exponent.is_Rational and exponent.q <= 2):
            if base == H:  # unlike a call, this is taken out of the loop over the steps
                return VECTORISED["exp"](self.value(exponent) * VECTORISED["log"](self.known[H]))
            return libm("pow", self.value(base), self.value(exponent))
        factor = self.value(base) if exponent.q == 1 else self.value(base).sqrt()
        result = factor
        for bit in f"{abs(exponent.p):b}"[1:]:
            result = result * result * factor if bit == "1" else result * result
        return result if exponent > 0 else 1 / result


def _is_polynomial_operation(node: sympy.Expr) -> bool:
    is_whole_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
    return bool(not node.args or node.is_Add or is_whole_power)
