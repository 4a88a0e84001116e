"""Searches all scales for the largest value of a function. It can refute, and never proves."""

import time
from collections.abc import Callable
from itertools import combinations

import numpy as np

Objective = Callable[[np.ndarray], np.ndarray]


class Budget:
    """The processor time left for a check, which other work on the machine does not use up.

    `ran_out` is set when some work was cut short.
    """

    def __init__(self, seconds: float) -> None:
        self._end = time.thread_time() + seconds
        self.ran_out = False

    def left(self) -> float:
        seconds = max(0.0, self._end - time.thread_time())
        self.ran_out |= seconds == 0
        return seconds


def sample_points(n: int) -> np.ndarray:
    """Points from 1e-12 to 1e40: along axes and diagonals, in random directions, and with every
    coordinate on a scale of its own. The simplest come first, and win ties."""
    random = np.random.default_rng(0)
    count = max(400, 12_000 // n)
    axes = np.eye(n)[np.unique(np.linspace(0, n - 1, 6).astype(int))]
    diagonals = [a + sign * b for a, b in combinations(axes[:4], 2) for sign in (1, -1)]
    lines = np.array([*axes, *diagonals, np.ones(n), (-1.0) ** np.arange(n)])
    exponents = np.array([0, 1, -1, 2, -2, 3, -4, 4, 6, 8, 12, -12, 16, 24, 40])
    rays = 10.0 ** exponents[:, None, None] * np.concatenate([lines, -lines])

    def scales(*shape: int) -> np.ndarray:
        near, far = random.uniform(-2, 3, shape), random.uniform(-12, 40, shape)
        return 10 ** np.where(random.random(shape) < 0.75, near, far)

    round_ = random.normal(size=(count, n)) * scales(count, 1)
    skewed = random.normal(size=(count // 2, n)) * scales(count // 2, n)
    return np.concatenate([np.zeros((1, n)), rays.reshape(-1, n), round_, skewed])


def maximise(objective: Objective, points: np.ndarray, budget: Budget) -> tuple[float, np.ndarray]:
    """The largest value found, and where. NaN, from overflow, counts as no value."""

    def values(trial: np.ndarray) -> np.ndarray:
        found = objective(trial)
        return np.where(np.isfinite(found), found, -np.inf)

    random = np.random.default_rng(1)
    n = points.shape[1]
    climbers, tries = (6, 24) if n <= 8 else (2, 8)
    found = values(points)
    leaders = np.argsort(-found, kind="stable")[:climbers]
    best, height, rows = points[leaders], found[leaders], np.arange(len(leaders))
    stride = np.full(len(best), 0.3)
    for _ in range(80):
        if not budget.left():
            break
        reach = (stride * np.maximum(np.abs(best).max(axis=1), 1e-2))[:, None, None]
        moves = random.normal(size=(len(best), tries, n)) * 10 ** random.uniform(-1, 0, (tries, 1))
        trial = np.clip(best[:, None] + reach * moves, -1e41, 1e41)
        heights = values(trial.reshape(-1, n)).reshape(len(best), tries)
        top = heights.argmax(axis=1)
        better = heights[rows, top] > height
        best[better], height[better] = trial[rows, top][better], heights[rows, top][better]
        stride = np.minimum(1, stride * np.where(better, 1.1, 0.4))
    return float(height.max()), best[height.argmax()]
