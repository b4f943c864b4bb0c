"""Fingerprints of a partition's columns, by which each pass knows that it has the same rows."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pygeesel.formula.vector import Vector

CHANGED = (
    "The rows are not those of an earlier pass. Do not change the data while you use a fit; if the "
    "Dask frame is made at random, write it to Parquet or persist it first."
)
Marks = Mapping[str, int]
_LANES = 1021  # A prime, so that rows which move by a round number change their lane.


def marks_of(columns: Mapping[str, Vector]) -> Marks:
    """Fingerprint all the values of each column, and their order."""
    return {name: _mark(vector) for name, vector in columns.items()}


def digest(marks: Marks) -> int:
    """Return one number below 2^32 for all the columns."""
    return zlib.crc32(np.array(list(marks.values()), np.uint32).data)


def _mark(vector: Vector) -> int:
    mark = zlib.crc32("\0".join(vector.levels).encode(errors="surrogatepass"), len(vector))
    mark = _checksum(vector.data, mark)
    return mark if vector.absent is None else _checksum(vector.absent, mark)


def _checksum(values: NDArray[Any], mark: int) -> int:
    """A CRC of every byte would cost as much as the read, so long columns are summed in lanes."""
    raw = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    end = len(raw) - len(raw) % (8 * _LANES)
    words = raw[:end].view(np.uint64).reshape(-1, _LANES)
    for each in (words.sum(axis=0), words[:, 0].copy(), raw[end:]):
        mark = zlib.crc32(each.data, mark)
    return mark
