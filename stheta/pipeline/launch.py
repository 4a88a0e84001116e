"""Runs studies into their folders."""

import contextlib
import re
import shutil
import time
from importlib.util import find_spec
from pathlib import Path

from rich.console import Console

from stheta.errors import InputError, RunError
from stheta.notation import counted, size
from stheta.pipeline import display
from stheta.pipeline.engine import Engine, Options, command
from stheta.pipeline.execute import ERROR_MARK
from stheta.pipeline.folder import Folder
from stheta.pipeline.plan import STAGES, Job, up_to
from stheta.pipeline.progress import duration, follow
from stheta.pipeline.workflow import PAPER, Survey, handover, require_no_errors
from stheta.study.reading import load

_OWN_LOGS = ".snakemake/log/*"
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
    for folder in folders if not options.extra else ():  # a dry run may look on
        folder.require_free()
    pending = {folder: folder.pending(options.rerun) for folder in folders}
    work = [(f, job) for f in folders for job in _wanted(f, pending[f], options)]
    for job, reason in (item for reasons in pending.values() for item in reasons.items()):
        if "damaged" in reason:
            console.print(f"To be redone: {job}, as {reason}.")
    needs_index = is_paper and options.until == STAGES[-1] and not (home / "index.html").exists()
    if work or options.extra or needs_index:
        afresh = options.rerun == "simulate"
        surveys = {
            f"{f.path.name}/" if is_paper else "": Survey(f, pending[f], afresh) for f in folders
        }
        if not _work_through(work, surveys, home, options, console):
            return
    else:
        console.print("Nothing to do: every result is up to date.")
    for folder in folders:
        display.outcome(console, folder, options.until)
    if is_paper and options.until == STAGES[-1]:
        console.print(f"\nAll reports: {home / 'index.html'}")
    require_no_errors(folders, options.until)


def _wanted(folder: Folder, pending: dict[Job, str], options: Options) -> dict[Job, str]:
    return {job: pending[job] for job in up_to(folder.jobs, options.until) if job in pending}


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
    work: Work, surveys: dict[str, Survey], home: Path, options: Options, console: Console
) -> bool:
    """False if Snakemake was asked for something other than the work, such as a dry run."""
    start, started = time.monotonic(), time.time()
    where = "with Slurm" if options.profile == "slurm" else f"on {counted(options.cores, 'core')}"
    if not options.extra:
        console.print(f"Running {counted(len(work), 'job')} {where}.")
    absent = [path for path in (home / ".snakemake", home, *home.parents) if not path.exists()]
    own_logs = set(home.glob(_OWN_LOGS))
    home.mkdir(parents=True, exist_ok=True)
    engine = Engine(command(options, len(surveys) > 1), home, handover(surveys))
    try:
        status = follow(engine, work, console)
    except KeyboardInterrupt:
        engine.stop(gently=bool(options.profile))
        raise RunError("interrupted. The same command goes on from the finished chunks.") from None
    finally:
        if not engine.has_started:
            _remove_traces([*(set(home.glob(_OWN_LOGS)) - own_logs), *absent])
    unfinished = [
        folder.path / job.log for folder, job in work if not (folder.path / job.flag).exists()
    ]
    if status:
        logs = [log for log in unfinished if log.exists() and log.stat().st_mtime >= started]
        raise _failure(engine, logs, home)
    if unfinished and not options.extra:
        raise RunError("the package changed during the run. Run the same command again.")
    if unfinished or not engine.has_started:
        console.print("".join(engine.lines))
    else:
        console.print(f"Finished in {duration(time.monotonic() - start)}.")
    return not unfinished and (engine.has_started or not work)


def _remove_traces(created: list[Path]) -> None:
    """Snakemake needs a folder to start in, and makes its own there, even for a dry run."""
    for path in created:
        if path.name == ".snakemake":
            shutil.rmtree(path, ignore_errors=True)
        with contextlib.suppress(OSError):
            path.rmdir() if path.is_dir() else path.unlink()


def _failure(engine: Engine, logs: list[Path], home: Path) -> Exception:
    """Jobs on other machines can only speak through their logs."""
    lines = engine.lines + [line for log in logs for line in log.read_text("utf-8").splitlines()]
    said = [line.removeprefix(ERROR_MARK).strip() for line in lines if line.startswith(ERROR_MARK)]
    if causes := list({text.partition(": ")[2]: text for text in said}.values()):
        return RunError("\n".join(causes[:5]))
    if engine.process.returncode == 2:
        return InputError(f"Snakemake refused the arguments after '--'. {engine.lines[-1].strip()}")
    if home.exists() and shutil.disk_usage(home).free < 2**20:
        return RunError("the disk is full. Free some space and run the same command again.")
    if engine.process.returncode < 0:
        return RunError(
            "the workflow was killed, perhaps for want of memory. The same command goes on from "
            "the finished chunks; fewer --cores take less memory."
        )
    ending = [line for line in engine.lines if not re.match(r"Traceback|\s+File |\s*$", line)][-12:]
    return RunError(f"Snakemake stopped. Its last words:\n{''.join(ending).rstrip()}")
