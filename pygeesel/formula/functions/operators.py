"""R's arithmetic, comparison and logical operators, with its rules for missing values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, nearest
from pygeesel.formula.collation import collation_key
from pygeesel.formula.functions.calendar import beside
from pygeesel.formula.functions.registry import Call, common_shape, r_function
from pygeesel.formula.spelling import spell_list
from pygeesel.formula.vector import Vector, as_text, dates, logical, match_levels, read_number

_Binary = Callable[[Any, Any], Any]


def aligned(shape: tuple[int, ...], values: NDArray[Any]) -> NDArray[Any]:
    """Let a vector run down the columns of a matrix, as R does."""
    return values[:, None] if values.ndim < len(shape) else values


def _arithmetic(symbol: str, operation: _Binary) -> None:
    @r_function(symbol)
    def run(call: Call, e1: Vector, e2: Vector | None = None) -> Vector:
        if e2 is None:
            kind: Any = "integer" if e1.kind in ("integer", "logical") else "double"
            return Vector(kind, operation(0.0, e1.numbers()), names=e1.names)
        shape = common_shape(e1, e2)
        result = operation(aligned(shape, e1.numbers()), aligned(shape, e2.numbers()))
        kinds = {e1.kind, e2.kind}
        if "date" in kinds and symbol not in ("+", "-"):
            raise DataError("Dates can only be added to or subtracted. Use as.numeric() for days.")
        if "date" in kinds and len(kinds) == 2:
            return dates(result)
        whole = kinds <= {"integer", "logical"} and symbol not in ("/", "^")
        if whole:
            result[np.isinf(result)] = np.nan
        return Vector("integer" if whole else "double", result, names=e1.names or e2.names)


def _power(base: Floats, exponent: Floats) -> Floats:
    if exponent.size == 1 and exponent.item() == 2:
        return base * base
    return np.power(base + 0.0, exponent)  # Adding zero clears the sign of -0.


def _quotient(a: Floats, b: Floats) -> Floats:
    return np.where(np.isinf(a), a / b, np.floor_divide(a, b))


for _symbol, _operation in {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": _power,
    "%%": np.mod,
    "%/%": _quotient,
}.items():
    _arithmetic(_symbol, _operation)  # type: ignore[arg-type]


def _comparable(call: Call, a: Vector, b: Vector, by_order: bool) -> tuple[Floats, Floats]:
    """Map both sides to numbers that compare as R compares the sides."""
    a, b = beside(a, b), beside(b, a)
    if not (a.is_coded or b.is_coded):
        return a.numbers(), b.numbers()
    first, second = as_text(a), as_text(b)
    pool: list[str] | tuple[str, ...] = list({*first.levels, *second.levels})
    factors = [side for side in (a, b) if side.kind == "factor"]
    if by_order and factors:
        pool = factors[0].levels
        if not all(side.ordered and side.levels == pool for side in factors):
            raise DataError(
                "Only ordered factors with the same levels can be compared by size. "
                "Use ordered(), or as.numeric(as.character(x)) if the levels are numbers."
            )
        if strangers := sorted({*first.levels, *second.levels} - set(pool)):
            raise DataError(f"{spell_list(strangers)} is not among the levels {spell_list(pool)}.")
    elif by_order:
        if not (a.is_coded and b.is_coded):
            call.cautions.append(
                f"{call.text} compares text with a number in alphabetical order, as R does, "
                'so that "10" < 9. Convert the text with as.numeric().'
            )
        pool = sorted(pool, key=collation_key)
    elif not call.predicting:
        for column, wanted in ((first, second), (second, first)):
            if len(wanted) == 1 < len(column) and (word := wanted.strings()[0]) is not None:
                _note_if_absent(call, word, column.levels)
    rank = {level: i for i, level in enumerate(pool)}
    left, right = (s.through([rank[level] for level in s.levels], np.nan) for s in (first, second))
    return left.reshape(a.data.shape, order="F"), right.reshape(b.data.shape, order="F")


def _note_if_absent(call: Call, word: str, levels: tuple[str, ...]) -> None:
    if word not in levels and (close := nearest(word, levels[:1000])) is not None:
        call.cautions.append(f"In {call.text}, no value is {word!r}. Did you mean {close!r}?")
    elif (
        word not in levels
        and read_number(word) is not None
        and not any(map(read_number, levels[:1000]))
    ):
        call.cautions.append(
            f"{call.text} compares the labels {spell_list(levels, 3)} with a number, which equals "
            "none of them. Compare with a label, in quotes."
        )


def _is_exact(vector: Vector) -> bool:
    return vector.data.dtype.kind in "iu" and not vector.is_coded


def _comparison(symbol: str, operation: _Binary) -> None:
    @r_function(symbol)
    def run(call: Call, e1: Vector, e2: Vector) -> Vector:
        shape = common_shape(e1, e2)
        a, b = (aligned(shape, s) for s in _comparable(call, e1, e2, symbol not in ("==", "!=")))
        truth = operation(e1.data, e2.data) if _is_exact(e1) and _is_exact(e2) else operation(a, b)
        return replace(logical(truth, np.isnan(a) | np.isnan(b)), names=e1.names or e2.names)


for _symbol, _operation in {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}.items():
    _comparison(_symbol, _operation)


@r_function("!")
def negate(call: Call, x: Vector) -> Vector:
    return logical(x.numbers() == 0, x.missing())


@r_function("&")
def both(call: Call, e1: Vector, e2: Vector) -> Vector:
    shape = common_shape(e1, e2)
    a, b = aligned(shape, e1.numbers()), aligned(shape, e2.numbers())
    false = (a == 0) | (b == 0)
    return logical(~false, ~false & (np.isnan(a) | np.isnan(b)))


@r_function("|")
def either(call: Call, e1: Vector, e2: Vector) -> Vector:
    return negate(call, both(call, negate(call, e1), negate(call, e2)))


@r_function("xor")
def exactly_one(call: Call, x: Vector, y: Vector) -> Vector:
    return both(call, either(call, x, y), negate(call, both(call, x, y)))


def _scalar_logic(symbol: str, operation: Callable[[Call, Vector, Vector], Vector]) -> None:
    @r_function(symbol)
    def run(call: Call, x: Vector, y: Vector) -> Vector:
        if x.data.size != 1 or y.data.size != 1:
            raise DataError(f"{symbol!r} takes single values. Write {symbol[0]!r} for columns.")
        return operation(call, x, y)


_scalar_logic("&&", both)
_scalar_logic("||", either)


def positions_in(call: Call, x: Vector, table: Vector) -> Indices:
    """Return where each element of ``x`` first occurs in ``table``, or -1. NA matches NA."""
    table = beside(table, x)
    if x.is_coded or table.is_coded:
        return match_levels(as_text(x), table.strings())
    if not len(table):
        return np.full(x.data.size, -1)
    if _is_exact(x) and _is_exact(table) and table.absent is None:
        # NumPy would compare signed with unsigned integers as doubles.
        position = {value: i for i, value in reversed(list(enumerate(table.data.tolist())))}
        distinct, codes = np.unique(x.data, return_inverse=True)
        found = np.array([position.get(value, -1) for value in distinct.tolist()], np.intp)[codes]
        return np.where(x.missing(), -1, found)
    values, choices = x.flat().numbers(), table.flat().numbers()
    distinct, first = np.unique(choices, return_index=True)
    found = np.searchsorted(distinct, values).clip(max=len(distinct) - 1)
    same = (distinct[found] == values) | (np.isnan(distinct[found]) & np.isnan(values))
    return np.where(same, first[found], -1)


@r_function("%in%", "is.element")
def is_in(call: Call, x: Vector, table: Vector) -> Vector:
    return logical(positions_in(call, x, table) >= 0)


@r_function("match")
def match(call: Call, x: Vector, table: Vector) -> Vector:
    found = positions_in(call, x, call.remember(lambda: table))
    return Vector("integer", np.where(found < 0, np.nan, found + 1))
