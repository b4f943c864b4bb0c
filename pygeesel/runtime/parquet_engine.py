"""Dask's reader of Parquet, with fewer copies of each column. This module imports Dask."""

from typing import Any

import pyarrow.parquet as pq
from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine
from fsspec.implementations.local import LocalFileSystem

_BUFFER_BYTES = 2**16


class SplittingEngine(ArrowDatasetEngine):
    """``read_parquet(arrow_to_pandas=)`` would not do: each read nests a function in that dict."""

    @classmethod
    def _read_table(cls, *arguments: Any, **options: Any) -> Any:
        """Stream a local file page by page, which stays in the cache and needs no Python."""
        match arguments:
            case (str(path), system, groups, columns, _, None, None | [], _) if (
                type(system) is LocalFileSystem
                and not any(options.get("read", {}).values())
                and isinstance(options.get("dataset", {}).get("partitioning"), str | None)
            ):
                with pq.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
                    chosen = {"columns": columns, "use_threads": False, "use_pandas_metadata": True}
                    if groups == [None]:
                        return file.read(**chosen)
                    return file.read_row_groups(groups, **chosen)
        read: Any = super()._read_table
        return read(*arguments, **options)

    @classmethod
    def _arrow_table_to_pandas(cls, *arguments: Any, **options: Any) -> Any:
        options["arrow_to_pandas"] = {"split_blocks": True, **options.get("arrow_to_pandas", {})}
        convert: Any = super()._arrow_table_to_pandas
        return convert(*arguments, **options)
