"""Text. Each function works on the distinct strings, not on every row."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from pygeesel.errors import FormulaError
from pygeesel.formula.functions.registry import Call, common_shape, r_function, refuse_named_dots
from pygeesel.formula.vector import Vector, as_text, logical, relabel, text
from pygeesel.runtime import require_memory


def _each(x: Vector, change: Callable[[str], str]) -> Vector:
    coded = as_text(x)
    return relabel(coded, map(change, coded.levels))


@r_function("as.character")
def as_character(call: Call, x: Vector) -> Vector:
    return as_text(x)


@r_function("toupper")
def toupper(call: Call, x: Vector) -> Vector:
    return _each(x, lambda word: "ß".join(part.upper() for part in word.split("ß")))


@r_function("tolower")
def tolower(call: Call, x: Vector) -> Vector:
    return _each(x, str.lower)


@r_function("trimws")
def trimws(call: Call, x: Vector) -> Vector:
    return _each(x, lambda word: word.strip(" \t\r\n"))


@r_function("substr")
def substr(call: Call, x: Vector, start: int, stop: int) -> Vector:
    return _each(x, lambda word: word[max(start, 1) - 1 : max(stop, 0)])


@r_function("substring")
def substring(call: Call, text: Vector, first: int, last: int = 1_000_000) -> Vector:
    return substr(call, text, first, last)


@r_function("nchar")
def nchar(call: Call, x: Vector) -> Vector:
    coded = as_text(x)
    return Vector("integer", coded.through([len(word) for word in coded.levels], np.nan))


@r_function("startsWith")
def starts_with(call: Call, x: Vector, prefix: str) -> Vector:
    coded = as_text(x)
    return logical(coded.through([word.startswith(prefix) for word in coded.levels], np.nan))


@r_function("endsWith")
def ends_with(call: Call, x: Vector, suffix: str) -> Vector:
    coded = as_text(x)
    return logical(coded.through([word.endswith(suffix) for word in coded.levels], np.nan))


@r_function("paste")
def paste(call: Call, *parts: Vector, sep: str = " ") -> Vector:
    refuse_named_dots(call)
    pieces = [as_text(part) if len(part) else text([""]) for part in parts]
    if not any(map(len, parts)):
        raise FormulaError("There is nothing to paste.")
    (length,) = common_shape(*pieces)
    longest = sum(max(map(len, piece.levels), default=2) + len(sep) for piece in pieces)
    require_memory(length * longest, "the pasted text", "Paste fewer or shorter pieces.")
    codes, labels = np.zeros(length, np.intp), [""]
    for i, piece in enumerate(pieces):
        pool = ("NA", *piece.levels)
        codes, pairs = pd.factorize(codes * len(pool) + piece.data + 1)
        glue = sep if i else ""
        labels = [labels[k // len(pool)] + glue + pool[k % len(pool)] for k in pairs.tolist()]
    return relabel(Vector("text", codes, tuple(labels)), labels)


@r_function("paste0")
def paste0(call: Call, *parts: Vector) -> Vector:
    return paste(call, *parts, sep="")
