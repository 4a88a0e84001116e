"""Plain Numba loops over one long path, as a modeller would write them for a stationary mean.

Each step function advances the state x in place. `work` is scratch memory of three rows, `s` is √h,
and `random` is NumPy's fastest generator. The first-order equations take Euler's method, the
mechanical ones a splitting like BAOAB, and the chaotic ones Heun's method.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.workloads import FAST
from tests.support.ordinary_models import MODELS

BATCHES = 32
inlined = numba.njit(inline="always", **FAST)

_SCHOOLS = MODELS["eight schools"].keys["parameters"]
_EFFECT = np.array(_SCHOOLS["effect"], dtype=float)
_PRECISION = 1 / np.array(_SCHOOLS["error"], dtype=float) ** 2
# Transposed, so that the inner loop runs along a row and is vectorised.
_COMPETITION = np.array(MODELS["competing species"].keys["parameters"]["A"]).T.copy()


def one_long_path(step: Any, observe: Any, start: Any) -> Callable[..., np.ndarray]:
    """Return a function of h, the burn-in, the time to average and a seed, for the batch means."""
    step, observe = inlined(step), inlined(observe)
    start = np.array(start, dtype=float)

    @numba.njit(**FAST)
    def batch_means(random: Any, h: float, burn_in_steps: int, batch_steps: int) -> np.ndarray:
        x, work, s = start.copy(), np.zeros((3, len(start) + 3)), math.sqrt(h)
        means = np.zeros(BATCHES + 1)
        for batch in range(BATCHES + 1):
            total = 0.0
            for _ in range(batch_steps if batch else burn_in_steps):
                step(x, work, h, s, random)
                total += observe(x)
            means[batch] = total / batch_steps
        return means[1:]

    def run(h: float, burn_in: float, duration: float, seed: int) -> np.ndarray:
        random = np.random.Generator(np.random.SFC64(seed))
        return batch_means(random, h, round(burn_in / h), math.ceil(duration / h / BATCHES))

    return run


def anharmonic_chain(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    """BAOAB, with the two half kicks joined. x holds the wall, q[1..8], a gap and p[1..8]."""
    force = work[0]
    for k in range(8):
        stretch = x[k + 1] - x[k]
        force[k] = stretch + stretch**3
    for i in range(8):
        x[10 + i] += h * (force[i + 1] - force[i])
        x[1 + i] += h / 2 * x[10 + i]
    decay = math.exp(-h)
    for i in (10, 17):
        x[i] = decay * x[i] + math.sqrt(1 - decay * decay) * random.standard_normal()
    for i in range(8):
        x[1 + i] += h / 2 * x[10 + i]


def heat_equation(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    """x includes the two fixed ends."""
    left = 0.0
    for i in range(1, 64):
        middle = x[i]
        x[i] += 4096 * h * (left - 2 * middle + x[i + 1]) + 8 * s * random.standard_normal()
        left = middle


def slow_and_fast(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    u, v, w = x[0], x[1], x[2]
    x[0] = u + h * (v - u**3) + s * random.standard_normal()
    x[1] = v + 1000 * h * (u - 2 * v + w) + math.sqrt(1000) * s * random.standard_normal()
    x[2] = w + 1000 * h * (v - w) + math.sqrt(1000) * s * random.standard_normal()


def tilted_wells(temperature: float) -> Any:
    noise = math.sqrt(2 * temperature)

    def step(x: Any, work: Any, h: float, s: float, random: Any) -> None:
        u, v, w = x[0], x[1], x[2]
        x[0] = u + h * (4 * u * (1 - u * u) - 0.1 + v - u) + noise * s * random.standard_normal()
        x[1] = v + h * (u - 2 * v + w) + noise * s * random.standard_normal()
        x[2] = w + h * (v - w) + noise * s * random.standard_normal()

    return step


def friction_with_memory(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    """A symmetric splitting, with the exact Ornstein-Uhlenbeck step of a and b in the middle."""
    q, p, a, b = x[0], x[1], x[2], x[3]
    p += h * (q - q**3 + a + b / 2)
    q += h * p
    fast, slow = math.exp(-4 * h), math.exp(-h / 10)
    a = fast * (a - h / 2 * p) + math.sqrt((1 - fast * fast) / 2) * random.standard_normal()
    b = slow * (b - h / 4 * p) + math.sqrt((1 - slow * slow) / 2) * random.standard_normal()
    x[0], x[1], x[2], x[3] = q, p, a - h / 2 * p, b - h / 4 * p


def adaptive_thermostat(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    """The splitting BADODAB of Leimkuhler and Shang (2016), with a trapezoidal step for O."""
    q, p, friction = x[0], x[1], x[2]
    p += h * (q - q**3)
    q += h / 2 * p
    friction += h / 2 * (p * p - 0.5)
    p = ((1 - h / 2 * friction) * p + s * random.standard_normal()) / (1 + h / 2 * friction)
    x[0], x[1], x[2] = q + h / 2 * p, p, friction + h / 2 * (p * p - 0.5)


def eight_schools(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    mu, tau, noise = x[0], math.exp(x[1]), math.sqrt(2) * s
    mu_drift, w_drift = -mu / 25, 1 - 2 * tau * tau / (25 + tau * tau)
    for j in range(8):
        z = x[2 + j]
        pull = (_EFFECT[j] - mu - tau * z) * _PRECISION[j]
        mu_drift += pull
        w_drift += pull * tau * z
        x[2 + j] = z + h * (pull * tau - z) + noise * random.standard_normal()
    x[0] += h * mu_drift + noise * random.standard_normal()
    x[1] += h * w_drift + noise * random.standard_normal()


def three_factor_rates(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    """Euler's method with full truncation."""
    u, v, w = max(x[0], 0.0), max(x[1], 0.0), max(x[2], 0.0)
    x[0] += 2 * h * (0.01 - u) + 0.1 * s * math.sqrt(u) * random.standard_normal()
    x[1] += 0.5 * h * (0.015 - v) + 0.15 * s * math.sqrt(v) * random.standard_normal()
    x[2] += 0.05 * h * (0.02 - w) + 0.04 * s * math.sqrt(w) * random.standard_normal()


def competing_species(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    crowding = work[0]
    for i in range(20):
        crowding[i] = 0.0
    for j in range(20):
        for i in range(20):
            crowding[i] += _COMPETITION[j, i] * x[j]
    for i in range(20):
        x[i] *= 1 + h * (1 - crowding[i]) + 0.3 * s * random.standard_normal()


def lorenz_63(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    u, v, w = x[0], x[1], x[2]
    du, dv, dw = 10 * (v - u), u * (28 - w) - v, u * v - 8 / 3 * w
    u += h * du + s * random.standard_normal()
    v += h * dv + s * random.standard_normal()
    w += h * dw + s * random.standard_normal()
    x[0] = u + h / 2 * (10 * (v - u) - du)
    x[1] = v + h / 2 * (u * (28 - w) - v - dv)
    x[2] = w + h / 2 * (u * v - 8 / 3 * w - dw)


@inlined
def _lorenz_96_drift(x: Any, padded: Any, drift: Any) -> None:
    padded[0], padded[1], padded[42] = x[38], x[39], x[0]
    for i in range(40):
        padded[i + 2] = x[i]
    for i in range(40):
        drift[i] = (padded[i + 3] - padded[i]) * padded[i + 1] - padded[i + 2] + 8


def lorenz_96(x: Any, work: Any, h: float, s: float, random: Any) -> None:
    _lorenz_96_drift(x, work[0], work[1])
    for i in range(40):
        x[i] += h * work[1, i] + s * random.standard_normal()
    _lorenz_96_drift(x, work[0], work[2])
    for i in range(40):
        x[i] += h / 2 * (work[2, i] - work[1, i])
