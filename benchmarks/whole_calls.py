"""Whole calls of `stationary_mean`: the first on a machine, and long ones on one core and on two.

Each runs in a process of its own.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import print_table, typical_times

ROUNDS = 5
FIRST_CALL = """
import stheta
sde = stheta.SDE("x", "1 - 2x - 5x^3", "x^2")
assert not stheta.stationary_mean(sde, "x", 1, 1e-4, scheme={scheme!r}).codes.item()
"""
# It prints the seconds of the call, and the process's peak memory in MB.
LONG_CALL = """
import resource, time
from benchmarks.common import use_cores
use_cores({cores})
import stheta
from tests.support.models import LORENZ
sde = stheta.SDE(**LORENZ)
stheta.stationary_mean(sde, "z", 1, 0.03)
start = time.perf_counter()
assert not stheta.stationary_mean(sde, "z", 1, {tolerance}, seconds=3600).codes.item()
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def with_empty_cache(*arguments: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        subprocess.run(
            [sys.executable, *arguments], env=environment, check=True, capture_output=True
        )


def long_call(cores: int, tolerance: float) -> tuple[float, float]:
    code = LONG_CALL.format(cores=cores, tolerance=tolerance)
    seconds, memory = subprocess.check_output([sys.executable, "-c", code]).split()
    return float(seconds), float(memory)


def main() -> None:
    script = str(Path(__file__).with_name("blocked_script.py"))
    calls = [partial(with_empty_cache, "-c", FIRST_CALL.format(scheme=s)) for s in (None, "theta")]
    peer, *own = typical_times([partial(with_empty_cache, script), *calls], ROUNDS)
    names = ["`stationary_mean`", 'The same with `scheme="theta"`, which must sample']
    rows = [[name, f"{s:.1f}", f"{s / peer:.2f}"] for name, s in zip(names, own, strict=True)]
    heads = ["First run on an empty cache", "Seconds", "Over the script's"]
    print_table(heads, [["Numba script", f"{peer:.1f}", ""], *rows])

    rounds = [[long_call(cores, 3e-3) for cores in (1, 2)] for _ in range(3)]
    one, two = (
        statistics.median(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True)
    )
    print(
        f"Lorenz-63 to 0.003: {one:.1f} s on one core, {two:.1f} s on two: {one / two:.2f} times."
    )
    seconds, memory = long_call(2, 2e-3)
    print(f"Peak memory: {rounds[0][1][1]:.0f} MB, and {memory:.0f} MB over {seconds:.0f} s.\n")


if __name__ == "__main__":
    main()
