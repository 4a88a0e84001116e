"""One progress display. It reads the output folders, so it follows cluster jobs too."""

import contextlib
import time
from collections.abc import Sequence

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from stheta.notation import duration
from stheta.pipeline import marks, slurm
from stheta.pipeline.engine import Engine
from stheta.pipeline.folder import Folder
from stheta.pipeline.plan import Job

Work = Sequence[tuple[Folder, Job]]

_QUIET_SECONDS = 15  # between plain lines, and before the first; a long run spaces them further
_QUEUE_SECONDS = 20  # between questions to Slurm, whose controller everyone shares
_COMPILING = "compiling the solver, which is kept for next time"


class _Status:
    def __init__(self, work: Work) -> None:
        self._count, self._waiting = len(work), list(work)
        self._total = sum(job.effort.seconds for _, job in work) or 1
        self._origin: tuple[float, float] | None = None  # a time, and the share done then
        self.done, self.jobs, self.left, self.is_compiling = 0.0, "starting", "", False

    def refresh(self) -> None:
        self._waiting = [(f, job) for f, job in self._waiting if not (f.path / job.flag).exists()]
        lines = [_last_line(f, job) if job.ensemble else "" for f, job in self._waiting]
        pairs = zip(self._waiting, lines, strict=True)
        left = sum(job.effort.seconds * _share_left(f, job, line) for (f, job), line in pairs)
        self.done, now = max(self.done, 1 - left / self._total), time.monotonic()
        self.jobs = f"{self._count - len(self._waiting)} of {self._count} jobs done"
        self.is_compiling, self.left = marks.COMPILING in lines, ""
        # Compiling, and the chunks that an earlier run left, say nothing of the pace.
        is_stalled = self._origin and self.done - self._origin[1] < 0.1 and self.is_compiling
        if is_stalled or not (self._origin and self._origin[1]):
            self._origin = (now, self.done)
        elif (gain := self.done - self._origin[1]) > 0.05 or (gain and now - self._origin[0] > 20):
            seconds = (now - self._origin[0]) * (1 - self.done) / gain
            self.left = f"about {duration(seconds)} left" if seconds > 5 else ""


def follow(engine: Engine, work: Work, console: Console) -> int:
    """Show progress until the engine ends, and return its exit status."""
    status, start, queue, asked = _Status(work), time.monotonic(), "", 0.0
    said, last_line, last_said, idle = dict[str, float](), "", 0.0, 0.0
    columns = [TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()]
    remark = TextColumn("{task.fields[remark]}", markup=False)
    bar = Progress(*columns, remark, console=console, transient=True, auto_refresh=False)
    task = bar.add_task(status.jobs, total=1, remark="")

    def once(text: str, again_after: float) -> None:
        if time.monotonic() - said.get(text, -again_after) >= again_after:
            console.print(text)
            said[text] = time.monotonic()

    with bar if console.is_terminal else contextlib.nullcontext():
        while True:
            code, elapsed = engine.wait(0.25 if len(work) < 500 else 2), time.monotonic() - start
            while not engine.notes.empty():
                once(engine.notes.get(), 60)  # several cells may say the same
            if code is not None:
                return code
            if not engine.has_started:  # the flags of jobs that are to be redone are still there
                continue
            status.refresh()
            if engine.slurm_name and elapsed - asked > min(_QUEUE_SECONDS, 2 + elapsed / 4):
                queue, asked = slurm.queue_in_words(engine.slurm_name), elapsed
            remarks = [_COMPILING if status.is_compiling else status.left, queue]
            text = ", ".join(filter(None, remarks))
            if console.is_terminal:
                bar.update(task, description=status.jobs, completed=status.done, remark=text)
                bar.refresh()
                continue
            idle = idle if status.is_compiling else elapsed
            if elapsed - idle > 3:  # an equation's own routine takes less
                once(f"{_COMPILING.capitalize()}.", 1e9)
            line = f"{status.done:4.0%}  {status.jobs}, {queue}"
            is_news = (
                status.done < 0.995
                and line != last_line
                and (queue or (status.done >= 0.005 and not status.is_compiling))
            )
            if is_news and elapsed - last_said > max(5 if queue else _QUIET_SECONDS, elapsed / 8):
                share = f"{min(status.done, 0.99):.0%}" if status.done >= 0.005 else ""
                console.print(f"{share:>4}  {status.jobs}{text and ', '}{text}")
                last_line, last_said = line, elapsed


def _last_line(folder: Folder, job: Job) -> str:
    try:
        return (folder.path / job.log).read_text("utf-8", "replace").rstrip().rpartition("\n")[2]
    except OSError:
        return ""


def _share_left(folder: Folder, job: Job, line: str) -> float:
    with contextlib.suppress(ValueError):  # a line may be half written
        if line.startswith(marks.SHARE_DONE):
            return 1 - float(line.removeprefix(marks.SHARE_DONE))
    return folder.share_unstored(job) if line and job.effort.seconds > 2 else 1.0
