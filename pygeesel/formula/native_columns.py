"""Hand formulaic the columns that it names, converted as for a string formula.

The type depends on the factor that reads the column. Arithmetic gets doubles, so that nothing
overflows and dates are days. Categories keep the labels of the fit, which formulaic puts in the
names of coefficients. Any other Python, such as ``day.dt.year``, gets the wide pandas type.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.screening import screen_numbers, screen_spelling
from pygeesel.formula.table import to_pandas
from pygeesel.formula.vector import Vector, as_printed, as_text, conform, match_levels

_NAME = r"""`([^`]*)`|Q\(['"]([^'"]*)['"]\)|\b([^\W\d]\w*)"""
_FUNCTIONS = r"I|center|scale|standardize|poly|bs|c[crs]|(np\.)?(log\d*p?|exp|sqrt|square|power)"
_ARITHMETIC = re.compile(rf"\b(?:{_FUNCTIONS})\(|\w+=(?!=)(?:True|False)?|\b\d[\d.e]*|[-+*/(), ]")
_NULLABLE = {"i": "Int64", "u": "UInt64", "b": "boolean", "f": "Float64"}


@dataclass(slots=True)
class Learned:
    """By column, its pandas type in the fit, and its levels with a category for each.

    The levels are there twice if some factors code the column and others only compute with it.
    """

    dtypes: dict[str, Any] = field(default_factory=dict)
    levels: dict[tuple[str, bool], tuple[tuple[str, ...], Any]] = field(default_factory=dict)


class NativeColumns(Mapping[str, Any]):
    """The data of a ``formulaic.Formula``. ``expr`` is the factor that is being evaluated."""

    def __init__(self, evaluator: Evaluator, learned: Learned) -> None:
        self.evaluator, self.learned = evaluator, learned
        self.index: pd.Index[Any] = pd.RangeIndex(len(evaluator.table))
        self.expr = ""
        self._rows: Indices | None = None

    def __iter__(self) -> Iterator[str]:
        return iter(self.evaluator.table.names)

    def __len__(self) -> int:
        return len(self.evaluator.table.names)

    def __contains__(self, name: object) -> bool:
        return name in self.evaluator.table

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        table = self.evaluator.table
        if name not in self.learned.dtypes:
            if self.evaluator.predicting:  # It stands in for a value of the context.
                return self._stored(name)
            self.learned.dtypes[name] = table.stored(name).dtype if table.is_pandas else None
        dtype = self.learned.dtypes[name]
        bare = _first_name(self.expr, "$") == name
        coded = self.expr.startswith("C(") and _first_name(self.expr[2:], "[,)]") == name
        arithmetic = self._is_arithmetic()
        if not (coded or arithmetic) and _only_python_reads(dtype, table.stored(name), self.expr):
            return self._stored(name)
        vector = self.evaluator.column(name)
        if vector.data.ndim == 2:
            return vector.numbers().copy()
        if coded or (bare and (vector.is_coded or (vector.kind == "logical" and dtype == "O"))):
            return self._categories(name, vector, coded=True)
        if vector.kind == "factor":
            return self._categories(name, vector, coded=False)
        if arithmetic and not vector.is_coded:
            return pd.Series(vector.numbers(), name=name, copy=True)
        if vector.kind == "double" and self.evaluator.has_short(name):
            short = vector.data.astype(np.float32)
            vector = Vector("double", short if "float32" in self.expr else as_printed(vector.data))
        return _wide(vector, nullable=getattr(dtype, "na_value", None) is pd.NA).rename(name)

    def settle(self, value: Any) -> Any:
        """Turn the value of a factor into doubles or plain text, where it is neither."""
        if type(value) is not pd.Series or isinstance(value.dtype, pd.CategoricalDtype):
            return value
        if value.dtype == "O" or value.dtype == np.float64:
            return value
        vector = to_vector(value, self.expr)
        if vector.is_coded:
            return value.astype(object)
        return pd.Series(vector.numbers(), value.index)

    def forget_lost_levels(self, rows: Indices | None) -> bool:
        """Take levels only from ``rows`` from now on, and tell whether that loses any."""
        self._rows = rows
        lost = [
            (name, coded)
            for (name, coded), (levels, _) in self.learned.levels.items()
            if coded and rows is not None
            if len(pd.unique(self.evaluator.column(name).data[rows])) < len(levels)
        ]
        for key in lost:
            del self.learned.levels[key]
        return bool(lost)

    def _is_arithmetic(self) -> bool:
        rest = re.sub(_NAME + r"(?![\w(=.])", self._drop_column, self.expr)
        return not _ARITHMETIC.sub("", rest)

    def _drop_column(self, match: re.Match[str]) -> str:
        return " " if (match[1] or match[2] or match[3]) in self else match[0]

    def _stored(self, name: str) -> pd.Series[Any]:
        stored = pd.Series(self.evaluator.table.stored(name), name=name, copy=True)
        return stored.reset_index(drop=True)

    def _categories(self, name: str, vector: Vector, coded: bool) -> pd.Series[Any]:
        if (name, coded) not in self.learned.levels:
            self.learned.levels[name, coded] = self._learn_levels(name, vector, coded)
        levels, categories = self.learned.levels[name, coded]
        if self.evaluator.predicting:
            codes = conform(vector, levels, f"Column {name!r}")
        else:
            codes = match_levels(as_text(vector), levels)
        return pd.Series(categories.take(codes, allow_fill=True), name=name)

    def _learn_levels(self, name: str, vector: Vector, coded: bool) -> tuple[tuple[str, ...], Any]:
        text = as_text(vector)
        rows = self._rows if coded and self._rows is not None else np.arange(len(text))
        rows = rows[text.data[rows] >= 0]
        codes, first = np.unique(text.data[rows], return_index=True)
        levels = tuple(text.levels[code] for code in codes)
        dtype = self.learned.dtypes[name]
        if vector.data.dtype == np.float16:  # pandas has no such categories.
            values: Any = pd.Series(as_printed(vector.data))
        elif dtype is None or vector.zone or (vector.is_coded and isinstance(dtype, pd.ArrowDtype)):
            values = pd.Series(to_pandas(vector))
        else:
            values = self._stored(name)
        values = values.iloc[rows[first]]
        if dtype is None and vector.zone and (clock := values.dt.tz_localize(None)).is_unique:
            values = clock
        if vector.kind == "text" and not self.expr.startswith("C("):
            cautions = screen_numbers(name, levels), screen_spelling(name, levels)
            self.evaluator.cautions += filter(None, cautions)
        categories = pd.Categorical(values)
        return levels, categories.remove_unused_categories() if coded else categories


def _first_name(expr: str, then: str) -> str | None:
    match = re.match(f"(?:{_NAME})(?={then})", expr)
    return match and (match[1] or match[2] or match[3])


def _only_python_reads(dtype: Any, stored: Any, expr: str) -> bool:
    """Tell whether converting a column would lose what Python code wants of it, as of lists."""
    if dtype == "O":
        held = pd.api.types.infer_dtype(stored, skipna=True)
        if held == "date":
            return ".dt." not in expr
        return held in ("mixed", "time", "timedelta", "period", "interval", "bytes")
    return isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype) or getattr(dtype, "kind", "") == "m"


def _wide(vector: Vector, nullable: bool) -> pd.Series[Any]:
    """Return the pandas column of full width, on which a missing value stays missing."""
    values = vector.data
    if vector.kind == "logical":
        series = pd.Series(values == 1)
    elif vector.kind == "integer" and values.dtype.kind in "iu":
        series = pd.Series(values.astype(np.int64) if values.itemsize < 8 else values, copy=True)
    else:
        series = pd.Series(to_pandas(vector))
    missing = vector.missing()
    kind = series.dtype.kind
    if kind == "M" or not (nullable or (kind in "iub" and missing.any())):
        return series
    return series.astype(pd.api.types.pandas_dtype(_NULLABLE.get(kind, "string"))).mask(missing)
