"""Every pass must see the same rows in the same order. This makes that so, and checks it."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.runtime.dask_frames import open_frame

_SAMPLED_ROWS = 512
Marks = Mapping[Hashable, tuple[int, int]]


def is_shuffled(frame: Any) -> bool:
    """Tell whether a Dask frame or series comes from a shuffle, whose order differs each time."""
    steps = frame.expr.lower_completely().walk()
    return any("Shuffle" in base.__name__ for step in steps for base in type(step).__mro__)


def steady(frame: Any) -> Any:
    """Return the frame, computed once and kept if it comes from a shuffle, as most merges do."""
    if not is_shuffled(frame):
        return frame.copy()  # Assigning a column changes a Dask frame in place.
    kept = open_frame(frame, list(frame.columns)).kept("shuffle")
    return kept.to_dask(frame._meta)  # noqa: SLF001  Dask documents it.


def marks_of(frame: pd.DataFrame) -> Marks:
    """Fingerprint each column: the sum of all its numbers' bits, and a sample of it in order."""
    rows = np.linspace(0, len(frame) - 1, min(len(frame), _SAMPLED_ROWS)).astype(np.intp)
    weights, found = 2 * np.arange(len(rows), dtype=np.uint64) + np.uint64(1), {}
    for name, column in frame.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            bits = (values := column.to_numpy()).view(f"u{values.itemsize}")
            total, sample = int(bits.sum(dtype=np.uint64)), values[rows]
        else:
            total, sample = int(column.count()), column.iloc[rows].astype(str).to_numpy(object)
        found[name] = total, int(pd.util.hash_array(sample) @ weights)
    return found
