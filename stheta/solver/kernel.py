"""The compiled theta method for one equation."""

import threading
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from stheta.model.sde import SDE, fingerprint
from stheta.solver import brownian, linear, native, theta
from stheta.solver.driver import drive

_compiling = threading.Lock()
_routines: dict[tuple[str, bool], tuple[Any, Any]] = {}


class Paths(NamedTuple):
    state: np.ndarray  # (path, time, component)
    status: np.ndarray
    failed_step: np.ndarray  # the first step whose state is NaN; 0 where the path is fine


def _width(sde: SDE) -> int:
    """Several registers' worth of paths hide the latency of a small system; a large one has
    independent work of its own."""
    register = 8 if "+avx512f" in native.processor_features() else 4
    return register * (4 if sde.n <= 2 else 2 if sde.n <= 16 else 1)


@cache
def _driver() -> Any:
    return native.compile_function(drive)


def _compiled(sde: SDE, implicit: bool) -> tuple[Any, Any, Any]:
    identity = fingerprint(sde)
    with _compiling:
        if (identity, implicit) not in _routines:
            steps = partial(theta.emit_steps, sde, implicit)
            _routines[identity, implicit] = (
                native.compile_routine(steps, _width(sde), f"steps {implicit} {identity}"),
                native.compile_routine(partial(theta.emit_probe, sde), 1, f"probe {identity}"),
            )
        return (_driver(), *_routines[identity, implicit])


def integrate(
    sde: SDE,
    x0: tuple[float, ...],
    theta: float,
    h: float,
    save_steps: tuple[int, ...],
    paths: range,
    seed: int,
    summands: int = 1,
) -> Paths:
    """Run the given paths, with the Brownian motion that a step of h / summands would see."""
    driver, steps, probe = _compiled(sde, theta > 0)
    while h / summands > 2.0 ** (brownian.ROOT_EXPONENT - 1):
        summands *= 2
    result = Paths(
        np.empty((len(paths), len(save_steps), sde.n)),
        np.zeros(len(paths), dtype=np.int8),
        np.zeros(len(paths), dtype=np.int64),
    )
    driver(
        (steps.address, probe.address, _width(sde), linear.work_size(sde.n)),
        (float(theta * h), float((1 - theta) * h)),
        (seed - 2**64 * (seed >= 2**63), paths.start, sde.d, summands),
        brownian.spreads(h / summands),
        np.array(x0, dtype=float),
        np.array(save_steps, dtype=np.int64),
        *result,
    )
    return result
