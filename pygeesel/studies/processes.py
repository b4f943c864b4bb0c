"""Local worker processes that need no set-up.

``multiprocessing`` either forks, which is unsafe once threads run, or imports the user's script
again, which needs a ``__main__`` guard. These workers are fresh interpreters that import only what
a task needs. Each reads tasks from a pipe, so it ends when its parent does, however that happens.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

_ATTEMPTS = 3
_THREAD_VARIABLES = (
    "PYGEESEL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Ctrl-C reaches the whole process group, but stopping is the parent's job. The standard output
# becomes the reply pipe before any import can print to it.
_START = """
import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)
import os, sys
replies = os.dup(1); os.dup2(2, 1); sys.path[:] = sys.argv[1:]
from pygeesel.studies.processes import serve
serve(replies)
"""


def serve(reply_descriptor: int) -> None:
    """A worker's life: answer each task on standard input until the parent has gone."""
    with (
        contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError),
        open(reply_descriptor, "wb") as replies,
    ):
        while True:
            task = pickle.load(sys.stdin.buffer)
            try:
                function, args, kwargs = pickle.loads(task)
                reply = pickle.dumps((function(*args, **kwargs), None))
            except Exception as error:  # Raised again in the parent.
                error.add_note(f"In a worker process:\n{traceback.format_exc()}")
                reply = pickle.dumps((None, error))
            replies.write(reply)
            replies.flush()


class LocalProcesses(Executor):
    """Up to ``workers`` processes, each driven by a thread. One that dies is replaced."""

    def __init__(self, workers: int) -> None:
        self._drivers = ThreadPoolExecutor(workers, thread_name_prefix="pygeesel-study")
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Run ``fn`` in a worker. It may run twice, so it must have no side effects."""
        return self._drivers.submit(self._call, pickle.dumps((fn, args, kwargs)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop at once, abandoning the tasks that are running."""
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                process.kill()
        self._drivers.shutdown(cancel_futures=True)
        while self._processes:
            _reap(self._processes.popitem()[1])

    def _call(self, task: bytes) -> Any:
        for _ in range(_ATTEMPTS):
            process = self._own_process()
            assert process.stdin and process.stdout
            try:
                pickle.dump(task, process.stdin)
                process.stdin.flush()
                result, error = pickle.load(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                with self._lock:
                    _reap(self._processes.pop(threading.get_ident()))
                continue
            if error is not None:
                raise error
            return result
        raise BrokenExecutor(
            f"a worker process died {_ATTEMPTS} times on one task (status {process.returncode}). "
            "If memory ran out, use fewer workers; workers=1 starts no process"
        )

    def _own_process(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise BrokenExecutor("the workers were shut down")
            driver = threading.get_ident()
            if driver not in self._processes:
                self._processes[driver] = subprocess.Popen(
                    [sys.executable, "-P", "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | dict.fromkeys(_THREAD_VARIABLES, "1"),
                )
            return self._processes[driver]


def _reap(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    # Leaving the block closes the pipes and waits; closing fails if a task was half written.
    with contextlib.suppress(OSError), process:
        pass
