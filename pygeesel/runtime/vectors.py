"""Choose the vector instructions that the kernels use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from pygeesel._ext.cpu import best_level

_level = 0 if os.environ.get("PYGEESEL_PORTABLE") == "1" else best_level()


def vector_level() -> int:
    """Return 0 for the portable path, 1 for AVX2 and 2 for AVX-512."""
    return _level


@contextmanager
def use_vector_level(level: int) -> Iterator[None]:
    """Run the kernels at ``level``, or the highest below it that this processor has."""
    global _level
    before, _level = _level, min(level, best_level())
    try:
        yield
    finally:
        _level = before
