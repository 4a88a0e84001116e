"""The loop over blocks of paths and over time. It knows neither the equation nor the scheme."""

import numpy as np
from numba.extending import register_jitable

from stheta.solver.brownian import GROUP, fill_increments, tree_rows
from stheta.solver.limits import BLOCK, FINE
from stheta.solver.native import call_routine
from stheta.solver.safeguard import safeguarded_step


@register_jitable
def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(size + 8)
    skip = (64 - np.int64(memory.ctypes.data) % 64) % 64 // 8
    return memory[skip : skip + size]


def drive(
    routines: tuple[int, int, int, int],
    weights: tuple[float, float],
    noise: tuple[int, int, int, int],
    spread: np.ndarray,
    x0: np.ndarray,
    save_steps: np.ndarray,
    saved: np.ndarray,
    status: np.ndarray,
    failed_step: np.ndarray,
) -> None:
    """Fill `saved` (path, time, component), `status` and `failed_step`."""
    steps_routine, probe, width, work_size = routines
    seed, first_path, d, summands = noise
    paths, times, n = saved.shape
    batch = 32  # steps of noise made at a time: few enough to stay in the first cache
    while batch > GROUP and batch * d > 32:
        batch //= 2
    first_row = tree_rows(len(spread))
    memory = _aligned((first_row + batch) * d * BLOCK)
    state = _aligned(2 * n * BLOCK)
    work = _aligned(8 + work_size * width)
    work[0], work[1] = weights
    point = np.empty(n + d)
    for first in range(0, paths, BLOCK):
        living = used = min(BLOCK, paths - first)
        for i in range(n * BLOCK):
            state[i] = x0[i // BLOCK] if i % BLOCK < used else np.nan
        step = 0
        for time in range(times):
            while step < save_steps[time] and living:
                ready = step & (batch - 1)
                if ready == 0:
                    stream = (seed, first_path + first, d)
                    fill_increments(memory, spread, stream, summands, step, batch)
                count = min(batch - ready, save_steps[time] - step)
                for lanes in range(0, used, width):
                    done = 0
                    while done < count:
                        row = (first_row + ready + done) * d * BLOCK
                        arrays, offsets = (state, memory, work), (lanes, row + lanes, 0)
                        good = call_routine(steps_routine, arrays, offsets, count - done)
                        done += good + 1
                        if done > count:
                            break
                        row += good * d * BLOCK
                        for lane in range(lanes, min(lanes + width, used)):
                            if status[first + lane] != FINE or not np.isnan(state[lane]):
                                continue
                            for i in range(n):
                                point[i] = state[(n + i) * BLOCK + lane]
                            for j in range(d):
                                point[n + j] = memory[row + j * BLOCK + lane]
                            outcome = safeguarded_step(probe, point, n, work[0], work[1], work[8:])
                            if outcome == FINE:
                                for i in range(n):
                                    state[i * BLOCK + lane] = point[i]
                            else:
                                status[first + lane] = outcome
                                failed_step[first + lane] = step + done
                                living -= 1
                step += count
            for lane in range(used):
                for i in range(n):
                    fine = status[first + lane] == FINE
                    saved[first + lane, time, i] = state[i * BLOCK + lane] if fine else np.nan
