"""Dates. A difference of dates is a number of days."""

from __future__ import annotations

import re
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose
from pygeesel.formula.functions.registry import Call, common_shape, r_function
from pygeesel.formula.vector import Vector, as_text, dates, double, drop_unused, on_clock, relabel

_TIMES = (" %H:%M:%S", "T%H:%M:%S", " %H:%M", " %H:%M:%S.%f")
_FORMATS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    *(f"%Y-%m-%d{time}{offset}" for offset in ("", "%z", " %z") for time in _TIMES),
)
_NUMERIC_LAYOUT = re.compile(r"(%[YymdjuHM]|[-/.: \w]){1,40}")
_PER_DAY = {"secs": 86_400, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}


@r_function("as.Date")
def as_date(
    call: Call,
    x: Vector,
    format_: str | None = None,
    *,
    origin: Vector | None = None,
    tz: str | None = None,
) -> Vector:
    if x.is_coded:
        return dates(np.floor(_read(x, format_, None).numbers()))
    if x.zone is not None:
        try:
            days = replace(x, zone=tz or "UTC").clock().astype("datetime64[D]")
        except (KeyError, ValueError, OSError, TypeError):
            raise DataError(f"{tz!r} is not a time zone such as 'Europe/Rome'.") from None
        if tz is None and not np.array_equal(days, x.clock().astype(days.dtype), equal_nan=True):
            call.cautions.append(
                f"As in R, {call.text} takes the day in UTC, which is not always the day in "
                f'{x.zone}. Choose with tz = "{x.zone}" or tz = "UTC".'
            )
        return Vector("date", days.astype("datetime64[us]"))
    start = 0.0 if origin is None or x.kind == "date" else as_date(call, origin).numbers()[:1]
    return dates(np.floor(x.flat().numbers()) + start)


def beside(x: Vector, other: Vector) -> Vector:
    """Read text as times on the clock of ``other``, if that holds dates."""
    if not x.is_coded or other.kind != "date":
        return x
    x = x.uncoded()
    return _read(x, None, other.zone) if x.is_coded else x


def _read(x: Vector, layout: str | None, zone: Any) -> Vector:
    x = drop_unused(x)
    read = [_read_time(level, _FORMATS if layout is None else (layout,)) for level in x.levels]
    clock = np.array([t and t.replace(tzinfo=None) for t in (*read, None)], "datetime64[us]")
    pool = on_clock(Vector("date", clock), zone).data.copy()
    for i, time in enumerate(read):
        if zone is not None and time and (offset := time.utcoffset()) is not None:
            pool[i] = clock[i] - np.timedelta64(offset)
    return Vector("date", pool[x.data], zone=zone)


def _read_time(word: str, formats: tuple[str, ...]) -> datetime | None:
    if word.strip() in ("", "NA"):
        return None
    for layout in formats:
        try:
            return datetime.strptime(word.strip(), layout)
        except (ValueError, re.error):  # A repeated directive gives the second.
            continue
    raise DataError(
        f"{word[:40]!r} is not a date of the form {formats[0]!r}. "
        'Give its layout, as in as.Date(x, "%d/%m/%Y").'
    )


@r_function("format")
def format_date(call: Call, x: Vector, format_: str | None = None) -> Vector:
    if x.kind == "date" and format_ is None:
        return as_text(x)
    if x.kind != "date" or not format_ or not _NUMERIC_LAYOUT.fullmatch(format_):
        raise DataError("format takes a date, and a layout made of %Y %y %m %d %j %u %H %M.")
    codes, stamps = pd.factorize(x.clock())
    try:
        labels = pd.DatetimeIndex(stamps).strftime(format_).tolist()
    except (ValueError, NotImplementedError, OverflowError):
        raise DataError("A date lies outside the years 1 to 9999.") from None
    return relabel(Vector("text", codes, tuple(labels)), labels)


@r_function("difftime")
def difftime(call: Call, time1: Vector, time2: Vector, *, units: str = "days") -> Vector:
    common_shape(time1.flat(), time2.flat())
    times = beside(time1, time2), beside(time2, time1)
    first, second = (t if t.kind == "date" else as_date(call, t) for t in times)
    return double((first.numbers() - second.numbers()) * _PER_DAY[choose("unit", units, _PER_DAY)])
