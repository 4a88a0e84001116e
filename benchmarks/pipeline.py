"""The paper's four studies through `stheta run`, on one core and on two."""

import shutil
import subprocess
import sys
import tempfile

from benchmarks.common import print_table, typical_times, use_cores

ROUNDS = 3


def stheta(*arguments: str, cores: int = 2) -> None:
    """The other core is withheld, or it would run the launcher and Snakemake for nothing."""
    command = [sys.executable, "-m", "stheta", *arguments]
    subprocess.run(command, check=True, capture_output=True, preexec_fn=lambda: use_cores(cores))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("example-1", "example-2"):  # to fill the kernel cache
            stheta("run", name, "--out", f"{scratch}/{name}")
        paper = ("run", "paper", "--out", f"{scratch}/paper")

        def from_scratch(cores: int) -> None:
            shutil.rmtree(paper[-1], ignore_errors=True)
            stheta(*paper, cores=cores)

        one, two = typical_times([lambda: from_scratch(1), lambda: from_scratch(2)], ROUNDS)
        again, usage = typical_times([lambda: stheta(*paper), lambda: stheta("--help")], 3)
    rows = [
        ("on one core", f"{one:.0f} s"),
        ("on two", f"{two:.0f} s, **{one / two:.2f}×** as fast"),
        ("again, with nothing to do", f"{again:.1f} s"),
        ("`stheta --help`", f"{usage:.2f} s"),
    ]
    print_table(["`stheta run paper`", ""], rows)


if __name__ == "__main__":
    main()
