"""Dates. A difference of dates is a number of days."""

from __future__ import annotations

import re
from datetime import datetime

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose
from pygeesel.formula.functions.registry import Call, common_shape, r_function
from pygeesel.formula.vector import Vector, dates, double, drop_unused, relabel

_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M")
_NUMERIC_LAYOUT = re.compile(r"(%[YymdjuHM]|[-/.: \w]){1,40}")
_PER_DAY = {"secs": 86_400, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}


@r_function("as.Date")
def as_date(
    call: Call, x: Vector, format_: str | None = None, *, origin: Vector | None = None
) -> Vector:
    if x.is_coded:
        x = drop_unused(x)
        formats = _FORMATS if format_ is None else (format_,)
        return dates(x.through([_read_day(level, formats) for level in x.levels], np.nan))
    start = 0.0 if origin is None or x.kind == "date" else as_date(call, origin).numbers()[:1]
    return dates(np.floor(x.flat().numbers()) + start)


def _read_day(word: str, formats: tuple[str, ...]) -> float:
    if word.strip() in ("", "NA"):
        return np.nan
    for layout in formats:
        try:
            return (
                datetime.strptime(word.strip(), layout).date() - datetime(1970, 1, 1).date()
            ).days
        except (ValueError, re.error):  # A repeated directive gives the second.
            continue
    raise DataError(
        f"{word[:40]!r} is not a date of the form {formats[0]!r}. "
        'Give its layout, as in as.Date(x, "%d/%m/%Y").'
    )


@r_function("format")
def format_date(call: Call, x: Vector, format_: str = "%Y-%m-%d") -> Vector:
    if x.kind != "date" or not _NUMERIC_LAYOUT.fullmatch(format_):
        raise DataError("format takes a date, and a layout made of %Y %y %m %d %j %u %H %M.")
    codes, stamps = pd.factorize(x.data)
    try:
        labels = pd.DatetimeIndex(stamps).strftime(format_).tolist()
    except (ValueError, NotImplementedError, OverflowError):
        raise DataError("A date lies outside the years 1 to 9999.") from None
    return relabel(Vector("text", codes, tuple(labels)), labels)


@r_function("difftime")
def difftime(call: Call, time1: Vector, time2: Vector, *, units: str = "days") -> Vector:
    common_shape(time1.flat(), time2.flat())
    first, second = (t if t.kind == "date" else as_date(call, t) for t in (time1, time2))
    return double((first.numbers() - second.numbers()) * _PER_DAY[choose("unit", units, _PER_DAY)])
