"""Fills a store, on local threads or on a dask.distributed cluster."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stheta.ensemble import receipts
from stheta.ensemble.settings import Ensemble
from stheta.pipeline import dask_cluster, marks

Say = Callable[[str], Any]

_NFS_SECONDS = 90  # a client may keep a "no such file" for acdirmax, which is 60 by default


def fill_store(
    path: Path, ensemble: Ensemble, threads: int, scheduler: str | None, say: Say
) -> None:
    from stheta.ensemble import store

    path = path.resolve()
    missing = store.prepare(path, ensemble)
    say(f"computing {len(missing)} of {ensemble.chunks} chunks")
    if scheduler:
        dask_cluster.for_each(scheduler, _fill_chunk, missing, path=path, ensemble=ensemble)
    else:
        _fill_here(path, ensemble, missing, threads, say)
    deadline, key = time.monotonic() + (_NFS_SECONDS if scheduler else 0), ensemble.key()
    for index in missing:
        while receipts.fault(path, index, key) and time.monotonic() < deadline:
            time.sleep(0.5)
        receipts.verify(path, index, key)
    store.finish(path, ensemble)


def _fill_here(path: Path, ensemble: Ensemble, missing: list[int], threads: int, say: Say) -> None:
    import dask.threaded

    import stheta.solver.kernel  # noqa: F401  (here, before the threads that need it start)
    from stheta.jit import on_compile

    left, told, lock = sum(len(ensemble.paths_of(i)) for i in missing), -1, threading.Lock()

    def advance(paths: int) -> None:
        nonlocal left, told
        with lock:
            left -= paths
            if (percent := 100 - 100 * left // ensemble.paths) != told:
                say(f"{marks.SHARE_DONE}{(told := percent) / 100}")

    def compiling() -> None:
        nonlocal told
        told = -1
        say(marks.COMPILING)

    graph = {("chunk", i): (lambda i=i: _fill_chunk(i, path, ensemble, advance),) for i in missing}
    on_compile.append(compiling)
    try:
        dask.threaded.get(graph, list(graph), num_workers=threads)
    finally:
        on_compile.remove(compiling)


def _fill_chunk(index: int, path: Path, ensemble: Ensemble, advance: Any = None) -> None:
    from stheta.ensemble import store

    # Dask runs a finished task again if its worker dies before the rest are gathered.
    if receipts.fault(path, index, ensemble.key()):
        store.write_chunk(path, ensemble, index, advance)
