"""Run a kernel over fixed chunks on several threads.

The threads are Python's, not OpenMP's: GNU OpenMP hangs in a forked child, and the main thread
sees Ctrl-C between chunks.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from pygeesel.errors import DataError

_VARIABLE = "PYGEESEL_NUM_THREADS"


class _State:
    """The process's pool and BLAS limit; a forked child starts with a new one."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool: ThreadPoolExecutor | None = None
        self.pool_size = 0
        self.blas_users = 0
        self.blas_threads: list[int] = []


_state = _State()
_threads: int | None = None
_blas_libraries: list[Any] | None = None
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
        ``None`` restores the default: ``PYGEESEL_NUM_THREADS``, or else every usable core.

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
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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

    def work() -> None:
        try:
            with serial_kernels():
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
    futures = [_pool(extra).submit(work) for _ in range(extra)]
    try:
        work()
    finally:
        # The caller owns the buffers, so no thread may outlive this call.
        running = [future for future in futures if not future.cancel()]
        wait(running)
    for future in running:
        future.result()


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


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: ours already fill the cores, and its sums vary with its count."""
    state = _state
    with state.lock:
        if state.blas_users == 0:
            state.blas_threads = [library.get_num_threads() for library in _blas()]
            _set_blas_threads([1] * len(state.blas_threads))
        state.blas_users += 1
    try:
        yield
    finally:
        with state.lock:
            state.blas_users -= 1
            if state.blas_users == 0:
                _set_blas_threads(state.blas_threads)


def _set_blas_threads(counts: list[int]) -> None:
    for library, count in zip(_blas(), counts, strict=True):
        # From 3.8, threadpoolctl obeys only the thread that called it first, and our last user
        # need not be our first.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


def _blas() -> list[Any]:
    global _blas_libraries
    if _blas_libraries is None:
        import scipy.linalg  # noqa: F401  SciPy has its own BLAS, which must be loaded to be found.
        from threadpoolctl import ThreadpoolController

        _blas_libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return _blas_libraries
