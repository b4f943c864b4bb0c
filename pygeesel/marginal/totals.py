"""Results that add over any division of the clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums by key. The ``keys`` are distinct and sorted; each is a number or a row of them."""

    keys: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, values: np.ndarray) -> "Tally":
        """Add up the values that share a key."""
        distinct, which = np.unique(keys, axis=0 if keys.ndim > 1 else None, return_inverse=True)
        sums = np.zeros((len(distinct), *values.shape[1:]), values.dtype)
        np.add.at(sums, which.ravel(), values)
        return cls(distinct, sums)

    def __add__(self, other: "Tally") -> "Tally":
        if np.array_equal(self.keys, other.keys):
            return Tally(self.keys, self.sums + other.sums)
        keys, values = (self.keys, other.keys), (self.sums, other.sums)
        return Tally.of(np.concatenate(keys), np.concatenate(values))

    def median(self) -> float:
        """Return that of the keys, where the sums count them."""
        ends = np.cumsum(self.sums)
        middle = ends.searchsorted([(ends[-1] - 1) // 2, ends[-1] // 2], side="right")
        return float(self.keys[middle].mean())


def added(first: Any, second: Any) -> Any:
    """Add two results, tuples and dicts part by part. None is nothing, and lists are joined."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        parts = map(added, first, second)
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    if isinstance(first, dict):
        return {key: added(first.get(key), second.get(key)) for key in first | second}
    return first + second
