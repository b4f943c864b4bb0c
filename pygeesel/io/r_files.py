"""R's .rds and .RData files, through rdata."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose, import_extra
from pygeesel.io.cells import quote
from pygeesel.io.labels import apply_labels
from pygeesel.io.layout import refuse_repeated_names
from pygeesel.io.options import ReadOptions
from pygeesel.io.source import Source, decoding

_KIND = "an R data file"
_SECONDS_A_DAY = 86400
_Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class _Frame:
    """A data frame as stored. Only the one that is asked for gets converted."""

    columns: Any
    attributes: _Attributes


@dataclass(frozen=True)
class _Labelled:
    values: Any
    labels: dict[Any, str]


def read_r(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read the data frame in a file from ``saveRDS()`` or ``save()``."""
    options.allow_only("encoding table labels", _KIND)
    rdata = import_extra("rdata", "io", "Reading an R data file")
    source.require_memory(6 * source.size)
    content = source.read()
    with decoding(source, _KIND):
        parsed = rdata.parser.parse_data(
            content, extension=".rda" if content[:2] == b"RD" else ".rds"
        )
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        if encoding == "ANSI_X3.4-1968":  # R under the C locale passes UTF-8 through unmarked
            encoding = "utf-8"
        stored = rdata.conversion.convert(parsed, _CONSTRUCTORS, default_encoding=encoding)
        frame = _chosen_frame(stored, source, options)
        names = [str(name) for name in frame.attributes["names"]]
        refuse_repeated_names(names, source.name)
        columns: dict[str, Any] = {}
        labels = {}
        for name, values in zip(names, frame.columns.values(), strict=True):
            if isinstance(values, _Labelled):
                values, labels[name] = values.values, values.labels
            columns |= _columns(name, values)
        result = pd.DataFrame(columns, index=_row_names(frame.attributes["row.names"]))
    for name in labels:
        result[name] = apply_labels(result[name], labels[name], options)
    return result


def _chosen_frame(stored: Any, source: Source, options: ReadOptions) -> _Frame:
    if isinstance(stored, _Frame):
        options.allow_only("encoding labels", "an .rds file, which holds one data frame")
        return stored
    objects = stored if isinstance(stored, Mapping) else {}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, _Frame)}
    if not frames:
        raise DataError(
            f"{source.name} holds no data frame. In R, save as.data.frame() of the data."
        )
    if options.table is not None:
        return frames[choose("data frame", options.table, frames)]
    if len(frames) > 1:
        raise DataError(
            f"{source.name} holds several data frames: {', '.join(map(quote, frames))}. "
            f"Choose one, as in {options.spell('table', next(iter(frames)))}."
        )
    return next(iter(frames.values()))


def _row_names(stored: Any) -> pd.Index[Any] | None:
    automatic = np.ma.is_masked(stored) or np.array_equal(stored, np.arange(len(stored)) + 1)
    return None if automatic else pd.Index(stored.tolist())


def _columns(name: str, values: Any) -> dict[str, Any]:
    """One column, or for a matrix several, which are named as ``write.csv`` names them."""
    if isinstance(values, pd.Categorical):
        return {name: values}
    if isinstance(values, list | Mapping | _Frame):
        return {}  # a list column, which no model can use
    values = _bare(values)
    if values.ndim == 1 or values.shape[1] == 1:
        return {name: _vector(values.ravel())}
    return {f"{name}.{i + 1}": _vector(values[:, i]) for i in range(values.shape[1])}


def _bare(values: Any) -> Any:
    """The array itself, where names made rdata wrap it."""
    return values if isinstance(values, np.ndarray) else values.data


def _vector(values: Any) -> Any:
    missing, data = np.ma.getmaskarray(values), np.ma.getdata(values)
    if data.dtype.kind in "UO":
        return pd.Series(data.tolist()).array
    if data.dtype.kind == "f":
        return np.where(np.isnan(data), np.nan, data)  # R's NA is a NaN that makes NumPy warn
    if not missing.any():
        return data.astype(np.int64) if data.dtype.kind == "i" else data
    if data.dtype.kind == "b":
        return pd.arrays.BooleanArray(data, missing)
    if data.dtype == np.int64:
        return pd.arrays.IntegerArray(data, missing)
    return np.where(missing, np.nan, data)


def _factor(codes: Any, attributes: _Attributes) -> pd.Categorical:
    levels = attributes["levels"].tolist()
    # A level may itself be NA, after addNA(). pandas has no such level, so it gets a name.
    named = pd.Index(["NA" if level is None else level for level in levels])
    ordered = "ordered" in attributes["class"]
    return pd.Categorical.from_codes(np.ma.filled(_bare(codes), 0) - 1, named, ordered)


def _duration(values: Any, seconds: float) -> Any:
    microseconds = _vector(_bare(values)) * (seconds * 1e6)
    known = np.isfinite(microseconds)
    whole = np.where(known, microseconds, 0).round().astype(np.int64).view("timedelta64[us]")
    return np.where(known, whole, np.timedelta64("NaT", "us"))


def _integer64(values: Any, _: _Attributes) -> Any:
    return np.ma.masked_equal(_bare(values).view(np.int64), np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: _Attributes) -> Any:
    labels: Any = attributes.get("labels")
    if not hasattr(labels, "coords"):
        return values
    texts = next(iter(labels.coords.values())).data.tolist()
    return _Labelled(values, dict(zip(labels.data.tolist(), texts, strict=True)))


_EPOCH = np.datetime64(0, "us")
_CONSTRUCTORS = {
    "data.frame": _Frame,
    "factor": _factor,
    "Date": lambda values, _: _EPOCH + _duration(values, _SECONDS_A_DAY),
    "POSIXct": lambda values, _: _EPOCH + _duration(values, 1),
    "integer64": _integer64,
    "haven_labelled": _labelled,
}
