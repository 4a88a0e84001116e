"""The law of two states: beside fplanck in the same time, and as a share of the paper's run.

The statistic is the error of E x² under the rotating quartic, whose density is known. fplanck is
told a tight region, and gets the first grid, from a ladder, on which it takes longer than stheta.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.integrate import quad

from benchmarks.common import print_table, typical_times, use_cores

ROUNDS = 3


def own_moment() -> float:
    from stheta import SDE, invariant_law

    sde = SDE(["x", "y"], ["-x - x^3 + 2y", "-2y - x - x^3"], ["sqrt(2)", "sqrt(2)"])
    law = invariant_law(sde)  # of a new SDE, so that only the guide's compiled kernel is cached
    return float((law.mass * law.x**2).sum())


def peer_moment(nodes: int) -> float:
    np.product = np.prod  # fplanck predates NumPy 2
    import fplanck

    solver = fplanck.fokker_planck(
        temperature=1 / fplanck.k,
        drag=1,
        extent=[6.0, 8.0],
        resolution=np.array([6.0, 8.0]) / nodes,
        force=lambda x, y: np.array([-x - x**3 + 2 * y, -2 * y - x - x**3]),
    )
    return float((solver.steady_state() * solver.grid[0] ** 2).sum())


def against_fplanck() -> None:
    def moment(k: int) -> float:
        return quad(lambda x: x**k * np.exp(-(x**4) / 4 - x * x / 2), -6, 6, epsabs=1e-14)[0]

    truth, own = moment(2) / moment(0), own_moment()
    for nodes in (round(64 * 2 ** (k / 2)) for k in range(12)):
        seconds = typical_times([own_moment, partial(peer_moment, nodes)], ROUNDS)
        if seconds[1] > seconds[0]:
            break
    errors = abs(own - truth), abs(peer_moment(nodes) - truth)
    names = ("`invariant_law`", f"fplanck, {nodes}² nodes")
    rows = [(n, f"{s:.2f} s", f"{e:.0e}") for n, s, e in zip(names, seconds, errors, strict=True)]
    rows.append(("ratio", "", f"**{errors[1] / errors[0]:.0e}**"))
    print_table(["The rotating quartic", "Time", "Error of E x²"], rows)


def share_of_the_paper() -> None:
    """`stheta run paper` in a copy of the package whose two-state studies say `law: none`."""
    from stheta.files import BUNDLE

    with tempfile.TemporaryDirectory() as scratch:
        for name in ("stheta", "workflow", "profiles"):
            shutil.copytree(BUNDLE / name, Path(scratch, name))
        shutil.copy(BUNDLE / "Snakefile", scratch)
        studies = {p: p.read_text() for p in Path(scratch).glob("workflow/studies/example-2*")}

        def run(line: str) -> None:
            for path, text in studies.items():
                path.write_text(text + line)
            shutil.rmtree(Path(scratch, "results"), ignore_errors=True)
            command = [sys.executable, "-m", "stheta", "run", "paper"]
            subprocess.run(command, check=True, capture_output=True, cwd=scratch)

        with_laws, without = typical_times([partial(run, ""), partial(run, "law: none\n")], ROUNDS)
    rows = [(f"{with_laws:.0f} s", f"{without:.0f} s", f"**{with_laws / without:.2f}**")]
    print_table(["The paper", "Without the laws of two states", "Ratio"], rows)


if __name__ == "__main__":
    share_of_the_paper()
    use_cores(1)
    against_fplanck()
