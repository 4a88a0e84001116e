"""How often `stationary_mean` covers the means of ten ordinary models of three states or more.

python -m benchmarks.ordinary_models [--seeds N] [NAME ...]
"""

import argparse
import multiprocessing
import os
import statistics
import time
from functools import cache
from typing import Any

from benchmarks.common import print_table, use_cores
from tests.support.ordinary_models import MODELS


@cache
def _equation(name: str) -> Any:
    from stheta import SDE

    return SDE(**MODELS[name].keys)


def trial(name: str, seed: int) -> tuple[bool, str, float]:
    """Return whether the interval covers the truth, the row's codes, and the processor time."""
    import dask

    from stheta import stationary_mean

    _, formula, x0, truth, tolerance, seconds = MODELS[name]
    began = time.process_time()
    with dask.config.set(scheduler="synchronous"):
        row = stationary_mean(_equation(name), formula, x0, tolerance, seconds, seed).iloc[0]
    return bool(row.low <= truth <= row.high), row.codes, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    options = parser.parse_args()
    use_cores(os.cpu_count() or 1)
    rows = []
    with multiprocessing.Pool() as pool:
        for name in options.names:
            trials = pool.starmap(trial, [(name, seed) for seed in range(options.seeds)], 1)
            covered = sum(covers and not codes for covers, codes, _ in trials)
            warned = sum(bool(codes) for _, codes, _ in trials)
            wells = sum(
                "separate-wells" in codes or "slow-crossings" in codes for _, codes, _ in trials
            )
            seconds = statistics.median(seconds for *_, seconds in trials)
            counts = map(str, (covered, warned, wells))
            rows.append([name, f"{MODELS[name].tolerance:g}", *counts, f"{seconds:.1f}"])
    heads = [f"Covered with no warning, of {options.seeds}", "Warned", "Wells named", "Seconds"]
    print_table(["Model", "Tolerance", *heads], rows)


if __name__ == "__main__":
    main()
