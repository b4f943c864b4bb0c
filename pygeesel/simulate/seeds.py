"""Random streams from a user's seed, without global state."""

from numbers import Integral
from typing import TypeAlias

import numpy as np

from pygeesel.errors import DataError

Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"


def as_generator(seed: Seed) -> np.random.Generator:
    """Return the stream for ``seed``: a Generator itself, which then advances, or a new one."""
    if isinstance(seed, np.random.Generator):
        return seed
    is_whole = isinstance(seed, Integral) and not isinstance(seed, bool) and int(seed) >= 0
    if is_whole or seed is None or isinstance(seed, np.random.SeedSequence):
        return np.random.default_rng(seed)
    raise DataError(
        f"seed must be a non-negative integer, a numpy.random.Generator or None, not {seed!r}."
    )
