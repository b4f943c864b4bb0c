"""Silence a library's warnings on this thread alone.

``warnings.catch_warnings`` swaps the filters of the whole process. Two threads that overlap in it
can leave every warning switched off for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _ThisThread:
    """Stands in a filter for the pattern of a message, and matches by who is asking."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self._thread


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore the warnings that this thread gives within the block."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", _ThisThread(), Warning, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # Someone has reset the filters meanwhile.
            filters.remove(entry)
