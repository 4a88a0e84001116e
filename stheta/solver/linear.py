"""Solves (I - w J) δ = r in every lane, exploiting the zeros of the Jacobian J.

There is no pivoting, which lanes could not share. Under monotonicity the matrix has a positive
definite symmetric part and needs none; where elimination breaks down, the residual stays large and
the path goes to the safeguarded solver, which pivots.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy
from llvmlite import ir
from numba.core import cgutils

from stheta.solver.coefficients import Coefficients
from stheta.solver.lanes import REAL, WORD, Lanes, Simd

_MAX_UNROLLED = 1200  # eliminations; beyond it, loops compile faster and run as fast


def work_size(n: int) -> int:
    """Vectors of scratch memory that `solve` and `store_jacobian` may use."""
    return 2 * n * n + n + 1


def solve(at: Coefficients, weight: Lanes, residual: Sequence[Lanes], work: Any) -> list[Lanes]:
    order = _elimination_order(at.sde.n, at.sde.jacobian)
    if order is None:
        return _solve_dense(at, weight, residual, work)
    rows: list[dict[int, Lanes]] = [{i: weight.like(1)} for i in range(at.sde.n)]
    for (i, j), entry in at.sde.jacobian.items():
        rows[i][j] = (-weight).fma(at.value(entry), float(i == j))
    return _solve_sparse(rows, list(residual), order)


def _elimination_order(n: int, entries: Iterable[tuple[int, int]]) -> list[int] | None:
    """A minimum-degree order, or None where the fill-in is too large to unroll."""
    neighbours: dict[int, set[int]] = {i: set() for i in range(n)}
    for i, j in entries:
        if i != j:
            neighbours[i].add(j)
            neighbours[j].add(i)
    order, cost = [], 0
    while neighbours:
        pivot = min(neighbours, key=lambda i: len(neighbours[i]))
        clique = neighbours.pop(pivot)
        for i in clique:
            neighbours[i] = (neighbours[i] | clique) - {i, pivot}
        order.append(pivot)
        cost += len(clique) ** 2
    return order if cost <= _MAX_UNROLLED else None


def _solve_sparse(rows: list[dict[int, Lanes]], x: list[Lanes], order: list[int]) -> list[Lanes]:
    for position, k in enumerate(order):
        pivot = rows[k].pop(k)
        if rows[k]:
            inverse = 1 / pivot
            rows[k] = {j: entry * inverse for j, entry in rows[k].items()}
            x[k] = x[k] * inverse
        else:
            x[k] = x[k] / pivot
        for i in order[position + 1 :]:
            if k in rows[i]:
                factor = -rows[i].pop(k)
                for j, entry in rows[k].items():
                    rows[i][j] = factor.fma(entry, rows[i].get(j, 0))
                x[i] = factor.fma(x[k], x[i])
    for k in reversed(order):
        for j, entry in rows[k].items():
            x[k] = (-entry).fma(x[j], x[k])
    return x


def store_jacobian(at: Coefficients, weight: Lanes, work: Any) -> None:
    """Write weight * J to the start of `work`, row by row.

    Entries that differ by a constant factor are computed once and spread by a table, so the code
    stays small for a dense coupling.
    """
    simd, n = at.simd, at.sde.n
    shapes: dict[sympy.Expr, int] = {sympy.S.One: 0}
    factors, slots = np.zeros(n * n), np.zeros(n * n, dtype=int)
    for (i, j), entry in at.sde.jacobian.items():
        factor, shape = entry.as_coeff_Mul()
        factors[i * n + j], slots[i * n + j] = factor, shapes.setdefault(shape, len(shapes))
    for shape, slot in shapes.items():
        simd.store(weight * at.value(shape), work, (n * n + slot) * simd.width)
    offsets = (n * n + slots) * simd.width
    with simd.loop(0, n * n) as entry:
        value = simd.load(work, _look_up(simd, WORD, offsets, entry.index))
        value = value * _look_up(simd, REAL, factors, entry.index)
        simd.store(value, work, simd.builder.mul(entry.index, WORD(simd.width)))


def _look_up(simd: Simd, element: Any, table: np.ndarray, index: Any) -> Any:
    module = simd.builder.module
    constant = ir.ArrayType(element, len(table))(table.tolist())
    array = cgutils.global_constant(module, module.get_unique_name("table"), constant)
    return simd.builder.load(simd.builder.gep(array, [WORD(0), index]))


def _solve_dense(
    at: Coefficients, weight: Lanes, residual: Sequence[Lanes], work: Any
) -> list[Lanes]:
    simd, builder, n = at.simd, at.simd.builder, at.sde.n
    right = WORD(n)  # the right-hand side is kept as a row below the matrix

    def cell(i: Any, j: Any) -> Any:
        return builder.mul(builder.add(builder.mul(i, WORD(n)), j), WORD(simd.width))

    def subtract(factor: Lanes, source: Any, target: Any) -> None:
        simd.store((-factor).fma(simd.load(work, source), simd.load(work, target)), work, target)

    store_jacobian(at, -weight, work)
    for i, value in enumerate(residual):
        simd.store(value, work, (n * n + i) * simd.width)
    with simd.loop(0, n) as pivot:
        k, after = pivot.index, builder.add(pivot.index, WORD(1))
        inverse = 1 / (simd.load(work, cell(k, k)) + 1)
        simd.store(inverse, work, cell(k, k))
        with simd.loop(after, n) as row:
            factor = simd.load(work, cell(row.index, k)) * inverse
            with simd.loop(after, n) as column:
                subtract(factor, cell(k, column.index), cell(row.index, column.index))
            subtract(factor, cell(right, k), cell(right, row.index))
    with simd.loop(0, n) as pivot:
        k = builder.sub(WORD(n - 1), pivot.index)
        solved = simd.load(work, cell(right, k)) * simd.load(work, cell(k, k))
        simd.store(solved, work, cell(right, k))
        with simd.loop(0, k) as row:
            subtract(solved, cell(row.index, k), cell(right, row.index))
    return [simd.load(work, (n * n + i) * simd.width) for i in range(n)]
