"""Worker processes, each doing one job at a time.

Jobs that shared a process would share its libraries' locks, and could deadlock on them. A process
for each job would spend seconds on imports. So workers stay warm, and are used again.
"""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path

from stheta.errors import RunError
from stheta.pipeline.execute import execute, record_failure
from stheta.pipeline.folder import Folder
from stheta.pipeline.plan import Job

_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    f"from {__name__} import serve; serve()"
)
_idle: queue.LifoQueue[subprocess.Popen[str]] = queue.LifoQueue()  # the warmest first


def dispatch(folder: Folder, job: Job, threads: int, scheduler: str | None, retried: bool) -> None:
    """Have a worker do the job. `retried` says that it may be tried again with more memory."""
    try:
        worker = _idle.get_nowait()
    except queue.Empty:
        command = [sys.executable, "-P", "-c", _START, json.dumps(list(map(str, sys.path)))]
        worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert worker.stdin and worker.stdout
    request = [str(folder.path), job.flag, threads, scheduler]
    with contextlib.suppress(BrokenPipeError):
        print(json.dumps(request), file=worker.stdin, flush=True)
    if reply := worker.stdout.readline():
        _idle.put(worker)
        if problem := json.loads(reply):
            raise RunError(problem)
        return
    was_stopped = -worker.wait() in (signal.SIGINT, signal.SIGTERM)
    error = RunError(
        f"its process ended with status {worker.returncode}, perhaps for want of memory. Fewer "
        "--cores or a smaller `chunk` take less."
    )
    if was_stopped:
        error = RunError("it was stopped from outside. The same command goes on from its chunks.")
    record_failure(folder, job, error, can_go_on=not (was_stopped or retried))


def serve() -> None:
    """Answer each line of standard input with what went wrong, or null."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a library prints is no reply
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin:
            requests.put(line)
        os._exit(0)  # the run has ended, however it did; work is safe to kill

    threading.Thread(target=listen, daemon=True).start()
    reopen = cache(Folder.reopen)
    while True:
        path, flag, threads, scheduler = json.loads(requests.get())
        problem = None
        try:
            folder = reopen(Path(path))
            execute(folder, folder.job(flag), threads, scheduler)
        except Exception as error:
            problem = str(error) or repr(error)
        print(json.dumps(problem), file=replies, flush=True)
