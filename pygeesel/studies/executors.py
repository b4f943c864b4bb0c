"""Where batches run: this process, local processes, a user's executor or a Dask cluster."""

from __future__ import annotations

import queue
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from pygeesel import runtime
from pygeesel.arguments import whole
from pygeesel.errors import DataError, warn
from pygeesel.runtime.scheduler import connect, is_client, require_open, worker_errors
from pygeesel.studies.batch import Batch, run_batch
from pygeesel.studies.processes import LocalProcesses
from pygeesel.studies.tally import Tally

# Roughly what starting a worker costs. A study shorter than this starts none.
INLINE_SECONDS = 1.0
_TASKS_PER_WORKER = 3

Finished = Generator[tuple[Batch, Tally], None, None]
Dispatch = Callable[[Iterator[Batch]], Finished]


def check_executor(executor: object, workers: object) -> None:
    """Refuse arguments that name no place to run."""
    if workers is not None:
        whole("workers", workers, 1)
        if executor is not None:
            raise DataError("Give workers (local processes) or executor, not both.")
    if not (executor is None or isinstance(executor, Executor | str) or is_client(executor)):
        raise DataError(
            "executor must be a concurrent.futures executor, a dask.distributed Client or a "
            f"scheduler's address, not {type(executor).__name__}. For local processes, use workers."
        )


@contextmanager
def dispatcher(executor: Any, workers: int | None) -> Iterator[Dispatch]:
    """A function that runs batches and yields each as it finishes, in any order."""
    if isinstance(executor, str):
        with connect(executor, "Running a study on a Dask scheduler") as client:
            yield _on_dask(client)
    elif is_client(executor):
        yield _on_dask(executor)
    elif executor is not None:
        size = getattr(executor, "_max_workers", None) or runtime.get_threads()
        yield lambda batches: _submitted(batches, executor.submit, lambda: size)
    else:
        yield lambda batches: _locally(batches, workers)


def _locally(batches: Iterator[Batch], workers: int | None) -> Finished:
    size = int(workers or runtime.get_threads())
    if size == 1 or workers is None:
        deadline = time.monotonic() + INLINE_SECONDS
        for batch in batches:
            yield batch, run_batch(batch)
            if size > 1 and time.monotonic() > deadline:
                break
    with LocalProcesses(size) as processes:
        yield from _submitted(batches, processes.submit, lambda: size)


def _submitted(
    batches: Iterator[Batch], submit: Callable[..., Any], workers: Callable[[], int]
) -> Finished:
    """Keep a few tasks per worker in flight. Dask's futures and Python's share these methods."""
    running: dict[Any, Batch] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while True:
            while len(running) < _TASKS_PER_WORKER * workers() and (batch := next(batches, None)):
                with worker_errors("study"):
                    future = submit(run_batch, batch)
                running[future] = batch
                future.add_done_callback(finished.put)
            if not running:
                return
            try:
                future = finished.get(timeout=1.0)  # Windows sees Ctrl-C only between waits.
            except queue.Empty:
                continue
            with worker_errors("study"):
                tally = future.result()
            yield running.pop(future), tally
    finally:
        for future in running:
            if not future.done():
                future.cancel()


def _on_dask(client: Any) -> Dispatch:
    require_open(client)
    threads, counted_at = sum(client.nthreads().values()), time.monotonic()
    if threads == 0:
        warn("The Dask scheduler has no workers. The study waits until one joins (`dask worker`).")

    def workers() -> int:
        nonlocal threads, counted_at
        if time.monotonic() > counted_at + 5 and client.status == "running":  # Clusters grow.
            with worker_errors("study"):
                threads, counted_at = sum(client.nthreads().values()), time.monotonic()
        return max(int(threads), 1)

    def submit(function: Callable[[Batch], Tally], batch: Batch) -> Any:
        return client.submit(function, batch, pure=False)

    return lambda batches: _submitted(batches, submit, workers)
