"""Numba, made safe for threads to use first in any order. Import it from here.

Numba builds its target on first use, under a lock of its own and then the compiler's. A thread that
is already compiling takes the two in the other order, and both wait for ever. So the target is
built here, once, with the compiler's lock taken first.
"""

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

__all__ = ["numba"]

with global_compiler_lock:
    _ = cpu_target.typing_context, cpu_target.target_context
