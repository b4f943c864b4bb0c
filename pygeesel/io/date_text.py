"""Dates in their common spellings, with or without a time of day."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = (
    r"(?:[ T:,]{1,2}(?P<hour>\d\d?):(?P<rest>\d\d(?::\d\d(?:\.\d{1,9})?)?) ?(?P<half>[ap]m)?"
    r"(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?)?"
)
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d|\d\d)"
_SPELLINGS = [
    re.compile(date + _TIME, re.IGNORECASE | re.ASCII)
    for date in (
        r"(?P<year>(?:1[89]|2[01])\d\d)([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        # With a short year, 1.2.10 and 01-02-03 are more often codes than dates.
        rf"(?=\d+/|\d\d\.\d\d\.|\d+.\d+.\d{{4}})(?P<a>\d\d?)([-/.])(?P<b>\d\d?)\2{_YEAR}",
        rf"{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
    )
]
_ISO = re.compile(r"(?:1[89]|2[01])\d\d-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d)?", re.ASCII)
_CENTURY_PIVOT = 69  # as in POSIX, and so in R


def match_date(cell: str) -> re.Match[str] | None:
    """The parts of a cell that is spelled like a date."""
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(cell):
            return found
    return None


def _as_iso(cell: str, order: str) -> str | None:
    if _ISO.fullmatch(cell):
        return cell
    if (match := match_date(cell)) is None:
        return None
    parts = match.groupdict()
    if "a" in parts:
        placed = dict(zip(order, (parts["a"], parts["b"], parts["year"]), strict=True))
        parts |= {"day": placed["d"], "month": placed["m"], "year": placed["y"]}
    year = int(parts["year"])
    if year < 100:
        year += 1900 if year >= _CENTURY_PIVOT else 2000
    month = _MONTHS.get(parts["month"].lower()) or int(parts["month"])
    date = f"{year}-{month:02}-{int(parts['day']):02}"
    if parts["hour"] is None:
        return date
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    zone = (parts["zone"] or "").upper().replace("UTC", "Z")
    return f"{date}T{hour:02}:{parts['rest']}{zone}"


def parse_dates(cells: Sequence[str], order: str) -> NDArray[np.datetime64]:
    """The dates, with NaT for a cell that is none. ``order`` settles the likes of 01/02/2024."""
    spelled = np.array([_as_iso(cell, order) for cell in cells], dtype=object)
    # pandas 2 lends one cell's time zone to the next that has none, so keep the two kinds apart.
    zoned = np.array([bool(iso) and not set("Z+-").isdisjoint(iso[10:]) for iso in spelled])
    dates = np.empty(len(cells), "datetime64[us]")
    for kind in filter(np.any, (zoned, ~zoned)):
        parsed = pd.to_datetime(spelled[kind], format="ISO8601", errors="coerce", utc=True)
        dates[kind] = parsed.tz_localize(None).to_numpy()
    return dates
