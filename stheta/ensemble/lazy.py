"""Ensembles as lazy datasets."""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask.array
import xarray as xr

from stheta.ensemble import schema, settings
from stheta.ensemble.grid import Cell
from stheta.ensemble.settings import Ensemble
from stheta.ensemble.times import on_grid, saved_times
from stheta.errors import at
from stheta.model import values
from stheta.model.sde import SDE, require_sde
from stheta.schemes.theta import SCHEME


def simulate(
    sde: SDE,
    x0: Any,
    theta: float,
    h: float,
    horizon: float,
    paths: int,
    seed: int = 0,
    save_at: Any = None,
    chunk: int | None = None,
) -> xr.Dataset:
    """Paths of X' = X + θh b(X') + (1 - θ)h b(X) + g(X) ΔW, as a lazy dataset on Dask.

    `save_at` lists times, or `{"every": spacing}`; 0 and the horizon are always saved, and the
    default is an even grid. `chunk` is the number of paths in a task, and changes no result.

    Returns `state` (path, time, component), `status` (path; 0 is fine) and `failed_at` (path).
    Raises `InputError`, a `ValueError`, for a bad argument.
    """
    sde = require_sde(sde)
    with at("x0"):
        start = settings.read_point(x0, sde.n)
    with at("theta"):
        theta = settings.read_theta(theta)
    with at("h"):
        h = settings.read_step(h)
    with at("horizon"):
        horizon = on_grid(values.positive(horizon), [h])
    with at("save_at"):
        times = saved_times(save_at, horizon, [h])
    with at("paths"):
        paths = settings.read_paths(paths)
    with at("seed"):
        seed = settings.read_seed(seed)
    with at("chunk"):
        chunk = settings.read_chunk(chunk, paths, len(times) * sde.n)
    return lazy_dataset(Ensemble(Cell(sde, SCHEME, theta, h, start), times, paths, seed, chunk))


def lazy_dataset(ensemble: Ensemble) -> xr.Dataset:
    # The three variables share one task a chunk, so computing them together simulates once.
    source = f"simulate-{ensemble.key()}"
    compute = partial(schema.compute_chunk, ensemble)
    shared = {(source, index): (compute, index) for index in range(ensemble.chunks)}
    variables = {}
    for name, variable in schema.VARIABLES.items():
        shape = schema.shape_of(name, ensemble, ensemble.paths)
        picks = [(getitem, key, name) for key in shared]
        array = chunked_array(
            f"{name}-{source}", picks, shape, ensemble.chunk, variable.dtype, shared
        )
        variables[name] = xr.Variable(variable.dims, array, dict(variable.attrs))
    return xr.Dataset(variables, schema.coordinates(ensemble), schema.provenance(ensemble))


def chunked_array(
    name: str,
    tasks: Sequence[Any],
    shape: tuple[int, ...],
    chunk: int,
    dtype: Any,
    needed: Mapping[Any, Any] | None = None,
) -> dask.array.Array:
    """An array with one task for each chunk of its first axis."""
    corner = [0] * (len(shape) - 1)
    graph = {**(needed or {}), **{(name, i, *corner): task for i, task in enumerate(tasks)}}
    return dask.array.Array(graph, name, (chunk, *shape[1:]), dtype=dtype, shape=shape)
