"""A fixed amount of memory, in which some partitions wait from one pass to the next."""

import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pygeesel.runtime.memory import available_memory

_T = TypeVar("_T")
_MOST_BYTES = 2**28


class Shelf:
    """Holds the values of the first ``depth`` steps by partition, while it is ``open``.

    A pickled copy is closed and empty, so other processes hold nothing.
    """

    def __init__(self, depth: int) -> None:
        self.depth, self.values = depth, dict[int, Any]()
        self._room, self._lock = 0, threading.Lock()

    def __reduce__(self) -> Any:
        return Shelf, (self.depth,)

    @contextmanager
    def open(self) -> Iterator[None]:
        self._room = min(_MOST_BYTES, available_memory() // 8)
        try:
            yield
        finally:
            with self._lock:
                self._room, self.values = 0, {}

    def put(self, value: _T, number: int) -> _T:
        """Hold the value if there is room. The first that finds none fills the shelf."""
        if self._room > 0:
            size = pickled_size(value)
            with self._lock:
                self._room -= size
                if self._room >= 0:
                    self.values[number] = value
        return value


def pickled_size(value: object) -> int:
    """Return the bytes that the value would take on the wire. Its arrays are not copied."""
    import cloudpickle

    buffers: list[pickle.PickleBuffer] = []
    size = len(cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append))
    return size + sum(buffer.raw().nbytes for buffer in buffers)
