"""This module has the clock for time limits. It stands still while Numba compiles.

So a first call has as long to compute as later ones, whose machine code is cached.
"""

import contextlib
import threading
import time
from collections.abc import Iterator

_lock = threading.Lock()
_stop_count = 0  # the blocks, in any threads, for which the clock is stopped at present
_stopped_at = 0.0
_seconds_stopped = 0.0


def now() -> float:
    """Return the seconds since an arbitrary origin, without those spent on compiling."""
    with _lock:
        return (_stopped_at if _stop_count else time.monotonic()) - _seconds_stopped


@contextlib.contextmanager
def stopped() -> Iterator[None]:
    """Stop the clock for the duration of a block. Blocks may nest, or overlap in threads."""
    global _stop_count, _stopped_at, _seconds_stopped
    with _lock:
        if not _stop_count:
            _stopped_at = time.monotonic()
        _stop_count += 1
    try:
        yield
    finally:
        with _lock:
            _stop_count -= 1
            if not _stop_count:
                _seconds_stopped += time.monotonic() - _stopped_at
