"""Join columns into a frame, however many they are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from importlib import import_module
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

MANY_COLUMNS = 1000
FEW_ROWS = 1000
# Making a Series of each column would take longer than the rest of a small design.
COLUMN_ARRAY = getattr(pd.DataFrame, "_get_column_array", None)
_TAKES_BLOCKS = int(pd.__version__.split(".")[0]) >= 3


def is_wide(rows: int, columns: int) -> bool:
    """Whether pandas' fixed cost for each column outweighs the work on its cells."""
    return columns >= MANY_COLUMNS and rows <= FEW_ROWS


def frame_of(columns: dict[str, Any], index: pd.Index[Any] | None = None) -> pd.DataFrame:
    """The frame of these arrays. A list stands for a column of text, with None where missing."""
    rows = len(next(iter(columns.values()), ()))
    arrays = list(columns.values())
    places = [place for place, column in enumerate(arrays) if isinstance(column, list)]
    for place, text in zip(places, _text_arrays([arrays[p] for p in places]), strict=True):
        arrays[place] = text
    is_even = {*map(len, arrays), rows if index is None else len(index)} == {rows}
    if not (is_wide(rows, len(arrays)) and is_even and _TAKES_BLOCKS):
        named = dict(zip(columns, arrays, strict=True))
        return pd.DataFrame(named, index=index, copy=is_wide(rows, len(arrays)))
    blocks, by_type = [], defaultdict(list)
    for place, array in enumerate(arrays):
        if isinstance(array, np.ndarray):
            by_type[array.dtype].append(place)
        else:
            blocks.append((array, np.array([place])))
    blocks += [(np.array([arrays[p] for p in at]), np.array(at)) for at in by_type.values()]
    frame: pd.DataFrame = import_module("pandas.api.internals").create_dataframe_from_blocks(
        blocks, pd.RangeIndex(rows) if index is None else index, pd.Index(list(columns))
    )
    return frame


def array_of(column: pd.Series[Any]) -> Any:
    """A column's values, as ``frame_of`` takes them."""
    return column.to_numpy(copy=True) if isinstance(column.dtype, np.dtype) else column.array


def cells_at(frame: pd.DataFrame, place: int) -> tuple[str, ...]:
    """A column's cells as text, or a factor's levels, without the cost of a Series."""
    array = COLUMN_ARRAY(frame, place) if COLUMN_ARRAY else frame.iloc[:, place].array
    if isinstance(array, pd.Categorical):
        array = array.categories.array
    is_arrow = isinstance(array, pd.arrays.ArrowExtensionArray)
    return tuple(map(str, array.__arrow_array__().to_pylist() if is_arrow else array))


def _text_arrays(columns: Sequence[list[str | None]]) -> list[Any]:
    """Slices of one array, which are far quicker to make than an array for each column."""
    if not columns:
        return []
    cells = pd.Series(list(chain.from_iterable(columns)), dtype=str)
    pool = cells.where(cells.notna()).to_numpy() if cells.dtype == object else cells.array
    ends = np.cumsum([0, *map(len, columns)]).tolist()
    return [pool[start:end] for start, end in pairwise(ends)]
