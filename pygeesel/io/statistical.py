"""Stata, SPSS and SAS files, through pyreadstat."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from pygeesel.errors import import_extra
from pygeesel.io.labels import apply_labels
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
    with decoding(source, kind):
        with source.open() as stream:
            _, meta = read(stream, metadataonly=True, **settings)
        source.require_memory(48 * (meta.number_rows or 0) * meta.number_columns)
        with source.open() as stream:
            frame, meta = read(stream, **settings)
        label_sets = dict(meta.value_labels)
        if format == "sas7bdat" and (catalog := _sas_catalog(source)):
            label_sets |= pyreadstat.read_sas7bcat(str(catalog), **settings)[1].value_labels
        columns = {name: _plain(column) for name, column in frame.items()}
    for name, label_set in meta.variable_to_label.items():
        if format == "sas7bdat":
            label_set = label_set.rstrip(".0123456789").upper()  # ARMFMT8. has a width
        if label_set in label_sets:
            columns[name] = apply_labels(columns[name], label_sets[label_set], options)
    return pd.DataFrame(columns)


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
    return column if isinstance(first, datetime.time) else pd.to_numeric(column)
