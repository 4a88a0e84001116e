"""Brownian increments, built from the top down by midpoint bridges.

Time is cut into root intervals of m 2^ROOT_EXPONENT, where m in [1, 2) is the step's mantissa, and
each level halves the one above. The normals that split two neighbouring intervals come from the
counter (path, pair, level, component) and the seed. So steps that differ by a power of two see one
Brownian motion, and a step costs one normal however fine any other step is.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable

from stheta.solver.lanes import WORD, Lanes, Simd
from stheta.solver.limits import BLOCK
from stheta.solver.normals import box_muller, philox

ROOT_EXPONENT = 16
QUAD = 4  # the halves of two neighbouring intervals, which are made together


def spreads(step: float) -> np.ndarray:
    """The standard deviation of the normals drawn at each level, from the roots down to `step`."""
    # The nudge keeps 0.24999999999999997 on the tree of 0.25.
    halvings = ROOT_EXPONENT - math.floor(math.log2(step) + 1e-9)
    lengths = np.ldexp(step, np.arange(halvings, -1, -1))
    return np.sqrt(np.concatenate([lengths[:1], lengths[1:] / 2]))


def _normal_pair(simd: Simd, seed: Any, path: Any, level: Any, pair: Any, component: Any) -> Any:
    key, pairs = simd.lanes(seed), simd.lanes(pair)
    place = (pairs >> 32) | (simd.lanes(level) << 20)
    counter = [simd.lane_numbers() + path, pairs, place, simd.lanes(component)]
    return box_muller(philox(counter, [key, key >> 32]))


@intrinsic
def _split(
    _: Any, address: Any, spread: Any, memory: Any, parents: Any, halves: Any, d: Any
) -> Any:
    """Halve two intervals. `address` is the tuple (seed, first path, level, pair, component)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, spread, memory, parents, halves, d = arguments
        simd = Simd(builder, BLOCK)
        data = context.make_array(signature.args[2])(context, builder, memory).data
        row = builder.mul(d, WORD(BLOCK))

        def offset(start: Any, rows: int) -> Any:
            return builder.add(start, builder.mul(row, WORD(rows)))

        normals: tuple[Lanes, Lanes] = _normal_pair(
            simd, *(builder.extract_value(address, i) for i in range(5))
        )
        for i, normal in enumerate(normals):
            parent, deviation = simd.load(data, offset(parents, i)), normal * spread
            simd.store(parent.fma(0.5, deviation), data, offset(halves, 2 * i))
            simd.store(parent.fma(0.5, -deviation), data, offset(halves, 2 * i + 1))
        return context.get_dummy_value()

    index = types.int64
    return types.void(types.UniTuple(index, 5), types.float64, memory, index, index, index), emit


@register_jitable
def tree_rows(levels: int) -> int:
    """Rows of d × BLOCK that the tree takes: a quad of zeros, then a quad for each level."""
    return QUAD * (levels + 1)


@register_jitable(_nrt=False)
def _make_quad(
    memory: np.ndarray, spread: np.ndarray, seed: int, path: int, d: int, quad: int, target: int
) -> None:
    """Write the finest level's increments 4 quad ... 4 quad + 3. Quads must come in order."""
    finest = len(spread) - 1
    level = finest
    # An even quad starts a new quad of parents. A quad of level 1 uses up both its roots.
    while level == 1 or (level > 1 and (quad >> (finest - level)) & 1 == 0):
        level -= 1
    while level <= finest:
        # Splitting zeros gives z, -z, z', -z', so the two roots lie in rows 0 and 2.
        pair = quad >> (finest - max(level, 1))
        parents = QUAD * level + (2 * (pair & 1) if level > 1 else 0)
        halves = target if level == finest else QUAD * (level + 1)
        for j in range(d):
            address = (seed, path, level, pair, j)
            _split(
                address,
                spread[level],
                memory,
                (parents * d + j) * BLOCK,
                (halves * d + j) * BLOCK,
                d,
            )  # type: ignore[call-arg]
        if level == 0:
            for j in range(d * BLOCK):
                memory[(QUAD + 1) * d * BLOCK + j] = memory[(QUAD + 2) * d * BLOCK + j]
        level += 1


@register_jitable(_nrt=False)
def fill_increments(
    memory: np.ndarray,
    spread: np.ndarray,
    seed: int,
    path: int,
    d: int,
    summands: int,
    first: int,
    count: int,
) -> None:
    """Write the increments of `count` steps after the tree, in rows of d × BLOCK.

    `first` and `count` are multiples of QUAD. Each step sums `summands` of the finest intervals.
    """
    start, size = tree_rows(len(spread)), d * BLOCK
    if summands > 1:
        for j in range(count * size):
            memory[start * size + j] = 0.0
    for index in range(0, count * summands, QUAD):
        target = start + index if summands == 1 else start - QUAD
        _make_quad(memory, spread, seed, path, d, (first * summands + index) // QUAD, target)
        for part in range(QUAD if summands > 1 else 0):
            step = start + (index + part) // summands
            for j in range(size):
                memory[step * size + j] += memory[(target + part) * size + j]
