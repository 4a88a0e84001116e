"""A whole script for Example 1's mean by a blocked theta loop, whose first run is timed."""

import numba
import numpy as np

BLOCK = 256


@numba.njit(fastmath=True, error_model="numpy")
def average(random: np.random.Generator, h: float, burn_in: int, steps: int) -> float:
    x, normals = np.full(BLOCK, 1.0), np.empty(BLOCK)
    known, total = x - h / 2 * (1 - 2 * x - 5 * x**3), 0.0
    for step in range(-burn_in, steps):
        for k in range(BLOCK):
            normals[k] = random.standard_normal()
        for k in range(BLOCK):
            known[k] = 2 * x[k] - known[k] + x[k] ** 2 * np.sqrt(h) * normals[k]
        unsettled = 1
        while unsettled:
            unsettled = 0
            for k in range(BLOCK):
                y = x[k]
                residual = y - h / 2 * (1 - 2 * y - 5 * y**3) - known[k]
                change = residual / (1 + h / 2 * (2 + 15 * y * y))
                x[k] = y - change
                unsettled += abs(change) > 1e-7
        for k in range(BLOCK if step >= 0 else 0):
            total += x[k]
    return total / (steps * BLOCK)


if __name__ == "__main__":
    print(average(np.random.Generator(np.random.SFC64(0)), 1 / 8, 32, 10_000))
