"""The theta method as one would write it well in NumPy, Numba and JAX; and diffrax's Euler.

All start Newton from the last state, reuse the drift, and stop at stheta's residual test. Each
builder returns a function of no arguments that gives the final states, shaped (paths, n).
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.workloads import Workload
from stheta.solver.limits import TOLERANCE

THETA, H, STEPS, X0 = 0.75, 0.01, 1000, 1.0
WEIGHT, EXPLICIT_WEIGHT, ROOT_H = THETA * H, (1 - THETA) * H, H**0.5
Runner = Callable[[], np.ndarray]


def _unsolved(xp: Any, y: Any, known: Any, residual: Any) -> Any:
    return xp.any(xp.abs(residual) > TOLERANCE * (xp.abs(y) + xp.abs(known)))


def numpy_theta(load: Workload, paths: int) -> Runner:
    def run() -> np.ndarray:
        random = np.random.Generator(np.random.SFC64(1))
        x = np.full((load.sde.n, paths), X0)
        b = load.drift(np, x)
        for _ in range(STEPS):
            known = x + EXPLICIT_WEIGHT * b + load.noise(x) * random.normal(0, ROOT_H, x.shape)
            residual, sweeps = x - WEIGHT * b - known, 0
            while sweeps < 2 or _unsolved(np, x, known, residual):
                x = x - load.correct(np, x, WEIGHT, residual)
                b = load.drift(np, x)
                residual, sweeps = x - WEIGHT * b - known, sweeps + 1
        return x.T

    return run


def numba_theta(load: Workload, paths: int) -> Runner:
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
    parts = (load.scalar_drift, load.scalar_correct, load.noise)
    drift, correct, noise = (numba.njit(part, inline="always", **options) for part in parts)
    n = load.sde.n

    @numba.njit(**options)
    def integrate(random: np.random.Generator) -> np.ndarray:
        final = np.empty((paths, n))
        x, b, known, residual, work = (
            np.empty(n),
            np.empty(n),
            np.empty(n),
            np.empty(n),
            np.empty(n),
        )
        for path in range(paths):
            x[:] = X0
            drift(x, b)
            for _ in range(STEPS):
                for i in range(n):
                    kick = noise(x[i]) * ROOT_H * random.standard_normal()
                    known[i] = x[i] + EXPLICIT_WEIGHT * b[i] + kick
                    residual[i] = x[i] - WEIGHT * b[i] - known[i]
                unsolved = True
                while unsolved:
                    correct(x, WEIGHT, residual, work)
                    for i in range(n):
                        x[i] -= residual[i]
                    drift(x, b)
                    unsolved = False
                    for i in range(n):
                        residual[i] = x[i] - WEIGHT * b[i] - known[i]
                        unsolved |= abs(residual[i]) > TOLERANCE * (abs(x[i]) + abs(known[i]))
            final[path] = x
        return final

    return lambda: integrate(np.random.Generator(np.random.SFC64(1)))


def _jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def jax_theta(load: Workload, paths: int) -> Runner:
    jax = _jax()
    xp = jax.numpy

    def step(carry: Any, key: Any) -> Any:
        x, b = carry
        known = x + EXPLICIT_WEIGHT * b + load.noise(x) * ROOT_H * jax.random.normal(key, x.shape)

        def sweep(state: Any) -> Any:
            y = state[0] - load.correct(xp, state[0], WEIGHT, state[0] - WEIGHT * state[1] - known)
            return y, load.drift(xp, y)

        def unsolved(state: Any) -> Any:
            return _unsolved(xp, state[0], known, state[0] - WEIGHT * state[1] - known)

        return jax.lax.while_loop(unsolved, sweep, sweep(sweep(carry))), None

    @jax.jit
    def integrate(key: Any) -> Any:
        x = xp.full((load.sde.n, paths), X0)
        return jax.lax.scan(step, (x, load.drift(xp, x)), jax.random.split(key, STEPS))[0][0].T

    return lambda: np.asarray(integrate(jax.random.key(1)))


def diffrax_euler(load: Workload, paths: int) -> Runner:
    jax = _jax()
    import diffrax
    import lineax

    xp, shape = jax.numpy, (load.sde.n, paths)

    def diffusion(t: Any, x: Any, _: Any) -> Any:
        return lineax.DiagonalLinearOperator(xp.broadcast_to(load.noise(x), shape))

    @jax.jit
    def integrate(key: Any) -> Any:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: load.drift(xp, x)),
            diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(shape, key)),
        )
        start, adjoint = xp.full(shape, X0), diffrax.ForwardMode()
        return (
            diffrax.diffeqsolve(terms, diffrax.Euler(), 0, STEPS * H, H, start, adjoint=adjoint)
            .ys[0]
            .T
        )

    return lambda: np.asarray(integrate(jax.random.key(1)))
