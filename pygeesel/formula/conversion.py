"""Read a column of pandas, polars, Arrow, NumPy or plain Python as an R vector."""

import datetime
import numbers
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel.arrays import Mask
from pygeesel.errors import DataError
from pygeesel.formula.spelling import spell_number
from pygeesel.formula.vector import DAY, NULL, Vector, as_text, is_short, logical, relabel

_LONG = 20_000


def to_vector(values: Any, name: str) -> Vector:
    """Convert ``values``, without copying where the type allows; ``name`` is for messages."""
    if type(values) is np.ndarray:
        return _from_numpy(values, name)
    if values is None or isinstance(values, Vector):
        return NULL if values is None else values
    if isinstance(values, pd.Series | pd.Index):
        plain = isinstance(values.dtype, np.dtype)
        return to_vector(values.to_numpy() if plain else values.array, name)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return _from_extension(values, name)
    if isinstance(values, pd.DataFrame):
        columns = [to_vector(column, name).numbers() for _, column in values.items()]
        matrix = np.column_stack(columns) if columns else np.empty((len(values), 0))
        return Vector("double", matrix, names=tuple(map(str, values.columns)))
    if isinstance(values, np.ma.MaskedArray):
        return _from_numpy(np.where(np.ma.getmaskarray(values), None, values.data), name)  # type: ignore[call-overload]
    library = type(values).__module__.partition(".")[0]
    if library in ("dask", "dask_expr") and hasattr(values, "expr"):
        from pygeesel.runtime.steadiness import is_shuffled

        if is_shuffled(values):
            raise DataError(
                f"{name} comes from a shuffle or a merge, whose rows are in another order each "
                "time. Give the name of its column instead."
            )
    if library == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values, name)
    if library in ("polars", "narwhals") and hasattr(values, "null_count"):
        return _from_narwhals(values, name)
    try:
        # As objects, so that NumPy neither turns [1, "a"] into text nor rounds large integers.
        array = np.asarray(values) if hasattr(values, "__array__") else np.array(values, object)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} cannot be read as a column: {error}") from None
    return _from_numpy(array, name)


def _from_numpy(array: NDArray[Any], name: str) -> Vector:
    if array.ndim != 1:
        if array.ndim > 2:
            raise DataError(f"{name} has {array.ndim} dimensions. Give a column or a matrix.")
        if array.ndim == 0 or array.shape[1] == 1:
            return _from_numpy(array.reshape(-1), name)
        flat = _from_numpy(array.ravel("K") if array.flags.f_contiguous else array.T.ravel(), name)
        if flat.is_coded:
            raise DataError(f"{name} is a matrix of text. Give its columns one by one.")
        values = flat.data if is_short(flat.data) else flat.numbers()
        return Vector("double", values.reshape(array.shape, order="F"))
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    kind = array.dtype.kind
    if kind == "f":
        return Vector("double", array if array.itemsize <= 8 else array.astype(np.float64))
    if kind in "iu":
        return Vector("integer", array)
    if kind == "b":
        return Vector("logical", array)
    if kind == "M":
        return Vector("date", array if array.dtype == "M8[ns]" else array.astype("M8[us]"))
    if kind == "m":
        return Vector("double", array / DAY)
    if kind in "OUST":
        return _from_objects(array.astype(object, copy=False), name)
    raise DataError(f"{name} has the type {array.dtype}, which a model cannot use.")


def _from_objects(array: NDArray[Any], name: str) -> Vector:
    held = pd.api.types.infer_dtype(array, skipna=True)
    if held == "string":
        codes, distinct = pd.factorize(array)
        return Vector("text", codes, tuple(map(str, distinct.tolist())))
    missing = pd.isna(array)
    present = array[~missing]
    types = set(map(type, present))

    def only(*allowed: type) -> bool:
        return all(issubclass(found, allowed) for found in types)

    if only(bool, np.bool_):
        return logical(np.where(missing, False, array).astype(bool), missing)
    if only(numbers.Integral) or (only(numbers.Integral, Decimal) and _all_whole(present)):
        for dtype in (np.int64, np.uint64):
            try:
                whole = np.array([int(item) for item in np.where(missing, 0, array)], dtype)
            except OverflowError:
                continue
            return Vector("integer", whole, absent=missing if missing.any() else None)
    elif only(numbers.Real, Decimal, np.bool_):
        width = np.float32 if only(np.float32) else np.float64
        return Vector("double", np.where(missing, np.nan, array).astype(width))
    elif only(datetime.date, np.datetime64):
        return _from_stamps(np.where(missing, None, array), present, name)  # type: ignore[call-overload]
    elif only(datetime.timedelta, np.timedelta64):
        return to_vector(pd.to_timedelta(array), name)
    for found in types:
        if issubclass(found, list | dict | set | np.ndarray | complex) or callable(present[0]):
            raise DataError(
                f"{name} holds values of type {found.__name__}. A column must hold numbers, "
                "logicals, text or dates."
            )
    labels = [None if gone else _label(item) for item, gone in zip(array, missing, strict=True)]
    return _from_objects(np.array(labels, object), name)


def _all_whole(values: NDArray[Any]) -> bool:
    return all(abs(item) < 2**64 and item == int(item) for item in values)


def _from_stamps(stamps: NDArray[Any], present: NDArray[Any], name: str) -> Vector:
    """Read date objects. Those of several zones are written in UTC."""
    zones = {str(zone): zone for zone in (getattr(stamp, "tzinfo", None) for stamp in present)}
    if "None" not in zones:
        instants = [stamp and stamp.replace(tzinfo=None) - stamp.utcoffset() for stamp in stamps]
        zone = zones.popitem()[1] if len(zones) == 1 else "UTC"
        return Vector("date", np.array(instants, "datetime64[us]"), zone=zone)
    if len(zones) > 1:
        raise DataError(
            f"{name} mixes times with and without a time zone, so their order is unknown. "
            "Give each a zone, or use pandas.to_datetime(x, utc=True) if the others are in UTC."
        )
    return Vector("date", stamps.astype("datetime64[us]"))


def _label(item: Any) -> str:
    if isinstance(item, bool | np.bool_):
        return "TRUE" if item else "FALSE"
    if isinstance(item, bytes):
        return item.decode("utf-8", "backslashreplace")
    return spell_number(item) if isinstance(item, float) else str(item)


def _from_extension(array: Any, name: str) -> Vector:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = dtype.categories
        if isinstance(categories.dtype, pd.StringDtype):
            return Vector("factor", array.codes, tuple(categories.tolist()), bool(dtype.ordered))
        return _factor(array.codes, to_vector(categories, name), bool(dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype) or getattr(dtype, "storage", "") == "pyarrow":
        return _from_arrow(array.__arrow_array__(), name)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return replace(_from_numpy(np.asarray(array.tz_convert(None)), name), zone=dtype.tz)
    if dtype.kind in "iub" and hasattr(dtype, "numpy_dtype"):
        return _with_missing(array.to_numpy(dtype.numpy_dtype, na_value=0), array.isna())
    if dtype.kind == "f" and hasattr(dtype, "numpy_dtype"):
        return Vector("double", array.to_numpy(dtype.numpy_dtype, na_value=np.nan))
    return _from_numpy(np.asarray(array), name)


def _factor(codes: NDArray[Any], categories: Vector, ordered: bool) -> Vector:
    labels = as_text(categories).strings()
    factor = relabel(Vector("factor", codes, ("",) * len(labels), ordered), labels)
    return replace(factor, categories=categories) if categories.kind == "date" else factor


def _with_missing(filled: NDArray[Any], missing: Mask) -> Vector:
    if filled.dtype.kind == "b":
        return logical(filled, missing)
    return Vector("integer", filled, absent=missing if missing.any() else None)


def _from_arrow(array: Any, name: str) -> Vector:
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    kind, types = array.type, pa.types
    if types.is_string(kind) or types.is_large_string(kind) or str(kind) == "string_view":
        return _from_arrow_text(array)
    if types.is_dictionary(kind):
        return _factor(_arrow_codes(array), _from_arrow(array.dictionary, name), kind.ordered)
    if array.null_count and (types.is_integer(kind) or types.is_boolean(kind)):
        filled = array.fill_null(False if types.is_boolean(kind) else 0)
        missing = array.is_null().to_numpy(zero_copy_only=False)
        return _with_missing(filled.to_numpy(zero_copy_only=False), missing)
    if types.is_timestamp(kind):
        return to_vector(array.to_pandas(), name)
    return _from_numpy(array.to_numpy(zero_copy_only=False), name)


def _from_arrow_text(array: Any) -> Vector:
    if len(array) > _LONG and not array.null_count and str(array.type) != "string_view":
        import pyarrow.compute as pc

        # Ids mostly come in runs, and comparing neighbours is far cheaper than hashing them.
        changes = pc.not_equal(array[1:], array[:-1])
        if changes.true_count < len(array) // 2:
            starts = np.flatnonzero(np.append(True, changes.to_numpy(zero_copy_only=False)))
            heads = _from_arrow_text(array.take(starts))
            return Vector(
                "text", heads.data.repeat(np.diff(starts, append=len(array))), heads.levels
            )
    coded = array.dictionary_encode()
    return Vector("text", _arrow_codes(coded), tuple(coded.dictionary.to_pylist()))


def _arrow_codes(array: Any) -> NDArray[Any]:
    if not array.null_count:
        return array.indices.to_numpy().astype(np.intp)
    return array.indices.cast("int64").fill_null(-1).to_numpy()


def _from_narwhals(values: Any, name: str) -> Vector:
    import narwhals as nw

    if hasattr(values, "columns"):
        return to_vector(pd.DataFrame(values.to_numpy(), columns=values.columns), name)
    series = nw.from_native(values, series_only=True)
    dtype = series.dtype
    if isinstance(dtype, nw.Enum) or dtype in (nw.String, nw.Categorical):
        # A polars Categorical declares no order of levels, so it counts as text.
        words = series.cast(nw.String)
        declared = isinstance(dtype, nw.Enum)
        levels = list(dtype.categories) if declared else words.drop_nulls().unique().to_list()
        codes = np.full(len(words), -1)
        if levels:
            numbered = words.replace_strict(levels, list(range(len(levels))), return_dtype=nw.Int64)
            codes = numbered.fill_null(-1).to_numpy()
        return Vector("factor" if declared else "text", codes, tuple(levels))
    if dtype == nw.Boolean or dtype.is_integer():
        filled = (
            series.fill_null(False if dtype == nw.Boolean else 0) if series.null_count() else series
        )
        return _with_missing(filled.to_numpy(), series.is_null().to_numpy())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return replace(_from_numpy(instants.to_numpy(), name), zone=dtype.time_zone)
    return _from_numpy(series.to_numpy(), name)
