"""Stata, SPSS and SAS files, through pyreadstat."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import import_extra, warn
from pygeesel.io.cells import quote
from pygeesel.io.frames import FEW_ROWS, MANY_COLUMNS, array_of, frame_of
from pygeesel.io.labels import with_labels
from pygeesel.io.options import ReadOptions
from pygeesel.io.source import Source, damaged, decoding

KINDS = {
    "dta": "a Stata file",
    "sav": "an SPSS file",
    "por": "an SPSS portable file",
    "sas7bdat": "a SAS data set",
    "xport": "a SAS transport file",
}
_TRANSPORT_RECORD = 80
_BATCH = 5000


def read_statistical(format: str, source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read one of ``KINDS``. Labelled codes become factors, and declared missing values NaN."""
    kind = KINDS[format]
    options.allow_only("labels" if format == "por" else "encoding labels", kind)
    pyreadstat = import_extra("pyreadstat", "io", f"Reading {kind}")
    if format == "xport" and source.size % _TRANSPORT_RECORD:
        # The format records no count of rows, so nothing else would show the loss.
        raise damaged(source, kind, "it ends within a record")
    source.require_memory(10 * source.size)
    read = getattr(pyreadstat, f"read_{format}")
    settings = {"encoding": options.encoding} if options.encoding else {}

    def load(**more: Any) -> Any:
        with source.open() as stream:
            return read(stream, **settings, **more)

    with decoding(source, kind):
        rows, names = _outline(load)
        wide = len(names) >= MANY_COLUMNS
        wanted = [name for name in names if not (wide and options.skips(name))] or names[:1]
        source.require_memory(48 * rows * len(wanted) + 8 * rows * len(names))
        stored, shown, sets, label_sets = (dict[str, Any]() for _ in range(4))
        for batch in _batches(wanted, len(names), rows):
            part, raw, meta = _part(partial(load, usecols=batch))
            stored |= part
            shown |= {name: meta.original_variable_types[name] for name in raw}
            sets |= meta.variable_to_label
            label_sets |= meta.value_labels
        if format == "sas7bdat" and (catalog := _sas_catalog(source)):
            found = pyreadstat.read_sas7bcat(str(catalog), **settings)[1].value_labels
            label_sets |= {_sas_format(name): labels for name, labels in found.items()}
        columns = {name: _plain(column) for name, column in stored.items()}
    for name in shown:
        columns[name] = _dates(columns[name], format, shown[name], options)
    named = _sas_format if format == "sas7bdat" else str
    labels = {name: label_sets.get(named(own), {}) for name, own in sets.items()}
    arrays = {name: array_of(column) for name, column in columns.items()}
    if len(wanted) < len(names):
        blank = np.full(len(next(iter(arrays.values()))), np.nan)
        arrays = dict.fromkeys(names, blank) | arrays
    return with_labels(
        frame_of(arrays), {name: own for name, own in labels.items() if own}, options
    )


class _Matching:
    """Stands in ``usecols`` for every name that passes a test.

    pyreadstat looks each name up in that list, and in the list of the columns that it has kept. So
    its time grows with the square of the columns unless both lists are short.
    """

    def __init__(self, test: Callable[[Any], Any]) -> None:
        self._test = test

    def __eq__(self, name: object) -> bool:
        return bool(self._test(name))

    def __hash__(self) -> int:
        return id(self)


def _outline(load: Callable[..., Any]) -> tuple[int, list[str]]:
    """Return the number of rows, or 0 if it is not recorded, and the names of the columns.

    A version of pyreadstat that looked names up otherwise would give none, and then one plain pass.
    """
    names: list[str] = []
    meta = load(metadataonly=True, usecols=[_Matching(names.append)])[1]
    return meta.number_rows or 0, names


def _batches(wanted: list[str], width: int, rows: int) -> Iterator[list[Any] | None]:
    """Yield the ``usecols`` of each pass. A pass reads every row, so a long file gets one."""
    size = _BATCH if rows <= FEW_ROWS else width
    if len(wanted) == width <= size:
        yield None
        return
    for start in range(0, len(wanted), size):
        batch = wanted[start : start + size]
        yield [_Matching(frozenset(batch).__contains__)]


def _part(load: Callable[..., Any]) -> tuple[dict[str, Any], list[str], Any]:
    """Return the columns of one pass, those whose dates stayed numbers, and the metadata."""
    try:
        frame, meta = load()
        return dict(frame.items()), [], meta
    except (OverflowError, ValueError):
        meta = load(disable_datetime_conversion=True)[1]  # A damaged file fails here.
        return *_stored_columns(load, meta.column_names), meta


def _stored_columns(load: Callable[..., Any], names: list[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the columns, and the names of those whose dates had to stay numbers."""
    try:
        return dict(load(usecols=names)[0].items()), []
    except (OverflowError, ValueError):
        if len(names) == 1:
            return dict(load(usecols=names, disable_datetime_conversion=True)[0].items()), names
    half = len(names) // 2
    first, second = (_stored_columns(load, part) for part in (names[:half], names[half:]))
    return first[0] | second[0], first[1] + second[1]


def _dates(column: pd.Series[Any], format: str, shown: str, options: ReadOptions) -> pd.Series[Any]:
    """Convert a column in which some date is impossible. ``shown`` is its display format."""
    epoch, seconds = "1960-01-01", 86400.0
    if format in ("sav", "por"):
        epoch, seconds = "1582-10-14", 1.0
    elif shown.lower().startswith("%tc"):
        seconds = 0.001
    elif re.search("DATETIME|DATEAMPM|8601D[TXZ]|^DT|MDYAMPM", shown.upper()):
        seconds = 1.0
    origin, counts = np.datetime64(epoch, "us"), column.to_numpy(float) * (seconds * 1e6)
    first, last = (np.array(["0001", "10000"], "datetime64[us]") - origin).astype(float)
    possible = (counts >= first) & (counts < last)
    dates = origin + np.where(possible, counts, 0).round().astype("timedelta64[us]")
    if options.needed(str(column.name)):
        warn(
            f"Column {quote(column.name)} has {np.sum(~possible & column.notna()):,} date(s) "
            "outside the years 1 to 9999, which were read as missing. Correct them in the file."
        )
    return pd.Series(dates, name=column.name).where(possible)


def _sas_format(name: str) -> str:
    """A format's name, without the width and the dot of ``ARMFMT8.``."""
    return name.rstrip(".0123456789").upper()


def _sas_catalog(source: Source) -> Path | None:
    """SAS keeps labels in a catalog of formats, which travels beside the data."""
    if source.path is None:
        return None
    places = (source.path.with_suffix(".sas7bcat"), source.path.with_name("formats.sas7bcat"))
    return next((place for place in places if place.is_file()), None)


def _plain(column: pd.Series[Any]) -> pd.Series[Any]:
    """Type what comes as Python objects. These formats write missing text as an empty string."""
    if column.dtype.kind != "O":
        return column
    first = next(iter(column.dropna()), None)
    if isinstance(first, str):
        return column.mask(column == "")
    if isinstance(first, datetime.date):
        return pd.Series(
            column.where(column.notna(), None).to_numpy("datetime64[us]"), name=column.name
        )
    if isinstance(first, datetime.time):  # Seconds since midnight, as in R.
        return pd.to_timedelta(column.map(str, na_action="ignore")).dt.total_seconds()
    return pd.to_numeric(column)
