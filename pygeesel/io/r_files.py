"""The data frames in R's .rds and .RData files."""

import zoneinfo
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose, warn
from pygeesel.io.cells import quote
from pygeesel.io.frames import frame_of, is_wide
from pygeesel.io.labels import with_labels
from pygeesel.io.layout import refuse_repeated_names
from pygeesel.io.notes import add_note
from pygeesel.io.options import ReadOptions
from pygeesel.io.r_stream import NA_INTEGER, Item, Kind, unserialize
from pygeesel.io.source import Source, decoding

_KIND = "an R data file"
_SECONDS_A_DAY = 86400
_EPOCH = np.datetime64(0, "us")
_WORDED = ("names", "levels", "labels", "row.names")
_FactorTypes = Callable[[tuple[str | None, ...], bool], pd.CategoricalDtype]
_COLUMN_KINDS = (Kind.LOGICAL, Kind.INTEGER, Kind.DOUBLE, Kind.COMPLEX, Kind.TEXT, Kind.RAW)


def read_r(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read the data frame in a file from ``saveRDS()`` or ``save()``."""
    options.allow_only("encoding table labels", _KIND)
    source.require_memory(6 * source.size)
    with decoding(source, _KIND):
        frame = _chosen_frame(unserialize(source.read(), options.encoding), source, options)
        refuse_repeated_names(names := list(map(str, frame.words("names"))), source.name)
        stored = dict(zip(names, frame.values, strict=True))
        skipped = _skipped(stored, options)
        built = [item for name, item in stored.items() if name not in skipped]
        _refuse_misread_text([frame, *built], source, options)
        columns: dict[str, Any] = {}
        types = cache(_factor_type)  # Many columns share their levels, and a type is slow to make.
        for name, item in stored.items():
            columns |= {name: skipped[name]} if name in skipped else _columns(name, item, types)
        result = frame_of(columns, _row_names(frame.attributes["row.names"]))
        stored = {
            name: item
            for name, item in stored.items()
            if item.attributes and name in columns and name not in skipped
        }
        labels = {
            name: _labels(item) for name, item in stored.items() if "labels" in item.attributes
        }
        for name, item in stored.items():
            if "factor" in item.words("class") and "contrasts" in item.attributes:
                add_note(result, name, "contrasts", _contrasts(item, result[name].cat.categories))
    for name, item in zip(names, frame.values, strict=True):
        if "POSIXlt" in item.words("class") and options.needed(name):
            warn(
                f"Column {quote(name)} is a POSIXlt list, and was dropped. In R, use as.POSIXct()."
            )
    for name, item in stored.items():
        if "POSIXct" in item.words("class"):
            result[name] = _in_zone(result[name], (item.words("tzone") or [""])[0], options)
    return with_labels(result, labels, options)


def _skipped(stored: dict[str, Item], options: ReadOptions) -> dict[str, np.ndarray]:
    """Blanks for the plain columns of a wide frame that nobody asked for."""
    lengths = {
        name: len(item.values)
        for name, item in stored.items()
        if options.skips(name) and item.kind in _COLUMN_KINDS and "dim" not in item.attributes
    }
    if not is_wide(max(lengths.values(), default=0), len(stored)):
        return {}
    blanks = {rows: np.full(rows, np.nan) for rows in set(lengths.values())}
    return {name: blanks[rows] for name, rows in lengths.items()}


def _is_frame(item: Item) -> bool:
    return item.kind == Kind.LIST and "data.frame" in item.words("class")


def _chosen_frame(stored: Item, source: Source, options: ReadOptions) -> Item:
    if _is_frame(stored):
        options.allow_only("encoding labels", "an .rds file, which holds one data frame")
        return stored
    objects = stored.named()
    if stored.kind == Kind.LIST:
        objects = dict(zip(stored.words("names"), stored.values, strict=False))
    frames = {str(name): item for name, item in objects.items() if _is_frame(item)}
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


def _refuse_misread_text(items: list[Item], source: Source, options: ReadOptions) -> None:
    """Old files do not say how their text is encoded. Only the chosen frame's matters."""
    for item in items:
        if item.kind == Kind.TEXT:
            try:
                "".join(filter(None, item.values)).encode()
            except UnicodeEncodeError:
                raise DataError(
                    f"The text in {source.name} has another encoding than the file or you named. "
                    f"Give the one it was saved in, as in {options.spell('encoding', 'cp1252')}."
                ) from None
        if parts := [part for name, part in item.attributes.items() if name in _WORDED]:
            _refuse_misread_text(parts, source, options)


def _row_names(stored: Item) -> pd.Index | None:
    values = stored.values
    if stored.kind == Kind.TEXT:
        return pd.Index(values)
    automatic = NA_INTEGER in values[:1] or np.array_equal(values, np.arange(len(values)) + 1)
    return None if automatic else pd.Index(values.tolist())


def _columns(name: str, item: Item, types: _FactorTypes) -> dict[str, Any]:
    """One column, or for a matrix several, which are named as ``write.csv`` names them."""
    if item.kind not in _COLUMN_KINDS:
        return {}  # A list column, which no model can use.
    values = _factor(item, types) if "factor" in item.words("class") else _vector(item)
    rows = int(item.attributes["dim"].values[0]) if "dim" in item.attributes else len(values)
    if rows >= len(values):
        return {name: values}
    return {f"{name}.{i + 1}": values[i * rows :][:rows] for i in range(len(values) // rows)}


def _vector(item: Item) -> Any:
    classes, values = item.words("class"), item.values
    if item.kind == Kind.TEXT:
        declared = set(item.words("na_values"))
        words = [None if v in declared else v for v in values] if declared else values
        return words if any(words) else pd.Series(words).array
    if "integer64" in classes:
        missing = (values := values.view(np.int64)) == np.iinfo(np.int64).min
        return pd.arrays.IntegerArray(values, missing) if missing.any() else values
    is_whole = values.dtype.kind in "iu"
    missing = values.astype(np.int64) == NA_INTEGER if is_whole else np.isnan(values)
    if item.kind == Kind.LOGICAL:
        return pd.arrays.BooleanArray(values != 0, missing) if missing.any() else values != 0
    if "na_values" in item.attributes:  # SPSS's own missing values, which haven keeps.
        missing |= np.isin(values, item.attributes["na_values"].values)
    if "na_range" in item.attributes:
        low, high = item.attributes["na_range"].values
        missing |= (low <= values) & (values <= high)
    # This also replaces R's NA, a NaN that makes NumPy warn.
    values = (
        values.astype(np.int64)
        if is_whole and not missing.any()
        else np.where(missing, np.nan, values)
    )
    if "Date" in classes or "POSIXct" in classes:
        return _dates(values * (1e6 * (_SECONDS_A_DAY if "Date" in classes else 1)))
    return values


def _dates(microseconds: np.ndarray) -> np.ndarray:
    known = np.abs(microseconds) < 2.0**62
    whole = np.where(known, microseconds, 0).round().astype(np.int64).view("timedelta64[us]")
    return np.where(known, _EPOCH + whole, np.datetime64("NaT", "us"))


def _in_zone(times: pd.Series, zone: str | None, options: ReadOptions) -> pd.Series:
    if not zone or zone in ("UTC", "GMT"):
        return times
    try:
        return times.dt.tz_localize("UTC").dt.tz_convert(zoneinfo.ZoneInfo(zone))
    except (KeyError, ValueError, OSError):
        if options.needed(str(times.name)):
            warn(
                f"Column {quote(times.name)} has the unknown time zone {quote(zone)}, "
                "so its times are in UTC."
            )
        return times


def _factor_type(levels: tuple[str | None, ...], ordered: bool) -> pd.CategoricalDtype:
    # A level may itself be NA, after addNA(). pandas has no such level, so it gets a name.
    return pd.CategoricalDtype(pd.Index(["NA" if lv is None else lv for lv in levels]), ordered)


def _factor(item: Item, types: _FactorTypes) -> pd.Categorical:
    codes = np.where(item.values == NA_INTEGER, 0, item.values).astype(np.int64) - 1
    dtype = types(tuple(item.words("levels")), "ordered" in item.words("class"))
    return pd.Categorical.from_codes(codes, dtype=dtype)


def _labels(item: Item) -> dict[Any, str]:
    if not {"haven_labelled", "labelled"} & set(item.words("class")):
        return {}
    labels = item.attributes["labels"]
    return dict(
        zip(np.asarray(_vector(labels), object).tolist(), labels.words("names"), strict=False)
    )


def _contrasts(item: Item, levels: pd.Index) -> dict[str, Any]:
    stored = item.attributes["contrasts"]
    note: dict[str, Any] = {"levels": levels.tolist()}
    if stored.kind == Kind.TEXT:
        return note | {"name": stored.values[0]}
    if stored.kind not in (Kind.INTEGER, Kind.DOUBLE):
        return note | {"name": "sparse"}
    names = (
        stored.attributes["dimnames"].values[1].values if "dimnames" in stored.attributes else None
    )
    return note | {"columns": stored.values.reshape(-1, len(levels)).tolist(), "names": names}
