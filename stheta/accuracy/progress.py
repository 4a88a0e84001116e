"""This module shows the progress of a long `stationary_mean`, on one line that is rewritten."""

import math
import sys
import time
from types import TracebackType

from stheta import clock
from stheta.accuracy.sampler import Sampler
from stheta.notation import format_duration

_QUIET_SECONDS = 2  # a shorter call shows nothing
_SECONDS_BETWEEN_UPDATES = 0.5


class ProgressLine:
    """This line goes to the standard error of a terminal or a notebook, and is erased at the end.

    A file or a pipe gets nothing.
    """

    def __init__(self, sampler: Sampler, deadline: float) -> None:
        """Prepare to describe the sampler, which has until `clock.now()` is the deadline."""
        self._sampler = sampler
        self._deadline = deadline
        self._next_update = time.monotonic() + _QUIET_SECONDS
        self._width = 0  # of the longest text so far

    def __enter__(self) -> None:
        """Update the line after each segment of time that is simulated."""
        is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        if is_notebook or (sys.stderr is not None and sys.stderr.isatty()):
            self._sampler.runner.on_segment = self._update

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        """Erase the line, if anything was written."""
        if self._width:
            self._write("", end="\r")

    def _update(self) -> None:
        """Rewrite the line, unless that was done a moment ago."""
        if time.monotonic() >= self._next_update:
            self._next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES
            self._write(f"stationary_mean: {self._describe()}")

    def _write(self, text: str, end: str = "") -> None:
        """Return to the start of the line, and cover its old text with this one."""
        self._width = max(self._width, len(text))
        print(f"\r{text:<{self._width}}", end=end, file=sys.stderr, flush=True)

    def _describe(self) -> str:
        """Return the widest interval that is still pending, and the time that is left."""
        sampler = self._sampler
        allowed = max(0.0, self._deadline - clock.now())
        needed = sampler.runner.seconds_for(sampler.remaining_work)
        estimates = [tracker.best_estimate for tracker in sampler.pending]
        half_width = max((each.half_width for each in estimates if each), default=math.nan)
        if not (sampler.has_mixed and math.isfinite(half_width)):
            return f"waiting for the paths to mix, at most {format_duration(allowed)} left"
        state = f"±{half_width:.2g} of ±{sampler.pending[0].tolerance:.2g}"
        if needed > allowed:
            return f"{state}, needs {format_duration(needed)}, has {format_duration(allowed)}"
        return f"{state}, about {format_duration(needed)} left"
