"""One progress display. It reads the output folders, so it follows cluster jobs too."""

import time
from collections.abc import Sequence

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from stheta.notation import duration
from stheta.pipeline.engine import Engine
from stheta.pipeline.folder import Folder
from stheta.pipeline.plan import Job


def follow(engine: Engine, work: Sequence[tuple[Folder, Job]], console: Console) -> int:
    """Show progress until the engine ends, and return its exit status."""
    total = sum(job.effort.seconds for _, job in work) or 1
    waiting, start, last_line = list(work), time.monotonic(), 0.0
    resumed = None
    columns = [TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()]
    bar = Progress(
        *columns,
        TextColumn("{task.fields[left]}"),
        console=console,
        transient=True,
        auto_refresh=False,
    )
    task = bar.add_task("starting", total=1, left="")
    if console.is_terminal:
        bar.start()
    try:
        while (status := engine.wait(0.25 if len(waiting) < 500 else 2)) is None:
            while not engine.notes.empty():
                console.print(engine.notes.get())
            if not engine.has_started:  # the flags of jobs that are to be redone are still there
                continue
            waiting = [(f, job) for f, job in waiting if not (f.path / job.flag).exists()]
            done = 1 - sum(job.effort.seconds * _share_left(f, job) for f, job in waiting) / total
            resumed = done if resumed is None else min(resumed, done)
            elapsed = time.monotonic() - start
            left = ""
            if done - resumed > 0.02 or (done > resumed and elapsed > 20):
                left = f"about {duration(elapsed * (1 - done) / (done - resumed))} left"
            jobs = f"{len(work) - len(waiting)} of {len(work)} jobs done"
            bar.update(
                task, description=jobs, completed=done, left=left, refresh=console.is_terminal
            )
            if not console.is_terminal and elapsed - last_line > max(5, elapsed / 8):
                console.print(f"{done:4.0%}  {', '.join(filter(None, (jobs, left)))}")
                last_line = elapsed
    finally:
        if console.is_terminal:
            bar.stop()
    return status


def _share_left(folder: Folder, job: Job) -> float:
    if job.ensemble and job.effort.seconds > 2 and (folder.path / job.log).exists():
        return folder.share_unstored(job)
    return 1.0
