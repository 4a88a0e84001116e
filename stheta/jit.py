"""This module makes Numba safe for threads and for shared caches. Import Numba from here.

Numba builds its CPU target on first use, taking a lock of its own and then the compiler's lock. A
thread that is already compiling takes the two in the other order, so the threads can deadlock. The
target is therefore built here, once, with the compiler's lock taken first.
"""

import contextlib
import hashlib
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from stheta import clock
from stheta.files import write_atomically

__all__ = ["cached_cfunc", "cached_njit", "numba", "on_compile"]

with global_compiler_lock:
    _ = cpu_target.typing_context, cpu_target.target_context

# Callbacks that run on each cache miss, just before Numba compiles the function.
on_compile: list[Callable[[], Any]] = []

_CHECKSUM_BYTES = 32  # the length of a SHA-256 digest


class _ChecksummedCacheFiles:
    """These files hold one function's machine code on disk, with a separate file for each key.

    They replace Numba's shared index file, which two processes or two kinds of processor can mix
    up. Each file starts with a checksum, as damaged machine code would crash or compute nonsense.
    """

    def __init__(self, path_prefix: Path, source_code: bytes) -> None:
        self._path_prefix = path_prefix
        self._source_code = source_code

    def _path(self, key: Any) -> Path:
        """Return the cache file for this key, this version of Numba and this source code."""
        identity = repr((key, numba.__version__)).encode() + self._source_code
        digest = hashlib.sha256(identity).hexdigest()
        return Path(f"{self._path_prefix}.{digest[:24]}.nbc")

    def load(self, key: Any) -> Any:
        """Return the compiled code cached under `key`, or None if its checksum is wrong.

        A missing file raises OSError.
        """
        content = self._path(key).read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        pickled = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        return pickle.loads(pickled)

    def save(self, key: Any, data: Any) -> None:
        """Write the pickled `data`, preceded by its checksum, to the cache file for `key`."""
        pickled = serialize.dumps(data)
        checksum = hashlib.sha256(pickled).digest()
        write_atomically(self._path(key), checksum + pickled)


class _FaultTolerantCache(caching.FunctionCache):
    """This Numba cache falls back on compiling when its folder is full, read-only or damaged."""

    def __init__(self, function: Any) -> None:
        """Set up the cache of a Python function, with checksummed files for Numba's index."""
        super().__init__(function)
        self._cache_file: Any = _ChecksummedCacheFiles(
            path_prefix=Path(self.cache_path, self._impl.filename_base),
            source_code=Path(function.__code__.co_filename).read_bytes(),
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached machine code for a signature, or None if there is none to be read.

        A cache miss also runs the `on_compile` callbacks, since Numba compiles next.
        """
        with contextlib.suppress(Exception):  # unpickling can raise anything
            cached = super().load_overload(signature, context)
            if cached is not None:
                return cached
        for callback in on_compile:
            callback()
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        """Cache the machine code for a signature, or do nothing if it cannot be written."""
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Make Ctrl-C in the block raise KeyboardInterrupt, even if an LLVM callback swallows it.

    Nothing changes outside the main thread, or if the program has a SIGINT handler of its own.
    """
    previous_handler = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or previous_handler is not signal.default_int_handler:
        yield
        return
    was_interrupted = False

    def record_interrupt(*_: Any) -> None:
        """Handle SIGINT by noting that it came and raising KeyboardInterrupt."""
        nonlocal was_interrupted
        was_interrupted = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, record_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)
        if was_interrupted:
            raise KeyboardInterrupt from None


def _with_cache(compiled: Any, function: Any) -> Any:
    """Give `compiled`, Numba's wrapper of the Python `function`, a disk cache, and return it.

    Its compilation is also made interruptible by Ctrl-C. If no cache folder can be written, it is
    left without a cache.
    """
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _FaultTolerantCache(function)
    compiled.compile = clock.stopped()(_interruptible()(compiled.compile))
    return compiled


def cached_njit(function: Any, **options: Any) -> Any:
    """Return `function` under `numba.njit`, releasing the GIL and with a disk cache."""
    dispatcher = numba.njit(nogil=True, **options)(function)
    return _with_cache(dispatcher, function)


def cached_cfunc(function: Any, signature: Any, **options: Any) -> Any:
    """Return `function` as a compiled C callback, loaded from the disk cache if it is there."""
    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options=options)
    _with_cache(compiled, function).compile()
    return compiled
