"""Write vectors in R's own file format, which keeps every bit, level and missing value.

The layout is version 2 of "Serialization Formats" in the R Internals manual. Only vectors and lists
are written, so the file can hold no code.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygeesel.errors import DataError
from pygeesel.formula.vector import EPOCH, Vector, text

_SYMBOL, _PAIRS, _CHARACTERS, _NULL = 1, 2, 9, 254
_LOGICAL, _INTEGER, _DOUBLE, _STRINGS, _LIST = 10, 13, 14, 16, 19
_HAS_CLASS, _HAS_ATTRIBUTES, _HAS_TAG, _UTF8, _ASCII = 1 << 8, 1 << 9, 1 << 10, 1 << 15, 1 << 18
_NA_INTEGER, _NA_DOUBLE = -(2**31), 0x7FF00000000007A2


@dataclass(frozen=True)
class Frame:
    """A data frame."""

    columns: Mapping[str, Vector]
    n_rows: int


Value = Vector | Frame | Mapping[str, Any]


def serialise(value: Value) -> bytes:
    """Return the file that ``readRDS`` reads. A date with a zone becomes a ``POSIXct``."""
    return b"X\n" + _words(2, 0x040000, 0x020300) + _item(value)


def utf8(string: str) -> bytes:
    """Encode text, unless R cannot hold it."""
    try:
        if "\0" not in string:
            return string.encode()
    except UnicodeEncodeError:
        pass
    raise DataError(f"R cannot hold the text {string[:40]!r}. Remove its invalid character.")


def _words(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}i", *numbers)


def _characters(string: str) -> bytes:
    encoded = utf8(string)
    return _words(_CHARACTERS | (_ASCII if string.isascii() else _UTF8), len(encoded)) + encoded


def _integers(*numbers: int) -> Vector:
    return Vector("integer", np.array(numbers))


def _vector(type: int, length: int, body: bytes, attributes: Mapping[str, bytes]) -> bytes:
    flags = type | _HAS_ATTRIBUTES * bool(attributes) | _HAS_CLASS * ("class" in attributes)
    parts = [_words(flags, length), body]
    for name, value in attributes.items():
        parts += [_words(_PAIRS | _HAS_TAG, _SYMBOL), _characters(name), value]
    return b"".join([*parts, _words(_NULL) if attributes else b""])


def _strings(*strings: str) -> bytes:
    return _item(text(strings))


def _item(value: Value) -> bytes:
    if isinstance(value, Vector):
        return _words(_NULL) if value.kind == "null" else _atomic(value)
    items = value.columns if isinstance(value, Frame) else value
    attributes = {"names": _strings(*items)}
    if isinstance(value, Frame):
        attributes["class"] = _strings("data.frame")
        attributes["row.names"] = _vector(_INTEGER, 2, _words(_NA_INTEGER, -value.n_rows), {})
    return _vector(_LIST, len(items), b"".join(map(_item, items.values())), attributes)


def _atomic(vector: Vector) -> bytes:
    attributes = {}
    if vector.data.ndim == 2:
        attributes["dim"] = _item(_integers(*vector.data.shape))
        if vector.names:
            attributes["dimnames"] = _vector(_LIST, 2, _words(_NULL) + _strings(*vector.names), {})
        vector = vector.flat()
    missing, length = vector.missing(), len(vector)
    if vector.kind == "text":
        pool = [*map(_characters, vector.levels), _words(_CHARACTERS, -1)]
        return _vector(_STRINGS, length, b"".join(pool[i] for i in vector.data.tolist()), {})
    if vector.kind == "factor":
        attributes["levels"] = _strings(*vector.levels)
        attributes["class"] = _strings(*["ordered"] * vector.ordered, "factor")
        values = vector.data + 1.0
    elif vector.zone is not None:
        attributes |= {"class": _strings("POSIXct", "POSIXt"), "tzone": _strings(str(vector.zone))}
        values = (vector.data - EPOCH) / np.timedelta64(1, "s")
    else:
        attributes |= {"class": _strings("Date")} if vector.kind == "date" else {}
        values = vector.numbers()
    if vector.kind in ("double", "date") or np.abs(values[~missing]).max(initial=0) >= 2**31:
        bits = np.where(missing, np.uint64(_NA_DOUBLE), np.ascontiguousarray(values).view("u8"))
        return _vector(_DOUBLE, length, bits.astype(">u8").tobytes(), attributes)
    body = np.where(missing, _NA_INTEGER, values).astype(">i4").tobytes()
    return _vector(_LOGICAL if vector.kind == "logical" else _INTEGER, length, body, attributes)
