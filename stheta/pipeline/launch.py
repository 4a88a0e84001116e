"""Runs studies into their folders."""

import contextlib
import re
import shutil
import time
from importlib.util import find_spec
from pathlib import Path

from rich.console import Console

from stheta.errors import InputError, RunError
from stheta.notation import counted, duration, size
from stheta.pipeline import display
from stheta.pipeline.engine import Engine, Options, command
from stheta.pipeline.execute import ERROR_MARK
from stheta.pipeline.folder import Folder
from stheta.pipeline.plan import STAGES, Job, up_to
from stheta.pipeline.progress import follow
from stheta.pipeline.workflow import Survey, handover, require_no_errors
from stheta.study.settings import Study

_OWN_LOGS = ".snakemake/log/*"
Work = list[tuple[Folder, Job]]


def run(
    studies: dict[str, Study],
    home: Path,
    options: Options,
    console: Console,
    shows_outcome: bool = True,
) -> None:
    """`studies` is by the prefix of their files within `home`."""
    folders = [Folder(home / root, study) for root, study in studies.items()]
    _require_usable(options)
    for folder in folders:
        folder.require_ours()
        if not (options.dry_run or options.extra):  # a dry run may look on
            folder.require_free()
    if not options.dry_run:
        _require_room(folders, home, options)
    pending = {folder: folder.pending(options.rerun) for folder in folders}
    wanted = {f: {j: pending[f][j] for j in up_to([*pending[f]], options.until)} for f in folders}
    for folder in folders:
        display.warnings(console, folder.study.flaws() if wanted[folder] else [])
        (display.dry_run if options.dry_run else display.surprises)(console, folder, wanted[folder])
    if options.dry_run:
        return
    work = [(folder, job) for folder in folders for job in wanted[folder]]
    index = home / "index.html" if len(folders) > 1 and options.until == STAGES[-1] else None
    if work or options.extra or (index and not index.exists()):
        surveys = [Survey(f, pending[f], options.rerun == "simulate") for f in folders]
        by_root = dict(zip(studies, surveys, strict=True))
        if not _work_through(work, by_root, home, options, console):
            return
    else:
        console.print("Nothing to do: every result is up to date.")
    for folder in folders if shows_outcome else ():
        display.outcome(console, folder, options.until)
    if index:
        console.print(f"\nAll reports: {index}")
    require_no_errors(folders, options.until)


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
