"""Fills a store, on local threads or on a dask.distributed cluster."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stheta.ensemble import receipts
from stheta.ensemble.settings import Ensemble, simulation_code
from stheta.errors import RunError

_CONNECT_SECONDS = 15


def fill_store(
    path: Path, ensemble: Ensemble, threads: int, scheduler: str | None, say: Callable[[str], Any]
) -> None:
    from stheta.ensemble import store

    path = path.resolve()
    missing = store.prepare(path, ensemble)
    say(f"computing {len(missing)} of {ensemble.chunks} chunks")
    if scheduler:
        with _client(scheduler) as client:
            shared = {"path": path, "ensemble": ensemble}
            client.gather(client.map(_fill_chunk, missing, pure=False, **shared))
    else:
        import dask.threaded

        import stheta.solver.kernel  # noqa: F401  (here, before the threads that need it start)

        graph = {("chunk", i): (lambda i=i: _fill_chunk(i, path, ensemble),) for i in missing}
        dask.threaded.get(graph, list(graph), num_workers=threads)
    for index in missing:
        receipts.verify(path, index, ensemble.key())
    store.finish(path, ensemble)


def _fill_chunk(index: int, path: Path, ensemble: Ensemble) -> None:
    from stheta.ensemble import store

    # Dask runs a finished task again if its worker dies before the rest are gathered.
    if receipts.fault(path, index, ensemble.key()):
        store.write_chunk(path, ensemble, index)


@contextmanager
def _client(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(
            f"no Dask scheduler answers at {address} ({error}). Check the address, and that the "
            "cluster is running."
        ) from None
    with client:
        yield client


def require_fit_workers(address: str, folder: Path, say: Callable[[str], Any]) -> None:
    """Refuse a cluster whose workers lack this version of the package, or this folder."""
    token = folder.resolve() / "records" / f".{uuid.uuid4().hex}.probe"
    place, code = str(token), simulation_code()

    # Nested, so that it is sent by value and runs where the package is missing.
    def trouble() -> str | None:
        try:
            from stheta.ensemble import settings, store  # noqa: F401
        except ImportError as error:
            return f"cannot import stheta ({error}). Install it in the workers' environment."
        if settings.simulation_code() != code:
            return "has another version of stheta. Install this one there, and restart it."
        if not (os.access(place, os.R_OK) and os.access(Path(place).parent, os.W_OK)):
            return "cannot see or write the output folder. Put --out on a shared file system."
        return None

    token.touch()
    try:
        with _client(address) as client:
            if not client.nthreads():
                say(f"Waiting for a worker to join {address}.")
            # A task waits for a worker, and makes an adaptive cluster start one.
            client.submit(int, pure=False).result()
            for worker, problem in client.run(trouble).items():
                if problem:
                    raise RunError(f"the Dask worker {worker} {problem}")
    finally:
        token.unlink(missing_ok=True)
