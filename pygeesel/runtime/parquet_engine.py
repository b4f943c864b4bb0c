"""Dask's reader of Parquet, with each column left where Arrow put it. This module imports Dask."""

from typing import Any

from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine


class SplittingEngine(ArrowDatasetEngine):
    """``read_parquet(arrow_to_pandas=)`` would not do: each read nests a function in that dict."""

    @classmethod
    def _arrow_table_to_pandas(cls, *arguments: Any, **options: Any) -> Any:
        options["arrow_to_pandas"] = {"split_blocks": True, **options.get("arrow_to_pandas", {})}
        convert: Any = super()._arrow_table_to_pandas
        return convert(*arguments, **options)
