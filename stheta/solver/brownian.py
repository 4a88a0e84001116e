"""This module builds Brownian increments on a binary tree, by the Brownian bridge construction.

Time is cut into root intervals of length m 2^ROOT_EXPONENT, where m in [1, 2) is the mantissa of
the step size. The roots are level 0, and each further level halves the intervals of the one above.
An interval of length T with increment ΔW has halves with increments ΔW/2 ± Z, where Z is normal
with variance T/4.

The normals that halve four neighbouring intervals depend only on the seed and on the counter (path,
group, level, component). So step sizes that differ by a power of two see the same Brownian motion,
and a step costs one normal however fine any other step is.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from stheta.solver import normals
from stheta.solver.constants import BLOCK_SIZE
from stheta.solver.lanes import INT64, Simd

ROOT_EXPONENT = 6  # kept small, since each level above the step costs every path 4 normals
MAX_TREE_STEP = 2.0 ** (ROOT_EXPONENT - 1)  # a longer step is summed from shorter intervals
# The largest step of a second tree, for steps that would each sum too many intervals of the first.
MAX_LONG_TREE_STEP = 2.0**105
# A group is the halves of four neighbouring intervals, which one call of the generator makes.
GROUP_SIZE = 8

NO_NOISE = np.zeros(2)  # the standard deviations of a two-level tree whose increments are all 0

# The seed, the index of the block's first path, the dimension d, and the components to generate.
Stream = tuple[int, int, int, np.ndarray]


def tree_deviations(step: float) -> np.ndarray:
    """Return the standard deviation of the normals at each level of the Brownian tree.

    The levels run from the roots down to intervals of length `step`. A root's increment has its
    length as variance, and the bridge that makes two intervals of length t has variance t/2.
    """
    # The 1e-9 keeps 0.24999999999999997 on the same tree as 0.25.
    halvings = ROOT_EXPONENT - math.floor(math.log2(step) + 1e-9)
    lengths = np.ldexp(step, np.arange(halvings, -1, -1))
    variances = np.concatenate([lengths[:1], lengths[1:] / 2])
    return np.sqrt(variances)


def scaled_tree_deviations(step: float, largest_step: float) -> np.ndarray:
    """Return the standard deviation at each level of a Brownian tree scaled to `largest_step`.

    The levels run down to intervals of length `step`. All steps of the form largest_step / 2^k get
    roots of twice `largest_step`, so they share their noise, and the cost does not depend on the
    unit of time.
    """
    time_unit = largest_step / MAX_TREE_STEP
    return tree_deviations(step / time_unit) * math.sqrt(time_unit)


def _emit_bridge(
    simd: Simd,
    node: Any,
    standard_deviation: Any,
    parents: Any,
    halves: Any,
    d: Any,
    components: Any,
) -> None:
    """Emit code that splits four Brownian increments into eight, as ΔW/2 + Z and ΔW/2 - Z.

    Each Z is normal with the given standard deviation, and is determined by `node`, which is (seed,
    first path, level, group). `parents` and `halves` point to 4 and 8 rows of d × BLOCK_SIZE
    floats. Only the Brownian motions in the array `components` are touched.

    The normals are made in three passes, in the rows that the halves will take. A single long chain
    of instructions would keep the processor waiting on its divider.
    """
    builder = simd.builder
    seed, first_path, level, group = node

    def offset(row: int, component: Any) -> Any:
        """Return the offset, in floats, of one component of the increments in this row."""
        return builder.mul(builder.add(component, builder.mul(d, INT64(row))), INT64(BLOCK_SIZE))

    # Philox reads the low 32 bits of each word, so the group's high bits share one with the level.
    seed_word = simd.broadcast(seed)
    group_word = simd.broadcast(group)
    level_word = (group_word >> 32) | (simd.broadcast(level) << 20)

    # Pass 1 leaves the uniform numbers in rows 0 and 4, and the angles' bits in rows 2 and 6.
    with simd.loop(0, components.nitems) as loop:
        j = builder.load(simd.address(components.data, loop.index))
        counter = [simd.lane_indices() + first_path, group_word, level_word, simd.broadcast(j)]
        key = [seed_word, seed_word >> 32]
        for i, value in enumerate(normals.draw_box_muller_inputs(counter, key)):
            simd.store(value, halves, offset(2 * i, j))
    # Pass 2 replaces each uniform number by its squared Box-Muller radius.
    with simd.loop(0, components.nitems) as loop:
        j = builder.load(simd.address(components.data, loop.index))
        for row in (0, 4):
            uniform = simd.load(halves, offset(row, j))
            simd.store(normals.squared_radius(uniform), halves, offset(row, j))
    # Pass 3 makes two normals from each radius and angle, and halves one parent with each.
    with simd.loop(0, components.nitems) as loop:
        j = builder.load(simd.address(components.data, loop.index))
        for row in (0, 4):
            squared_radius = simd.load(halves, offset(row, j))
            angle_bits = simd.load(halves, offset(row + 2, j))
            radius = squared_radius.sqrt() * standard_deviation
            for i, z in enumerate(normals.point_on_circle(radius, angle_bits)):
                parent = simd.load(parents, offset(row // 2 + i, j))
                first_half = parent.fma(0.5, z)
                simd.store(first_half, halves, offset(row + 2 * i, j))
                simd.store(parent - first_half, halves, offset(row + 2 * i + 1, j))


@intrinsic
def _halve_intervals_intrinsic(
    _typing_context: Any,
    node: Any,
    standard_deviation: Any,
    tree: Any,
    offsets: Any,
    d: Any,
    components: Any,
) -> Any:
    """Define the Numba intrinsic that splits four Brownian increments in `tree` into eight.

    `node` is (seed, first path, level, group). `offsets` gives the positions in the array `tree` of
    the four parent increments and of their eight halves.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Unpack Numba's arguments into LLVM values, and emit the Brownian bridge step on them."""
        node, standard_deviation, tree, offsets, d, components = arguments
        components = context.make_array(signature.args[5])(context, builder, components)
        data = context.make_array(signature.args[2])(context, builder, tree).data
        parents_offset, halves_offset = cgutils.unpack_tuple(builder, offsets)
        parents = builder.gep(data, [parents_offset])
        halves = builder.gep(data, [halves_offset])
        node = cgutils.unpack_tuple(builder, node)
        _emit_bridge(
            Simd(builder, BLOCK_SIZE), node, standard_deviation, parents, halves, d, components
        )
        return context.get_dummy_value()

    node_type = types.UniTuple(types.int64, 4)
    offsets_type = types.UniTuple(types.int64, 2)
    return types.void(
        node_type, types.float64, tree, offsets_type, types.int64, components
    ), generate


_halve_intervals: Any = _halve_intervals_intrinsic  # its callers pass no typing context


@register_jitable(_nrt=False)
def tree_rows(levels: int) -> int:
    """Return how many rows a Brownian tree takes: a group of zeros, then a group for each level.

    One more row, at the end, is left for the increments of the step before the latest ones.
    """
    return GROUP_SIZE * (levels + 1) + 1


@register_jitable(_nrt=False)
def _write_finest_groups(
    tree: np.ndarray,
    deviations: np.ndarray,
    stream: Stream,
    first_group: int,
    group_count: int,
    target_row: int,
) -> None:
    """Write groups of 8 increments of the Brownian tree's finest level, from `target_row` on.

    `tree` is a flat array with rows of d × BLOCK_SIZE floats, and `deviations` has a standard
    deviation for each level. The array keeps the current group of every coarser level, which is
    recomputed only when it is used up. So groups must be requested in order, starting from 0.
    """
    seed, first_path, d, components = stream
    finest = len(deviations) - 1
    row_size = d * BLOCK_SIZE
    for group in range(first_group, first_group + group_count):
        # Climb to the coarsest level that needs a new group. An even group starts a new group of
        # parents, and every group of level 1 needs four new roots.
        coarsest = finest
        while coarsest == 1 or (coarsest > 1 and (group >> (finest - coarsest)) & 1 == 0):
            coarsest -= 1
        for level in range(coarsest, finest + 1):
            level_group = group >> (finest - max(level, 1))
            parents_row = GROUP_SIZE * level
            if level > 1:  # an odd group halves the last four intervals of its parents' group
                parents_row += GROUP_SIZE // 2 * (level_group & 1)
            if level == finest:
                halves_row = target_row + GROUP_SIZE * (group - first_group)
            else:
                halves_row = GROUP_SIZE * (level + 1)
            node = (seed, first_path, level, level_group)
            offsets = (parents_row * row_size, halves_row * row_size)
            _halve_intervals(node, deviations[level], tree, offsets, d, components)
            if level == 0:
                # Halving zeros gave each normal and its negative. The normals are the four roots.
                for j in range(row_size):
                    for i in range(1, GROUP_SIZE // 2):
                        root = tree[(halves_row + 2 * i) * row_size + j]
                        tree[(halves_row + i) * row_size + j] = root


@register_jitable(_nrt=False)
def fill_increments(
    tree: np.ndarray,
    deviations: np.ndarray,
    stream: Stream,
    summands: int,
    first_step: int,
    step_count: int,
) -> None:
    """Write the Brownian increments of consecutive steps for a block of paths.

    They go into the flat array `tree` after the rows of the Brownian tree itself, with a row of
    d × BLOCK_SIZE floats for each step. Each is the sum of `summands` increments of the finest
    level. `first_step` and `step_count` must be multiples of GROUP_SIZE, and steps must come in
    order.
    """
    output_row = tree_rows(len(deviations))
    d = stream[2]
    row_size = d * BLOCK_SIZE
    if summands == 1:
        first_group = first_step // GROUP_SIZE
        group_count = step_count // GROUP_SIZE
        _write_finest_groups(tree, deviations, stream, first_group, group_count, output_row)
        return
    for j in range(step_count * row_size):
        tree[output_row * row_size + j] = 0.0
    finest_row = GROUP_SIZE * len(deviations)
    for interval in range(step_count * summands):
        if interval % GROUP_SIZE == 0:
            group = (first_step * summands + interval) // GROUP_SIZE
            # This writes 1 group. A keyword would make Numba compile the function a second time.
            _write_finest_groups(tree, deviations, stream, group, 1, finest_row)
        total = tree[(output_row + interval // summands) * row_size :]
        summand = tree[(finest_row + interval % GROUP_SIZE) * row_size :]
        for j in range(row_size):
            total[j] += summand[j]
