"""The paper's four studies through `stheta run`, beside their stages called in one process."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import print_table, timed, typical_times, use_cores


def call_stages(home: Path) -> None:
    from stheta.pipeline.execute import execute
    from stheta.pipeline.folder import Folder
    from stheta.pipeline.workflow import PAPER
    from stheta.study.reading import load

    for name in PAPER:
        folder = Folder(home / name, load(name))
        for job in folder.jobs:
            execute(folder, job, threads=2)


def stheta(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "stheta", *arguments], check=True, capture_output=True)


def main() -> None:
    use_cores(2)
    with tempfile.TemporaryDirectory() as scratch:
        stheta("run", "example-1", "--out", f"{scratch}/warm-up")  # fills the kernel cache
        direct, _ = timed(lambda: call_stages(Path(scratch, "direct")))
        paper = ("run", "paper", "--out", f"{scratch}/paper")
        whole, _ = timed(lambda: stheta(*paper))
        again, usage = typical_times([lambda: stheta(*paper), lambda: stheta("--help")], 3)
    rows = [
        ("its stages, called in one process", f"{direct:.0f} s"),
        ("`stheta run paper`", f"{whole:.0f} s, **{whole / direct:.2f}×**"),
        ("again, with nothing to do", f"{again:.1f} s"),
        ("`stheta --help`", f"{usage:.2f} s"),
    ]
    print_table(["The paper, on two cores", ""], rows)


if __name__ == "__main__":
    main()
