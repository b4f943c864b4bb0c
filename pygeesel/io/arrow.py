"""Parquet and Feather files, through pyarrow."""

import json
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import import_extra
from pygeesel.io.frames import array_of, frame_of, is_wide
from pygeesel.io.layout import refuse_repeated_names
from pygeesel.io.options import ReadOptions
from pygeesel.io.source import Source, decoding

# Arrow's types that NumPy holds as they are, with pandas' name for each.
_NUMBERS = {"double": "float64", "float": "float32", "int64": "int64", "int32": "int32"}
_TEXT = ("string", "large_string")


def read_parquet(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read a Parquet file."""
    kind = "a Parquet file"
    options.allow_only("", kind)
    parquet = import_extra("pyarrow.parquet", "io", f"Reading {kind}")
    with decoding(source, kind), source.open() as stream:
        file = parquet.ParquetFile(stream)
        source.require_memory(16 * file.metadata.num_rows * file.metadata.num_columns)
        return _frame(file.read(use_threads=False), source, options)


def read_feather(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read an Arrow IPC (Feather) file."""
    kind = "a Feather file"
    options.allow_only("", kind)
    ipc = import_extra("pyarrow.ipc", "io", f"Reading {kind}")
    source.require_memory(4 * source.size)
    with decoding(source, kind):
        return _frame(ipc.open_file(source.read()).read_all(), source, options)


def _frame(table: Any, source: Source, options: ReadOptions) -> pd.DataFrame:
    table.validate(full=True)
    refuse_repeated_names(table.column_names, source.name)
    about = table.schema.pandas_metadata or {}
    if is_wide(table.num_rows, table.num_columns) and len(about.get("column_indexes", ())) < 2:
        return _wide_frame(table, about, options)
    return _converted(table)


def _wide_frame(table: Any, about: dict[str, Any], options: ReadOptions) -> pd.DataFrame:
    """Convert plain numbers and text here, since pyarrow takes long over each column."""
    described = {c.get("field_name", c["name"]): c for c in about.get("columns", ())}
    index = [name for name in about.get("index_columns", ()) if isinstance(name, str)]
    blank = np.full(table.num_rows, np.nan)

    def converted(place: int, name: str) -> Any | None:
        if name in index:
            return None
        if options.skips(name):
            return blank
        return _plain(table.column(place), described.get(name, {}).get("numpy_type"))

    columns = {name: converted(place, name) for place, name in enumerate(table.column_names)}
    columns[table.column_names[0]] = None  # Without a column, the rest would lose its rows.
    others = table.select(
        [place for place, column in enumerate(columns.values()) if column is None]
    )
    if about:
        kept = about | {"columns": [c for n, c in described.items() if columns.get(n) is None]}
        marks = others.schema.metadata | {b"pandas": json.dumps(kept)}
        others = others.replace_schema_metadata(marks)
    rest = _converted(others)
    notes, rest.attrs = rest.attrs, {}
    arrays = {str(name): array_of(column) for name, column in rest.items()}
    first = {name: array for name, array in arrays.items() if name in index or name not in columns}
    plain = {name: column for name, column in columns.items() if name not in index}
    frame = frame_of(first | plain | arrays, rest.index)
    frame.attrs = notes
    return frame


def _plain(column: Any, saved_as: str | None) -> Any | None:
    kind = str(column.type)
    if kind in _TEXT and saved_as in (None, "object", "str"):
        return column.to_pylist()
    if kind in _NUMBERS and saved_as in (None, _NUMBERS[kind]):
        return None if kind == "int64" and column.null_count else column.to_numpy()
    return None


def _converted(table: Any) -> pd.DataFrame:
    arrow = import_extra("pyarrow", "io", "Reading this file")
    for place, field in enumerate(table.schema):
        # polars numbers its levels without a sign, which older versions of pyarrow cannot convert.
        if arrow.types.is_dictionary(field.type) and str(field.type.index_type).startswith("u"):
            signed = arrow.dictionary(arrow.int32(), field.type.value_type, field.type.ordered)
            table = table.set_column(place, field.with_type(signed), table[place].cast(signed))
    # Nullable types keep a long id exact, and a logical logical, beside missing values.
    nullable = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype(), "bool": pd.BooleanDtype()}
    frame = table.to_pandas(date_as_object=False, types_mapper=lambda t: nullable.get(str(t)))
    for field in (field for field in table.schema if field.metadata and field.name in frame):
        if isinstance(frame[field.name].dtype, pd.CategoricalDtype):
            frame[field.name] = as_polars_meant(frame[field.name], field.metadata)
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)  # pandas users keep the id there
    complete = {
        name: dtype.numpy_dtype
        for name, dtype in frame.dtypes.items()
        if dtype.kind in "iub" and dtype in nullable.values() and not frame[name].hasnans
    }
    return (frame.astype(complete) if complete else frame).rename(columns=str)


def as_polars_meant(column: Any, marks: dict[bytes, bytes]) -> Any:
    """An Enum is a plain factor with all its levels, and a Categorical is text."""
    if any(mark.startswith(b"_PL_CATEGORICAL") for mark in marks):
        return column.astype(column.cat.categories.dtype)
    if (listed := marks.get(b"_PL_ENUM_VALUES2", marks.get(b"_PL_ENUM_VALUES"))) is None:
        return column
    levels, at = [], 0
    while at < len(listed):  # Each level is its length in bytes, a semicolon and its text.
        start = listed.index(b";", at) + 1
        at = start + abs(int(listed[at : start - 1]))
        levels.append(listed[start:at].decode())
    return column.cat.set_categories(levels, ordered=False)
