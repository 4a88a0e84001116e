"""This module evaluates a step's SymPy formulas on SIMD vectors, by emitting code for each node."""

import operator
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

import sympy

from stheta.model.derivative import partial_derivative
from stheta.model.nodes import Named, Series, Where, is_polynomial, subexpressions
from stheta.model.stable import stable_form
from stheta.schemes.clipping import ClippedBounds
from stheta.schemes.step import Step
from stheta.schemes.symbols import H, is_method_constant, overshoot_symbol
from stheta.solver import elementary
from stheta.solver.boundaries import clip
from stheta.solver.constants import MAX_ERROR_AMPLIFICATION
from stheta.solver.elementary import APPROXIMATED_FUNCTIONS, SIMPLE_FUNCTIONS
from stheta.solver.lanes import BOOL, Lanes, Simd

# Above this many distinct subexpressions, compiling the fastest code takes longer than it saves.
_MAX_INLINED_SIZE = 600
_SIZE_OF_FUNCTION = 20  # a function such as exp counts as this many more subexpressions


class Context(NamedTuple):
    """This record holds what all the formulas of one compiled routine have in common."""

    simd: Simd
    step: Step
    # Whether a weight such as (1 - θ)h that is 0 cancels even an infinite factor. That costs time,
    # so the vectorised routine leaves such a step to the safeguarded solver.
    guards_zero_weights: bool = False


@lru_cache(maxsize=8)
def has_large_formulas(step: Step) -> bool:
    """Return whether a step is so large that compact code is worth more than the fastest.

    The polynomial lines that combine the stages compile quickly, and do not count.
    """
    formulas = [
        line.formula for line in step.assignments if line.stage or not is_polynomial([line.formula])
    ]
    formulas += step.solve.drift if step.solve else ()
    nodes = subexpressions(map(stable_form, formulas))
    calls = [node for node in nodes if node.func.__name__ in APPROXIMATED_FUNCTIONS]
    return len(nodes) + _SIZE_OF_FUNCTION * len(calls) > _MAX_INLINED_SIZE


class Coefficients:
    """This object evaluates a step's formulas at one point in each SIMD lane.

    `computed` maps each subexpression met so far to its value, so that none is computed twice.
    """

    def __init__(self, context: Context, variables: Mapping[sympy.Expr, Lanes]) -> None:
        """Take the values of h, theta and the step's variables from a mapping that may grow."""
        self.context = context
        self.simd = context.simd
        self.computed: dict[sympy.Expr, Lanes] = {}
        self._variables = variables
        self._error_bounds: dict[sympy.Expr, Lanes] = {}

    def at(self, point: Mapping[int, Lanes], bounds: ClippedBounds) -> "Coefficients":
        """Return an evaluator in which the model's states are a point's coordinates, by index.

        The coordinates in `bounds` are clipped to their domain.
        """
        symbols = self.context.step.symbols
        at_point = Coefficients(self.context, self._variables)
        at_point.computed = {symbols[i]: coordinate for i, coordinate in point.items()}
        for i, bound in bounds:
            if i in point:
                clipped = clip(point[i], bound)
                at_point.computed[symbols[i]] = clipped
                at_point.computed[overshoot_symbol(i)] = abs(point[i] - clipped)
        return at_point

    def stable_values(self, formulas: Sequence[sympy.Expr]) -> list[Lanes]:
        """Return the formulas' values at the point, computed from their stable forms."""
        return [self.value(stable_form(formula)) for formula in formulas]

    def has_undefined_function(self) -> Lanes:
        """Return the mask of the lanes where a function or power gave NaN for finite arguments.

        An example is the square root of a negative number. Only the subexpressions that have been
        computed so far are examined.
        """
        any_undefined = self.simd.broadcast(False, BOOL)
        for node, value in list(self.computed.items()):
            if not node.args or node.is_number or node.is_Add or node.is_Mul:
                continue
            is_undefined = ~value.is_not_nan()
            for argument in node.args:
                is_undefined = is_undefined & self.value(argument).is_finite()
            any_undefined = any_undefined | is_undefined
        return any_undefined

    def error_bound(self, node: sympy.Expr) -> Lanes:
        """Return a first-order bound on the rounding error of a formula, in machine epsilons."""
        if node not in self._error_bounds:
            self._error_bounds[node] = self._compute_error_bound(node)
        return self._error_bounds[node]

    def _compute_error_bound(self, node: sympy.Expr) -> Lanes:
        """Return the running error bound of f(u_1, ..., u_m), in machine epsilons.

        It is e(f) = |f| + Σ |∂f/∂u_i| e(u_i). That is of first order, and fails at a pole or a very
        steep slope, so the bound of any operation other than a polynomial one is capped.
        """
        if isinstance(node, Where):
            test, if_nonpositive, otherwise = node.args
            is_nonpositive = self.value(test) <= 0
            return is_nonpositive.select(
                self.error_bound(if_nonpositive), self.error_bound(otherwise)
            )
        if node.is_Mul and node.args[0].is_number:
            number, *factors = node.args
            return self.error_bound(sympy.Mul(*factors)) * abs(float(number))
        magnitude = abs(self.value(node))
        bound = magnitude
        for index, argument in enumerate(node.args):
            if not argument.is_number:
                sensitivity = abs(self.value(partial_derivative(node, index)))
                bound = sensitivity.fma(self.error_bound(argument), bound)
        if isinstance(node, Named) or all(map(_is_polynomial_node, sympy.Mul.make_args(node))):
            return bound
        cap = magnitude.fma(MAX_ERROR_AMPLIFICATION, MAX_ERROR_AMPLIFICATION)
        is_below_cap = bound < cap
        # An infinite or NaN bound says nothing, so only the value's own rounding is counted then.
        fallback = bound.is_finite().select(cap, magnitude)
        return is_below_cap.select(bound, fallback)

    def value(self, node: sympy.Expr) -> Lanes:
        """Return a formula's value at the point, emitting its code only the first time."""
        if node not in self.computed:
            self.computed[node] = self._compute_value(node)
        return self.computed[node]

    def _compute_value(self, node: sympy.Expr) -> Lanes:
        """Emit the code for the outermost operation of a SymPy formula, and return its value."""
        if node.is_Symbol or node in self._variables:
            return self._variables[node]
        if node.is_number:
            return self.simd.broadcast(float(node))
        if node.is_Mul:
            return self._product(node)
        if node.is_Add:
            return self._sum(node.args)
        if node.is_Pow:
            return self._power(node.base, node.exp)
        if isinstance(node, Series):
            variable, *coefficients = node.args
            highest_first = [float(c) for c in reversed(coefficients)]
            return elementary.horner(self.value(variable), highest_first)
        arguments = [self.value(argument) for argument in node.args]
        if isinstance(node, sympy.Max):
            return reduce(_maximum, arguments)
        if isinstance(node, sympy.Min):
            return reduce(_minimum, arguments)
        return self._apply_function(node.func.__name__, arguments)

    def _apply_function(self, name: str, arguments: Sequence[Lanes]) -> Lanes:
        """Return the named function of the arguments, by vector code or else by the C library."""
        if name in SIMPLE_FUNCTIONS:
            return SIMPLE_FUNCTIONS[name](*arguments)
        if name not in APPROXIMATED_FUNCTIONS:
            return elementary.call_libm(name, *arguments)
        if has_large_formulas(self.context.step):
            return self.simd.call_out_of_line(name, APPROXIMATED_FUNCTIONS[name], *arguments)
        return APPROXIMATED_FUNCTIONS[name](*arguments)

    def _sum(self, terms: Sequence[sympy.Expr]) -> Lanes:
        """Return the sum of the terms. The monomials c x^k in each symbol x share Horner's rule."""
        polynomials, other_terms = _group_monomials(terms)
        # A lone symbol goes first, so that every product can be added by a fused multiply-add.
        lone_symbols = [x for x, coefficients in polynomials.items() if coefficients == {1: 1}]
        for x in lone_symbols:
            del polynomials[x]
        total = None
        for term in (*lone_symbols, *other_terms):
            total = self.value(term) if total is None else self._add_term(total, term)
        for x, coefficients in polynomials.items():
            degrees = sorted(coefficients, reverse=True)
            # The polynomial is its lowest power of x times a cofactor.
            cofactor = self.value(coefficients[degrees[0]])
            for higher, lower in pairwise(degrees):
                power = self.value(x ** (higher - lower))
                cofactor = cofactor.fma(power, float(coefficients[lower]))
            lowest_power = self.value(x ** degrees[-1])
            total = cofactor * lowest_power if total is None else cofactor.fma(lowest_power, total)
        assert total is not None
        return total

    def _add_term(self, total: Lanes, term: sympy.Expr) -> Lanes:
        """Return total + term, by a fused multiply-add if the term is a product."""
        if not term.is_Mul or self.context.guards_zero_weights:
            return total + self.value(term)
        *leading_factors, last_factor = map(self.value, _weight_first(term))
        return reduce(operator.mul, leading_factors).fma(last_factor, total)

    def _product(self, product: sympy.Expr) -> Lanes:
        """Return a product, with its factors in h and theta first."""
        factors = _weight_first(product)
        value = reduce(operator.mul, map(self.value, factors))
        if self.context.guards_zero_weights and not is_method_constant(product):
            for factor in factors:
                if is_method_constant(factor) and not factor.is_number:
                    value = self.value(factor).equals(0).select(0, value)
        return value

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> Lanes:
        """Return base^exponent, by repeated squaring if the exponent is a multiple of ½."""
        if base.is_number and base > 0:
            return elementary.exp(self.value(exponent) * float(sympy.log(base)))
        is_multiple_of_half = exponent.is_Rational and exponent.q <= 2
        if not is_multiple_of_half:
            if base == H:  # LLVM hoists this out of the time loop, but would not hoist a call
                return elementary.exp(self.value(exponent) * elementary.log(self.value(H)))
            return elementary.call_libm("pow", self.value(base), self.value(exponent))
        factor = self.value(base) if exponent.q == 1 else self.value(base).sqrt()
        result = factor
        binary_digits = f"{abs(exponent.p):b}"
        for digit in binary_digits[1:]:
            result = result * result
            if digit == "1":
                result = result * factor
        return result if exponent > 0 else 1 / result


def _weight_first(product: sympy.Expr) -> list[sympy.Expr]:
    """Return a product's factors with the constant ones first, which LLVM hoists out of loops."""
    return sorted(product.args, key=lambda factor: not is_method_constant(factor))


def _group_monomials(
    terms: Sequence[sympy.Expr],
) -> tuple[dict[sympy.Expr, dict[int, sympy.Expr]], list[sympy.Expr]]:
    """Return the terms c x^k with k >= 1 as {x: {k: c}}, and a list of the remaining terms."""
    polynomials: dict[sympy.Expr, dict[int, sympy.Expr]] = defaultdict(dict)
    other_terms = []
    for term in terms:
        coefficient, power = term.as_coeff_Mul()
        base, exponent = power.as_base_exp()
        if base.is_Symbol and exponent.is_Integer and exponent > 0:
            polynomials[base][int(exponent)] = coefficient
        else:
            other_terms.append(term)
    return polynomials, other_terms


def _maximum(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger of a and b in each SIMD lane, or NaN if either is NaN."""
    return ((a < b) | ~b.is_not_nan()).select(b, a)


def _minimum(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller of a and b in each SIMD lane, or NaN if either is NaN."""
    return ((a > b) | ~b.is_not_nan()).select(b, a)


def _is_polynomial_node(node: sympy.Expr) -> bool:
    """Return whether a formula's outermost node is an atom, a sum or a positive whole power."""
    is_whole_power = node.is_Pow and node.exp.is_Integer and node.exp > 0
    return bool(not node.args or node.is_Add or is_whole_power)
