"""The time that `stheta check` promises for each bundled study, beside its run on one core.

Each run starts with the driver compiled, and its equation not.
"""

import json
import os
import subprocess
import sys
import tempfile

from benchmarks.common import print_table, timed, use_cores
from stheta.files import bundled_names

WARM_UP = """
from stheta import *
simulate(SDE('x', 1, 0), 0, 1, 1, 1, 1).compute()
wasserstein([0], [1])
"""


def main() -> None:
    use_cores(1)
    rows = []
    with tempfile.TemporaryDirectory() as home:
        os.environ["NUMBA_CACHE_DIR"] = home

        def python(*arguments: str) -> bytes:
            return subprocess.check_output([sys.executable, *arguments], cwd=home)

        python("-c", WARM_UP)
        for name in bundled_names():
            checked = json.loads(python("-m", "stheta", "check", name, "--json"))
            promised = checked["work"]["core_seconds"]
            taken, _ = timed(lambda name=name: python("-m", "stheta", "run", name))
            rows.append((name, f"{promised} s", f"{taken:.0f} s", f"{taken / promised:.2f}"))
    print_table(["On one core", "Promised", "Taken", "Ratio"], rows)


if __name__ == "__main__":
    main()
