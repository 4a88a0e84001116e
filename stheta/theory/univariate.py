"""Decides the sign of a rational polynomial in one variable exactly, by isolating its roots."""

from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise
from typing import Any

import sympy

_T = sympy.Symbol("x")


def _poly(by_degree: Mapping[int, Fraction]) -> sympy.Poly:
    terms = {(k,): sympy.Rational(c.numerator, c.denominator) for k, c in by_degree.items()}
    return sympy.Poly.from_dict(terms or {(0,): 0}, _T, domain="QQ")


def negative_point(
    by_degree: Mapping[int, Fraction], low: Any = None, high: Any = None
) -> sympy.Rational | None:
    """A point between the ends, if any, where the polynomial is negative; or None if none is."""
    poly, ends = _poly(by_degree), [end for end in (low, high) if end is not None]
    if poly.is_zero:
        return None
    simple = (poly * sympy.Poly(sympy.prod(_T - end for end in ends), _T, domain="QQ")).sqf_part()
    roots = [interval for interval, _ in simple.intervals(fast=True)]
    # Isolating intervals may touch. Once they do not, a point lies in every gap between roots.
    while any(left[1] >= right[0] for left, right in pairwise(roots)):
        roots = [(a, b) if a == b else simple.refine_root(a, b, eps=(b - a) / 4) for a, b in roots]
    points = [sympy.S.Zero, *((left[1] + right[0]) / 2 for left, right in pairwise(roots))]
    if roots:
        points += [2 * abs(roots[-1][1]) + 1, -2 * abs(roots[0][0]) - 1]
    inside = (x for x in points if (low is None or x >= low) and (high is None or x <= high))
    return next((point for point in inside if poly.eval(point) < 0), None)


def real_root(by_degree: Mapping[int, Fraction]) -> sympy.Expr | None:
    """An exact real root, or None if there is none."""
    poly = _poly(by_degree)
    if poly.is_zero:
        return sympy.S.Zero
    return sympy.rootof(poly, 0) if not poly.is_ground and poly.count_roots() else None
