"""Some rows of the data as R vectors, in the types that their columns have in the whole."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices
from pygeesel.errors import DataError
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.partitioned.refusals import RefusedData
from pygeesel.formula.table import Table
from pygeesel.formula.vector import Vector, conform, drop_unused
from pygeesel.io.notes import notes_of

NO_ROWS = np.empty(0, np.intp)
_WAY_OUT = "Give the column one type throughout, as with .astype()."


class Piece(Table):
    """A table that copies nothing. ``places`` are its rows' positions in the whole data."""

    __slots__ = ("places",)

    def __init__(
        self, columns: Mapping[str, Vector], places: Indices, index: pd.Index[Any] | None = None
    ) -> None:
        self.names, self._columns = tuple(columns), list(columns.values())
        self._positions = {name: i for i, name in enumerate(columns)}
        self.index = pd.Index(places, copy=False) if index is None else index
        self.is_pandas, self.notes, self.places = True, {}, places

    def vectors(self) -> dict[str, Vector]:
        return {name: self.vector(name) for name in self.names}

    def take(self, rows: Any) -> Piece:
        """Keep those rows. Text forgets the words of the others, which may be many."""
        taken = {name: vector.take(rows) for name, vector in self.vectors().items()}
        if not isinstance(rows, slice):
            taken = {name: drop_unused(v) if v.kind == "text" else v for name, v in taken.items()}
        return Piece(taken, self.places[rows])


def stacked(pieces: Sequence[Piece]) -> Piece:
    """Put the rows of each piece under those of the last."""
    columns = {name: stack([piece.vector(name) for piece in pieces]) for name in pieces[0].names}
    return Piece(columns, np.concatenate([piece.places for piece in pieces]))


def stack(parts: Sequence[Vector]) -> Vector:
    """Join the parts of a column as Dask would: later levels come after the earlier."""
    first = parts[0]
    if first.is_coded and any(part.levels != first.levels for part in parts[1:]):
        places = {level: i for i, level in enumerate(first.levels)}
        codes = [
            part.through([places.setdefault(level, len(places)) for level in part.levels], -1)
            for part in parts[1:]
        ]
        return replace(first, data=np.concatenate([first.data, *codes]), levels=tuple(places))
    if any(part.kind != first.kind for part in parts):
        return Vector("double", np.concatenate([part.numbers() for part in parts]))
    has_gaps = any(part.absent is not None for part in parts)
    absent = np.concatenate([part.missing() for part in parts]) if has_gaps else None
    return replace(first, data=np.concatenate([part.data for part in parts]), absent=absent)


@dataclass(frozen=True, eq=False)
class Schema:
    """Each column that is read, without its rows.

    Until it is ``settled``, numbers and levels stay as each partition has them, and a column of
    Python objects is None. The ``labels`` are categories that only tell groups apart, such as
    ids: they are read as text, and their levels are never gathered.
    """

    columns: Mapping[str, Vector | None]
    labels: frozenset[str]
    settled: bool = False

    @classmethod
    def declared(cls, meta: Table, names: Sequence[str], labels: frozenset[str]) -> Schema:
        def typed(name: str) -> Vector | None:
            if meta.stored(name).dtype == object:
                return None
            if isinstance(meta.stored(name).dtype, pd.StringDtype):  # Without rows, it has no text.
                return Vector("text", NO_ROWS)
            vector = meta.vector(name)
            if vector.kind == "logical" and not pd.api.types.is_bool_dtype(meta.stored(name).dtype):
                return None  # Arrow's decimals, say, show their kind only in their values.
            return Vector("text", NO_ROWS) if name in labels and vector.is_coded else vector

        return cls({name: typed(name) for name in names}, labels)

    def stored(self, frame: pd.DataFrame) -> dict[str, Vector]:
        """Return a partition's columns, in the types that it has them in."""
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"This is a {type(frame).__name__}, not a pandas DataFrame.")
        labels, columns = {str(label): label for label in frame.columns}, {}
        for name in self.columns:
            if name not in labels:
                raise DataError(f"The column {name!r} is absent. Every partition must have it.")
            columns[name] = to_vector(frame[labels[name]], f"Column {name!r}")
        return columns

    def read(self, frame: pd.DataFrame, stored: Mapping[str, Vector], start: int = 0) -> Piece:
        """Make the piece of a partition whose first row has the place ``start``."""
        columns = {name: self.cast(name, stored[name]) for name in self.columns}
        piece = Piece(columns, np.arange(start, start + len(frame)), frame.index)
        if not self.settled:
            piece.notes = notes_of(frame)
        return piece

    def cast(self, name: str, vector: Vector) -> Vector:
        """Give a part of a column the type of the whole."""
        if name in self.labels and vector.kind == "factor":
            vector = Vector("text", vector.data, vector.levels)
        if (like := self.columns[name]) is None:
            return vector
        if _family(vector) != _family(like):
            if not vector.missing().all():
                raise DataError(
                    f"Column {name!r} is {_family(vector)}, but {_family(like)} elsewhere. "
                    + _WAY_OUT
                )
            return _blank(like, len(vector))
        if not self.settled or like.kind in ("text", "logical"):
            return vector
        if like.kind == "factor":
            is_same = vector.levels == like.levels
            codes = vector.data if is_same else conform(vector, like.levels, f"Column {name!r}")
            return replace(like, data=codes)
        if like.kind != vector.kind:
            if like.kind == "integer" and not vector.missing().all():
                raise DataError(f"Column {name!r} has changed its type since it was first read.")
            if like.kind == "integer":
                return _blank(like, len(vector))
            vector = Vector("double", vector.numbers())
        return replace(vector, data=vector.data.astype(like.data.dtype, copy=False))


def _family(vector: Vector) -> str:
    if vector.kind == "date" and vector.zone is not None:
        return f"a time in {vector.zone}"
    return "an ordered factor" if vector.ordered else vector.noun


def _blank(like: Vector, length: int) -> Vector:
    if like.is_coded:
        return replace(like, data=np.full(length, -1))
    if like.kind == "integer":
        return Vector("integer", np.zeros(length, like.data.dtype), absent=np.ones(length, bool))
    dtype = np.float64 if like.kind == "logical" else like.data.dtype
    return replace(like, data=np.full(length, "NaT" if like.kind == "date" else np.nan, dtype))


@dataclass(frozen=True, eq=False)
class Types:
    """The columns' types in some partitions, each with the number of the first that showed it.

    The ``undeclared`` columns have another type somewhere than the Dask frame says.
    """

    columns: dict[str, tuple[Vector, int]]
    notes: Mapping[str, Any]
    undeclared: set[str]

    @classmethod
    def of(cls, piece: Piece, number: int, schema: Schema) -> Types:
        columns, undeclared = {}, set()
        for name, vector in piece.vectors().items():
            like = schema.columns[name]
            if like is not None and like.kind in ("integer", "double"):
                is_same = (like.kind, like.data.dtype) == (vector.kind, vector.data.dtype)
                undeclared |= set() if is_same else {name}
            if like is not None or not vector.missing().all():
                levels = vector.levels if vector.kind == "factor" else ()
                empty = replace(vector.take(NO_ROWS), levels=levels, absent=None)
                columns[name] = empty, number
        return cls(columns, piece.notes, undeclared)

    def __add__(self, later: Types) -> Types:
        columns = later.columns | self.columns
        for name in self.columns.keys() & later.columns.keys():
            (a, first), (b, second) = self.columns[name], later.columns[name]
            if _family(a) != _family(b):
                raise DataError(
                    f"Column {name!r} is {_family(a)} in partition {first}, but {_family(b)} in "
                    f"partition {second}. {_WAY_OUT}"
                )
            if (
                a.levels != b.levels
                and a.levels
                and b.levels
                and (a.ordered or a.categories is not None)
            ):
                raise RefusedData(
                    f"Column {name!r} has other categories in partition {second} than in partition "
                    f"{first}, so their order is unknown. Give it one pandas.CategoricalDtype."
                )
            columns[name] = stack([a, b] if a.levels or not b.levels else [b, a]), first
        return Types(columns, self.notes or later.notes, self.undeclared | later.undeclared)
