"""An equation's coefficients at a vector of points, emitted from their expression trees."""

import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import sympy

from stheta.model.derivative import partial
from stheta.model.sde import SDE
from stheta.solver.elementary import VECTORISED, libm
from stheta.solver.lanes import FLAG, Lanes


class Coefficients:
    """The coefficients at `point`. Each distinct subexpression is computed once."""

    def __init__(self, sde: SDE, point: Sequence[Lanes]) -> None:
        self.sde = sde
        self.simd = point[0].simd
        self.known: dict[sympy.Expr, Lanes] = dict(zip(sde.symbols, point, strict=True))
        self.errors: dict[sympy.Expr, Lanes] = {}

    def drift(self) -> list[Lanes]:
        return [self.value(b) for b in self.sde.b]

    def add_noise(self, start: Sequence[Lanes], increments: Sequence[Lanes]) -> list[Lanes]:
        """start + g ΔW."""
        totals = list(start)
        for i, row in enumerate(self.sde.g):
            for entry, increment in zip(row, increments, strict=True):
                if entry != 0:
                    totals[i] = self.value(entry).fma(increment, totals[i])
        return totals

    def side(self) -> Lanes:
        """A number that changes when the point crosses a pole of the drift."""
        powers = set().union(*(b.atoms(sympy.Pow) for b in self.sde.b))
        poles = {p.base for p in powers if p.exp.is_negative and not p.base.is_nonnegative}
        code = self.simd.lanes(0)
        for index, pole in enumerate(sorted(poles, key=sympy.default_sort_key)):
            code = code + (self.value(pole) > 0).choose(2.0 ** (index % 40), 0)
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
            bound = abs(self.value(node))
            if not (node.is_Mul and len(node.args) == 2 and node.args[0].is_number):
                for index, part in enumerate(node.args):
                    if not part.is_number:
                        bound = abs(self.value(partial(node, index))).fma(
                            self.rounding(part), bound
                        )
            else:
                bound = self.rounding(node.args[1]) * abs(float(node.args[0]))
            self.errors[node] = bound
        return self.errors[node]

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
        parts = [self.value(part) for part in node.args]
        if node.is_Mul:
            return reduce(operator.mul, parts)
        if isinstance(node, sympy.Max | sympy.Min):
            loses = operator.lt if isinstance(node, sympy.Max) else operator.gt
            return reduce(lambda a, b: (loses(a, b) | ~b.is_number()).choose(b, a), parts)
        name = node.func.__name__
        return VECTORISED[name](*parts) if name in VECTORISED else libm(name, *parts)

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
            return libm("pow", self.value(base), self.value(exponent))
        factor = self.value(base) if exponent.q == 1 else self.value(base).sqrt()
        result = factor
        for bit in f"{abs(exponent.p):b}"[1:]:
            result = result * result * factor if bit == "1" else result * result
        return result if exponent > 0 else 1 / result
