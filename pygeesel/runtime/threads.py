"""Run a kernel over fixed chunks on several threads.

The threads are Python's, not OpenMP's: GNU OpenMP hangs in a forked child, and the main thread
sees Ctrl-C between chunks.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from functools import cache
from numbers import Integral
from typing import TypeVar

from pygeesel.errors import DataError
from pygeesel.runtime import cgroups
from pygeesel.runtime.blas import blas_is_serial, serial_blas

_T = TypeVar("_T")
_VARIABLE = "PYGEESEL_NUM_THREADS"


class _State:
    """The process's pool; a forked child starts with a new one."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool: ThreadPoolExecutor | None = None
        self.pool_size = 0


_state = _State()
_threads: int | None = None
_this_thread = threading.local()


def _forget_parent() -> None:
    global _state
    _state = _State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)


def set_threads(n: int | None) -> None:
    """Set how many threads the kernels use. Results are the same for any number.

    Parameters
    ----------
    n : int or None
        ``None`` restores the default: ``PYGEESEL_NUM_THREADS``, or else every usable core,
        within the quota of a container or a batch job.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.set_threads(1)
    >>> pg.get_threads()
    1
    >>> pg.set_threads(None)
    """
    global _threads
    if n is not None and (isinstance(n, bool) or not isinstance(n, Integral) or n < 1):
        raise DataError(f"The number of threads must be a whole number of at least 1, not {n!r}.")
    _threads = None if n is None else int(n)


def get_threads() -> int:
    """Return how many threads the kernels use; see :func:`set_threads`."""
    if _threads is not None:
        return _threads
    if text := os.environ.get(_VARIABLE, "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise DataError(f"{_VARIABLE} must be a whole number of at least 1, not {text!r}.")
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _core_quota()))


@cache
def _core_quota() -> float:
    return cgroups.core_quota()


def chunk_bounds(n: int, grain: int, most: int = 64) -> list[int]:
    """Return the edges of at most ``most`` even chunks of at least ``grain`` items.

    They depend on the size alone, so sums over chunks are the same for any thread count.
    """
    count = max(1, min(most, n // max(grain, 1)))
    return [n * i // count for i in range(count + 1)]


def run_chunks(task: Callable[[int], object], n_chunks: int) -> None:
    """Call ``task(i)`` for every chunk, on the calling thread and the pool's."""
    if n_chunks == 1:
        task(0)
        return
    pending = iter(range(n_chunks))
    taking = threading.Lock()
    stop = threading.Event()
    like_the_caller = serial_blas if blas_is_serial() else nullcontext

    def work() -> None:
        try:
            with serial_kernels(), like_the_caller():
                while not stop.is_set():
                    with taking:
                        chunk = next(pending, None)
                    if chunk is None:
                        return
                    task(chunk)
        except BaseException:
            stop.set()
            raise

    extra = 0 if getattr(_this_thread, "serial", False) else min(get_threads(), n_chunks) - 1
    try:
        futures = [_pool(extra).submit(work) for _ in range(extra)]
    except BaseException:
        stop.set()
        _retire_pool()
        raise
    try:
        work()
    finally:
        # The caller owns the buffers, so no thread may outlive this call.
        running = [future for future in futures if not future.cancel()]
        wait(running)
    for future in running:
        future.result()


def map_chunks(task: Callable[[int, int], _T], edges: Sequence[int]) -> list[_T]:
    """Return ``task(first, last)`` for each chunk, in order."""
    results: dict[int, _T] = {}
    run_chunks(lambda i: results.__setitem__(i, task(edges[i], edges[i + 1])), len(edges) - 1)
    return [results[i] for i in sorted(results)]


@contextmanager
def serial_kernels() -> Iterator[None]:
    """Keep this thread's kernels on this thread, where others already fill the cores."""
    before, _this_thread.serial = getattr(_this_thread, "serial", False), True
    try:
        yield
    finally:
        _this_thread.serial = before


def _pool(size: int) -> ThreadPoolExecutor:
    with _state.lock:
        if _state.pool is None or _state.pool_size < size:
            _state.pool = ThreadPoolExecutor(size, thread_name_prefix="pygeesel")
            _state.pool_size = size
        return _state.pool


def _retire_pool() -> None:
    """Ctrl-C while a thread starts hides it from the pool, and Python would wait for it at exit."""
    with _state.lock:
        pool, _state.pool = _state.pool, None
    if pool is not None:
        pool.shutdown(wait=False)
