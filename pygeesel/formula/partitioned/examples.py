"""Rows that stand for the whole data: the first with each value that decides a level or a warning.

On them, the code that builds a design in memory finds the levels that it would on all rows.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices
from pygeesel.formula.partitioned.pieces import Piece, stacked
from pygeesel.formula.partitioned.refusals import RefusedData
from pygeesel.formula.vector import Vector

MOST_VALUES = 1_000_000


def cells_of(vectors: Sequence[Vector]) -> tuple[Indices, Indices]:
    """Number the combinations of values in order of appearance, and find the first row of each."""
    if len(vectors) == 1 and _rises(vectors[0]):
        return (np.arange(len(vectors[0])),) * 2
    codes: Any = None
    for vector in vectors:
        inner, distinct = pd.factorize(vector.data)
        inner = inner if vector.absent is None else np.where(vector.absent, -1, inner)
        if codes is None and (not len(inner) or (vector.absent is None and inner.min() >= 0)):
            codes = inner
        else:
            outer = 0 if codes is None else codes * (len(distinct) + 1)
            codes = pd.factorize(outer + inner + 1)[0]
    highest = np.maximum.accumulate(codes)
    return codes, np.flatnonzero(np.r_[len(codes) > 0, highest[1:] != highest[:-1]])


def _rises(vector: Vector) -> bool:
    """Sorted ids are all distinct, which is far cheaper to see than to hash them."""
    data = vector.data
    return vector.absent is None and bool((data[1:] > data[:-1]).all())


def plain_values(vector: Vector) -> list[Any]:
    """Return Python values that are equal in any two partitions if the data's are."""
    if vector.is_coded:
        return vector.strings()
    values = vector.data.tolist()
    return [None if gone else v for v, gone in zip(values, vector.missing().tolist(), strict=True)]


@dataclass(frozen=True, eq=False)
class Examples:
    """Row i of ``piece`` is there to show ``keys[i]``: what is watched, and its value."""

    piece: Piece
    keys: list[tuple[str, Hashable]]

    @classmethod
    def of(
        cls, piece: Piece, watched: Sequence[tuple[str, Sequence[Vector], Indices | None]]
    ) -> Examples:
        """Each thing ``watched`` has a name, its vectors, and the rows that count (None: all)."""
        rows, keys = [], list[tuple[str, Hashable]]()
        for name, whole, among in watched:
            columns = [column.take(among) for vector in whole for column in _columns(vector)]
            firsts = cells_of(columns)[1]
            _require_few(name, len(firsts))
            values = zip(*(plain_values(column.take(firsts)) for column in columns), strict=True)
            keys += [(name, value) for value in values]
            rows.append(firsts if among is None else among[firsts])
        return cls(piece.take(np.concatenate(rows)), keys)

    def __add__(self, later: Examples) -> Examples:
        known = set(self.keys)
        new = [i for i, key in enumerate(later.keys) if key not in known]
        if not new:
            return self
        keys = self.keys + [later.keys[i] for i in new]
        if len(keys) > MOST_VALUES:
            counts = pd.Series([name for name, _ in keys]).value_counts()
            _require_few(str(counts.index[0]), int(counts.iloc[0]))
        return Examples(stacked([self.piece, later.piece.take(np.array(new))]), keys)


def _columns(vector: Vector) -> list[Vector]:
    return [vector] if vector.data.ndim == 1 else [Vector(vector.kind, c) for c in vector.data.T]


def _require_few(name: str, count: int) -> None:
    if count > MOST_VALUES:
        raise RefusedData(
            f"{name} has more than {MOST_VALUES:,} distinct values, which is too many to gather "
            "from a Dask frame. Is it an id? Otherwise round it, or merge its levels."
        )
