"""Parquet and Feather files, through pyarrow."""

from typing import Any

import pandas as pd

from pygeesel.errors import import_extra
from pygeesel.io.layout import refuse_repeated_names
from pygeesel.io.options import ReadOptions
from pygeesel.io.source import Source, decoding


def read_parquet(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read a Parquet file."""
    kind = "a Parquet file"
    options.allow_only("", kind)
    parquet = import_extra("pyarrow.parquet", "io", f"Reading {kind}")
    with decoding(source, kind), source.open() as stream:
        file = parquet.ParquetFile(stream)
        source.require_memory(16 * file.metadata.num_rows * file.metadata.num_columns)
        return _frame(file.read(use_threads=False), source)


def read_feather(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read an Arrow IPC (Feather) file."""
    kind = "a Feather file"
    options.allow_only("", kind)
    ipc = import_extra("pyarrow.ipc", "io", f"Reading {kind}")
    source.require_memory(4 * source.size)
    with decoding(source, kind):
        return _frame(ipc.open_file(source.read()).read_all(), source)


def _frame(table: Any, source: Source) -> pd.DataFrame:
    table.validate(full=True)
    refuse_repeated_names(table.column_names, source.name)
    arrow = import_extra("pyarrow", "io", "Reading this file")
    for place, field in enumerate(table.schema):
        # polars numbers its levels without a sign, which older versions of pyarrow cannot convert.
        if arrow.types.is_dictionary(field.type) and str(field.type.index_type).startswith("u"):
            signed = arrow.dictionary(arrow.int32(), field.type.value_type, field.type.ordered)
            table = table.set_column(place, field.with_type(signed), table[place].cast(signed))
    # Nullable types keep a long id exact, and a logical logical, beside missing values.
    nullable = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype(), "bool": pd.BooleanDtype()}
    frame = table.to_pandas(date_as_object=False, types_mapper=lambda t: nullable.get(str(t)))
    for field in table.schema:
        if field.name in frame and isinstance(frame[field.name].dtype, pd.CategoricalDtype):
            frame[field.name] = _as_polars_meant(frame[field.name], field.metadata or {})
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)  # pandas users keep the id there
    complete = {
        name: column.dtype.numpy_dtype
        for name, column in frame.items()
        if column.dtype in nullable.values() and not column.hasnans
    }
    return frame.astype(complete).rename(columns=str)


def _as_polars_meant(column: Any, marks: dict[bytes, bytes]) -> Any:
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
