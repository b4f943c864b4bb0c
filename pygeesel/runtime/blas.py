"""Hold BLAS to one thread: ours already fill the cores, and its sums vary with its count.

The OpenBLAS of NumPy's and SciPy's wheels has one limit for the process. MKL and libraries built on
OpenMP may have one for each thread. Apple's Accelerate has none that threadpoolctl can set.
"""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any


class _Hold:
    """Keeps some libraries at one thread from its first user's arrival until its last leaves."""

    def __init__(self) -> None:
        self.users = 0
        self.before: list[tuple[Any, int]] = []

    def enter(self, libraries: list[Any]) -> None:
        if self.users == 0:
            self.before = [(library, library.get_num_threads()) for library in libraries]
            for library in libraries:
                _set_threads(library, 1)
        self.users += 1

    def leave(self) -> None:
        self.users -= 1
        if self.users == 0:
            for library, count in self.before:
                _set_threads(library, count)


class _ThreadHold(_Hold, threading.local):
    """A separate hold in each thread."""


_lock, _of_process, _of_thread = threading.Lock(), _Hold(), _ThreadHold()


def _forget_parent() -> None:
    global _lock, _of_process
    _lock, _of_process = threading.Lock(), _Hold()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run the block with BLAS on one thread, and then put back the user's limits."""
    lock, of_process = _lock, _of_process
    with lock:
        shared, separate = _by_scope()
        of_process.enter(shared)
        _of_thread.enter(separate)
    try:
        yield
    finally:
        with lock:
            _of_thread.leave()
            of_process.leave()


def blas_is_serial() -> bool:
    """Tell whether this thread is inside :func:`serial_blas`."""
    return _of_thread.users > 0


def _set_threads(library: Any, count: int) -> None:
    # From 3.8, threadpoolctl obeys only the thread that called it first, and our last user need not
    # be our first.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  SciPy has its own BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@cache
def _by_scope() -> tuple[list[Any], list[Any]]:
    """Return the libraries with one limit for the process, and those with one for each thread."""
    shared: list[Any] = []
    separate: list[Any] = []
    for library in _libraries():
        (shared if _limit_is_shared(library) else separate).append(library)
    return shared, separate


def _limit_is_shared(library: Any) -> bool:
    """The scope varies with the library, its build and threadpoolctl's version, so try it."""
    if getattr(library, "threading_layer", None) in ("pthreads", "disabled", "sequential"):
        return True
    before = library.get_num_threads()
    with ThreadPoolExecutor(1) as other:
        other.submit(_set_threads, library, 2 if before == 1 else 1).result()
    changed = bool(library.get_num_threads() != before)
    _set_threads(library, before)
    return changed
