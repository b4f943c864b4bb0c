"""What each column of a data frame holds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd


def describe_column(column: pd.Series[Any], order: Callable[[str], Any]) -> dict[str, Any]:
    """Return the type and the missing values, with the range of numbers or the levels' counts.

    ``order`` sorts the levels of text.
    """
    present, kind = column.dropna(), _kind(column)
    found: dict[str, Any] = {"name": str(column.name), "type": kind}
    found |= {"missing": len(column) - len(present), "distinct": 0}
    if kind in ("factor", "ordered factor"):
        levels = present.value_counts(sort=False)
        return found | {"distinct": int((levels > 0).sum()), "levels": levels.rename(index=str)}
    if present.empty:
        return found
    if kind in ("text", "logical"):
        words = present.map({False: "FALSE", True: "TRUE"} if kind == "logical" else str)
        levels = words.value_counts(sort=False)
        return found | {"distinct": len(levels), "levels": levels[sorted(levels.index, key=order)]}
    found["distinct"] = present.nunique()
    ends = {"min": present.min(), "max": present.max()}
    if kind in ("integer", "number"):
        return found | ends | {"median": present.median(), "mean": present.mean()}
    return found | {name: str(end).removesuffix(" 00:00:00") for name, end in ends.items()}


def _kind(column: pd.Series[Any]) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "ordered factor" if column.dtype.ordered else "factor"
    kinds = {
        "boolean": "logical",
        "integer": "integer",
        **dict.fromkeys(("floating", "mixed-integer-float"), "number"),
        **dict.fromkeys(("date", "datetime", "datetime64"), "date"),
        **dict.fromkeys(("timedelta", "timedelta64"), "duration"),
    }
    return kinds.get(pd.api.types.infer_dtype(column), "text")
