"""The quick way through a wide table: type the short columns that leave nothing to decide.

``cells.Reader`` has the rules. A column is typed here only if they would give the same values
without a warning, and every other column is left to them.
"""

import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.io.cells import ALSO_MISSING, MISSING, Cells, equal_decimals, is_word, lookalikes
from pygeesel.io.options import ReadOptions

_WHOLE = "(?:0|[1-9][0-9]{0,14}+)"  # Exact as a float, and without the zeros of a padded id.
_LOGICALS = {
    spell(word): word == "true"
    for word in ("true", "false")
    for spell in (str.lower, str.upper, str.title)
}


def _column_of(cell: str) -> re.Pattern[str]:
    return re.compile(rf"(?:\0(?:{cell}))++\0", re.ASCII)


_WHOLES = _column_of(f"-?{_WHOLE}")
_DATES = _column_of(r"(?:1[89]|2[01])\d\d-\d\d-\d\d|nan")
_DECIMALS = {
    mark: _column_of(rf"-?(?:{_WHOLE}(?:[{mark}]\d++)?|[{mark}]\d++)(?:[eE][-+]?\d\d?)?|nan")
    for mark in ".,"
}


class PlainColumns:
    """Types the plain columns of one table. ``marks`` are the decimal marks that it points to."""

    def __init__(self, marks: frozenset[str], options: ReadOptions) -> None:
        self._mark = "," if marks == {","} else "."
        self._is_mark_open = len(marks) > 1
        self._missing = frozenset((*MISSING, *options.na_strings))
        self._no_value = self._missing | ALSO_MISSING
        self._are_words = cache(_are_words)

    def typed(self, cells: list[str]) -> Any | None:
        """An array, or a list for text, or None if the column is not plain."""
        is_full = self._no_value.isdisjoint(cells)
        values = cells if is_full else ["nan" if c in self._no_value else c for c in cells]
        joined = "\0" + "\0".join(values) + "\0"
        if _WHOLES.fullmatch(joined):
            return np.array(cells, np.int64)
        if _DECIMALS[self._mark].fullmatch(joined):
            return self._decimals(values, joined)
        if _DATES.fullmatch(joined):
            try:
                return np.array(joined.replace("nan", "NaT").split("\0")[1:-1], "datetime64[us]")
            except ValueError:
                return None
        if _LOGICALS.keys() >= set(values) - {"nan"}:
            truths = np.array([_LOGICALS.get(cell, False) for cell in values])
            return truths if is_full else pd.arrays.BooleanArray(truths, np.array(values) == "nan")
        return self._text(cells)

    def _decimals(self, values: list[str], joined: str) -> Any | None:
        if (self._is_mark_open and "." in joined) or equal_decimals(joined):
            return None
        return np.array(
            joined.replace(",", ".").split("\0")[1:-1] if "," in joined else values, float
        )

    def _text(self, cells: list[str]) -> list[str | None] | None:
        words = frozenset(cells) - self._missing
        if not self._are_words(words):
            return None
        return [cell if cell in words else None for cell in cells]


def _are_words(levels: frozenset[str]) -> bool:
    are_text = all(map(is_word, levels)) and levels != {"F", "T"}
    return are_text and not lookalikes(Cells(list(levels), None))
