"""This module has the clock for time limits. It stands still while Numba compiles.

So a first call has as long to compute as later ones, whose machine code is cached.
"""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Iterator

_lock = threading.Lock()
_stop_count = 0  # the blocks, in any threads, for which the clock is stopped at present
_stopped_at = 0.0
_seconds_stopped = 0.0
_deadline = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """A computation was abandoned, since its next part would have passed the time limit."""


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


@contextlib.contextmanager
def limit(deadline: float) -> Iterator[None]:
    """Make `require` enforce a deadline, a value of `now()`, in this block and thread."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def require(seconds: float) -> None:
    """Raise `OutOfTime` if a time limit is in force, and would be passed within these seconds."""
    if now() + seconds > _deadline.get():
        raise OutOfTime
