"""A snapshot of the user's data, whose columns are read as R vectors when a formula names them."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import DataError
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.vector import Vector
from pygeesel.io.frames import COLUMN_ARRAY
from pygeesel.io.notes import notes_of

_ALWAYS_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_REPEATED = -1
# Copy-on-write cannot see a write to the array under a frame, so smaller data are copied outright.
_MOST_CELLS_COPIED = 1_000_000
_FEW_COLUMNS = 30


class Table:
    """Named columns of equal length, which later changes to the original cannot alter.

    Attributes
    ----------
    names : tuple of str
        The column names, in order.
    index : pandas.Index
        The row labels: a pandas frame's own, otherwise the positions.
    is_pandas : bool
        Whether the data came as a pandas frame.
    notes : dict
        What the columns carried in the file that they were read from.
    """

    __slots__ = ("_columns", "_positions", "index", "is_pandas", "names", "notes")

    def __init__(self, data: Any) -> None:
        self._columns: pd.DataFrame | list[Any]
        self.index: pd.Index[Any]
        if type(data).__module__.startswith(("dask.dataframe", "dask_expr")):
            from pygeesel.formula.collecting import collected

            data = collected(data) if data.ndim == 2 else data.compute()
        self.is_pandas, self.notes = isinstance(data, pd.DataFrame), notes_of(data)
        if self.is_pandas:
            labels, self.index = data.columns.tolist(), data.index.view()
            if COLUMN_ARRAY and data.size <= _MOST_CELLS_COPIED and len(labels) <= _FEW_COLUMNS:
                # A frame's own copy also merges its blocks, which takes a tenth of a small fit.
                self._columns = [COLUMN_ARRAY(data, i).copy() for i in range(len(labels))]
            else:
                shared = _ALWAYS_COPY_ON_WRITE or pd.options.mode.copy_on_write is True
                self._columns = data.copy(deep=not shared or data.size <= _MOST_CELLS_COPIED)
        else:
            labels, self._columns = _split(data)
            self.index = _common_index(labels, self._columns)
            if len(self.index) * len(labels) <= _MOST_CELLS_COPIED:
                self._columns = [_unshared(column) for column in self._columns]
        self.names: tuple[str, ...] = tuple(map(str, labels))
        self._positions = {name: i for i, name in enumerate(self.names)}
        if len(self._positions) < len(self.names):
            for i, name in enumerate(self.names):
                if self._positions[name] != i:
                    self._positions[name] = _REPEATED

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def __repr__(self) -> str:
        return f"<data: {len(self):,} rows, {len(self.names):,} columns>"

    def vector(self, name: str) -> Vector:
        """Read one column."""
        return to_vector(self.stored(name), f"Column {name!r}")

    def stored(self, name: str) -> Any:
        """Return one column as it was given. It must not be changed."""
        position = self._positions[name]
        if position == _REPEATED:
            raise DataError(
                f"The data have {self.names.count(name)} columns named {name!r}. "
                "Rename or drop all but one."
            )
        if isinstance(self._columns, list):
            return self._columns[position]
        if COLUMN_ARRAY:
            return COLUMN_ARRAY(self._columns, position)
        return self._columns.iloc[:, position]


def as_table(data: Any) -> Table:
    """Take a snapshot of ``data``, unless it is one. In a dict, a scalar stands for every row."""
    if isinstance(data, Mapping) and any(map(_is_scalar, data.values())):
        lengths = (len(c) for c in data.values() if not _is_scalar(c) and hasattr(c, "__len__"))
        count = next(lengths, 1)
        data = {name: _repeated(c, count) if _is_scalar(c) else c for name, c in data.items()}
    return data if isinstance(data, Table) else Table(data)


def _is_scalar(value: Any) -> bool:
    return pd.api.types.is_scalar(value) or getattr(value, "ndim", 1) == 0


def _repeated(value: Any, count: int) -> Any:
    return np.full(count, value) if isinstance(value, np.generic | np.ndarray) else [value] * count


def to_pandas(vector: Vector) -> Any:
    """Return a copy of ``vector`` as the NumPy or pandas array of the matching type."""
    if vector.kind == "factor":
        return pd.Categorical.from_codes(
            vector.data.copy(), pd.Index(vector.levels), vector.ordered
        )
    if vector.kind == "text":
        return np.array([*vector.levels, None], object)[vector.data]
    if vector.zone is not None:
        return vector.stamps()
    return vector.data.copy() if vector.absent is None else vector.numbers()


def _split(data: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(data, Mapping):
        return list(data), [
            copy.deepcopy(c) if hasattr(c, "dtype") else copy.copy(c) for c in data.values()
        ]
    if isinstance(data, np.ndarray) and data.dtype.names:
        return list(data.dtype.names), [np.array(data[name]) for name in data.dtype.names]
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        return data.column_names, list(data.columns)
    if isinstance(data, str | os.PathLike):
        raise DataError(
            "data must be a data frame, not a name or path. Use pg.read_data(path) "
            "or, if this was meant for another argument, name the arguments."
        )
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise DataError(
            "data must be a pandas or polars data frame, an Arrow table or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    return frame.columns, [column.to_native() for column in frame.clone().iter_columns()]


def _unshared(column: Any) -> Any:
    """Copy a polars or Arrow column of numbers, which may be a view of the user's NumPy array."""
    library = type(column).__module__.partition(".")[0]
    if library == "polars" and column.dtype.is_numeric():
        return column.gather(np.arange(len(column)))
    if library == "pyarrow":
        from pyarrow import types

        if types.is_primitive(column.type):
            return column.take(np.arange(len(column)))
    return column


def _common_index(labels: list[Any], columns: list[Any]) -> pd.Index[Any]:
    index, length = None, None
    for label, column in zip(labels, columns, strict=True):
        if (
            isinstance(column, str | Mapping)
            or not hasattr(column, "__len__")
            or getattr(column, "ndim", 1) == 0
        ):
            raise DataError(
                f"Column {label!r} must be a list or array with a value per row, "
                f"not {type(column).__name__}."
            )
        if length is not None and len(column) != length:
            raise DataError(
                f"Column {label!r} has {len(column):,} values, but {labels[0]!r} has {length:,}."
            )
        length = len(column)
        if isinstance(column, pd.Series):
            if index is not None and not index.equals(column.index):
                raise DataError(
                    f"Column {label!r} has another index than the Series before it. Align them "
                    "with pandas.DataFrame(data), or pair them by position with .to_numpy()."
                )
            index = column.index
    return pd.RangeIndex(length or 0) if index is None else index
