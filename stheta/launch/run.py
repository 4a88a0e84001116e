"""Runs studies into their folders."""

import contextlib
import re
import shutil
import time
from importlib.util import find_spec
from pathlib import Path

from rich.console import Console

from stheta.ensemble import receipts
from stheta.errors import InputError, RunError
from stheta.launch import display
from stheta.launch.engine import Engine, Options, command
from stheta.launch.progress import duration, follow
from stheta.notation import counted, size
from stheta.stages.execute import ERROR_MARK
from stheta.stages.folder import Folder
from stheta.stages.plan import STAGES, Job, up_to
from stheta.stages.simulation import require_fit_workers
from stheta.stages.workflow import PAPER
from stheta.study.reading import load

Work = list[tuple[Folder, Job]]


def run(file_or_name: str, out: Path | None, options: Options, console: Console) -> None:
    is_paper = file_or_name == "paper" and not Path(file_or_name).is_file()
    if is_paper:
        home = out or Path("results")
        folders = [Folder(home / name, load(name)) for name in PAPER]
    else:
        study = load(file_or_name)
        home = out or Path("results", study.name)
        folders = [Folder(home, study)]
    _require_usable(options)
    for folder in folders:
        folder.require_ours()
    if options.dry_run:
        for folder in folders:
            display.dry_run(
                console, folder, _wanted(folder, folder.pending(options.rerun), options)
            )
        return
    _require_room(folders, home, options)
    with contextlib.ExitStack() as locks:
        work: Work = []
        for folder in folders:
            folder.take()
            assert folder.held is not None
            locks.enter_context(folder.held)
            if options.scheduler:
                require_fit_workers(options.scheduler, folder.path, console.print)
            work += _survey(folder, options, console)
        needs_index = (
            is_paper and options.until == STAGES[-1] and not (home / "index.html").exists()
        )
        if work or options.extra or needs_index:
            if not _work_through(work, folders, home, options, console):
                return
        else:
            console.print("Nothing to do: every result is up to date.")
    for folder in folders:
        display.outcome(console, folder, options.until)
    if is_paper and options.until == STAGES[-1]:
        console.print(f"\nAll reports: {home / 'index.html'}")


def _wanted(folder: Folder, pending: dict[Job, str], options: Options) -> dict[Job, str]:
    return {job: pending[job] for job in up_to(folder.jobs, options.until) if job in pending}


def _survey(folder: Folder, options: Options, console: Console) -> Work:
    pending = folder.pending(options.rerun)
    folder.withdraw(pending)
    for job, reason in pending.items():
        if "damaged" in reason:
            console.print(f"To be redone: {job}, as {reason}.")
        if job.ensemble and options.rerun == "simulate":
            receipts.clear(folder.path / job.store)
    return [(folder, job) for job in _wanted(folder, pending, options)]


def _require_usable(options: Options) -> None:
    if options.rerun and STAGES.index(options.rerun) > STAGES.index(options.until):
        raise InputError(
            f"--rerun {options.rerun} comes after --until {options.until}. Change one."
        )
    for flag in ("account", "partition", "scheduler"):
        value = getattr(options, flag)
        if value and not re.fullmatch(r"[\w.:/@+,\[\]-]+", value):
            raise InputError(f"--{flag} has a character that no {flag} has. Check it.")
        if value and flag != "scheduler" and not options.profile:
            raise InputError(f"--{flag} is for Slurm. Add --profile slurm.")
    if options.profile not in (None, "slurm") and not Path(str(options.profile)).is_dir():
        raise InputError("--profile takes 'slurm', or the folder of a Snakemake profile.")
    if options.profile == "slurm" and not options.dry_run:
        if not find_spec("snakemake_executor_plugin_slurm"):
            raise RunError(
                "Slurm needs the extra 'cluster'. In the checkout: pip install '.[cluster]'"
            )
        if not shutil.which("sbatch"):
            raise RunError("sbatch is not on the PATH. Run this on the cluster's login node.")


def _require_room(folders: list[Folder], home: Path, options: Options) -> None:
    """Refuse only what cannot fit: how well paths compress is not known beforehand."""
    needed = sum(
        job.ensemble.paths * job.ensemble.path_bytes * f.share_unstored(job)
        for f in folders
        for job in up_to(f.jobs, options.until)
        if job.ensemble
    )
    existing = next(path for path in (home.resolve(), *home.resolve().parents) if path.exists())
    if needed > 2 * (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"the run needs about {size(needed)}, and the disk of {home} has {size(free)} free. "
            "Free some space, use fewer paths or saved times, or give --out a larger disk."
        )


def _work_through(
    work: Work, folders: list[Folder], home: Path, options: Options, console: Console
) -> bool:
    """False if Snakemake was asked for something other than the work, such as a dry run."""
    start, started = time.monotonic(), time.time()
    where = "with Slurm" if options.profile == "slurm" else f"on {counted(options.cores, 'core')}"
    console.print(f"Running {counted(len(work), 'job')} {where}.")
    locks = [folder.held.fileno() for folder in folders if folder.held]
    engine = Engine(
        command(options, len(folders) > 1), home, home / "logs" / "snakemake.log", locks
    )
    try:
        status = follow(engine, work, console)
    except KeyboardInterrupt:
        engine.stop(gently=bool(options.profile))
        raise RunError("interrupted. The same command goes on from the finished chunks.") from None
    unfinished = [
        folder.path / job.log for folder, job in work if not (folder.path / job.flag).exists()
    ]
    if status:
        raise _failure(
            engine,
            [log for log in unfinished if log.exists() and log.stat().st_mtime >= started],
            home,
        )
    if unfinished and not options.extra:
        raise RunError("the package changed during the run. Run the same command again.")
    if unfinished or (options.extra and not work):
        console.print("".join(engine.lines))
    else:
        console.print(f"Finished in {duration(time.monotonic() - start)}.")
    return not unfinished


def _failure(engine: Engine, logs: list[Path], home: Path) -> Exception:
    """Jobs on other machines can only speak through their logs."""
    lines = engine.lines + [line for log in logs for line in log.read_text("utf-8").splitlines()]
    said = [line.removeprefix(ERROR_MARK).strip() for line in lines if line.startswith(ERROR_MARK)]
    if causes := list({text.partition(": ")[2]: text for text in said}.values()):
        return RunError("\n".join(causes[:5]))
    if engine.process.returncode == 2:
        return InputError(f"Snakemake refused the arguments after '--'. {engine.lines[-1].strip()}")
    if shutil.disk_usage(home).free < 2**20:
        return RunError("the disk is full. Free some space and run the same command again.")
    if engine.process.returncode < 0:
        return RunError(
            "the workflow was killed, perhaps for want of memory. The same command goes on from "
            "the finished chunks; fewer --cores take less memory."
        )
    ending = [line for line in engine.lines if not re.match(r"Traceback|\s+File |\s*$", line)][-12:]
    return RunError(f"Snakemake stopped. The end of {engine.log}:\n{''.join(ending).rstrip()}")
