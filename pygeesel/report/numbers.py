"""Numbers as R writes them. NaN stands for R's ``NA`` throughout."""

import math
import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

MACHINE_EPSILON = sys.float_info.epsilon
_EXACT_DIGITS = sys.float_info.dig


class _Shape(NamedTuple):
    """What one number needs in order to be shown to a given precision."""

    exponent: int
    significant: int
    before_point: int  # with the sign


def _shape(value: float, digits: int) -> _Shape:
    size = abs(value)
    mantissa, _, power = f"{size:.{digits - 1}e}".partition("e")
    exponent = int(power)
    significant = max(1, len(mantissa.replace(".", "").rstrip("0")))
    # 9996 to three digits is 1e+04, yet in fixed notation it keeps its four places.
    whole = len(f"{size:.0f}") if exponent >= digits else max(1, exponent + 1)
    return _Shape(exponent, significant, whole + (value < 0))


def _pattern(finite: list[float], digits: int, nsmall: int) -> str:
    """The format shared by all values: fixed, unless scientific notation is narrower."""
    if not finite:
        return ""
    shapes = [_shape(value, digits) for value in finite]
    decimals = max(0, *(shape.significant - shape.exponent - 1 for shape in shapes))
    fixed_width = max(shape.before_point for shape in shapes) + (decimals and decimals + 1)
    significant = max(shape.significant for shape in shapes)
    exponent_width = 5 if any(abs(shape.exponent) >= 100 for shape in shapes) else 4
    scientific_width = (min(finite) < 0) + significant + (significant > 1) + exponent_width
    if fixed_width <= scientific_width:
        return f"{fixed_width}.{max(decimals, nsmall)}f"
    return f"{scientific_width}.{significant - 1}e"


def _not_finite(value: float) -> str:
    return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"


def _right_aligned(cells: Iterable[str]) -> list[str]:
    listed = list(cells)
    width = max(map(len, listed), default=0)
    return [cell.rjust(width) for cell in listed]


def _floats(values: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(values, dtype=np.float64)


def format_numbers(values: ArrayLike, digits: int = 7, nsmall: int = 0) -> list[str]:
    """R's ``format()`` of a vector: one notation, one count of decimals, one width.

    Every value shows at least ``digits`` significant digits, less any trailing zeros that all
    share. Values of an integer type are written in full, as R's integers are.

    >>> format_numbers([1.5, 100.25, float("nan")])
    ['  1.50', '100.25', '    NA']
    """
    array = np.ravel(values)
    if array.dtype.kind in "iu":
        return _right_aligned(map(str, array.tolist()))
    numbers: list[float] = (_floats(array) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    pattern = _pattern([value for value in numbers if math.isfinite(value)], digits, nsmall)
    return _right_aligned(
        format(value, pattern) if math.isfinite(value) else _not_finite(value) for value in numbers
    )


def format_number(value: float, digits: int = 7, nsmall: int = 0) -> str:
    """R's ``format()`` of one number, which is also how ``cat()`` writes it.

    >>> format_number(100000.0), format_number(100000), format_number(2 / 3, 4)
    ('1e+05', '100000', '0.6667')
    """
    return format_numbers([value], digits, nsmall)[0]


def format_pvalues(p: ArrayLike, digits: int = 5, eps: float = MACHINE_EPSILON) -> list[str]:
    """R's ``format.pval()``: ordinary, small and vanishing values each get their own notation.

    >>> format_pvalues([0.1, 0.0001, 1e-27])
    ['1e-01', '1e-04', '<2e-16']
    """
    values = _floats(p).ravel()
    cells = np.full(values.size, "NA", dtype=object)
    shown = values >= eps
    with np.errstate(divide="ignore", invalid="ignore"):
        ordinary = np.log10(values) >= (-4 if digits > 1 else -3)
    for group in (shown & ordinary, shown & ~ordinary):
        cells[group] = format_numbers(values[group], digits)
    cells[values < eps] = _bound(eps, digits, max(map(len, cells[shown]), default=None))
    return list(cells)


def _bound(eps: float, digits: int, room: int | None) -> str:
    """The ``< eps`` cell, shortened so that it scarcely widens a column ``room`` wide."""
    digits = max(1, digits - 2)
    if room is not None and room < digits + 6:
        digits = max(1, room - 7)
    tight = digits == 1 and (room is None or room <= 6)
    return ("<" if tight else "< ") + format_number(eps, digits)


def round_decimals(values: ArrayLike, decimals: int = 0) -> NDArray[np.float64]:
    """R's ``round()``: the nearer of the two neighbouring decimals, or the even one on a tie.

    >>> round_decimals([0.15, 0.25, 0.35, 0.45], 1).tolist()
    [0.1, 0.2, 0.3, 0.4]
    """
    array = _floats(values)
    rounded = [_round_one(value, decimals) for value in array.ravel().tolist()]
    return _floats(rounded).reshape(array.shape)


def _power_of_ten(exponent: int) -> float:
    """A product of repeated squares. Beyond 1e22 it is inexact just as R's power is."""
    squares = [10.0]
    while len(squares) < exponent.bit_length():
        squares.append(squares[-1] * squares[-1])
    return math.prod(square for bit, square in enumerate(squares) if exponent >> bit & 1)


def _round_one(value: float, decimals: int) -> float:
    if value == 0 or not math.isfinite(value):
        return value
    size = abs(value)
    if decimals + math.log10(size) > _EXACT_DIGITS:
        return value
    if not 0 < decimals <= sys.float_info.max_10_exp:
        return round(value, decimals)
    scale = _power_of_ten(decimals)
    steps = math.floor(size * scale)
    below, above = steps / scale, math.ceil(size * scale) / scale
    _, _, nearer = min((size - below, steps % 2, below), (above - size, 1 - steps % 2, above))
    return math.copysign(nearer, value)


def signif(values: ArrayLike, digits: int = 6) -> NDArray[np.float64]:
    """R's ``signif()``: round to ``digits`` significant digits, keeping the shape.

    >>> signif([123456.0, 0.00123456], 3).tolist()
    [123000.0, 0.00123]
    """
    array = _floats(values)
    rounded = [_signif_one(value, max(1, digits)) for value in array.ravel().tolist()]
    return _floats(rounded).reshape(array.shape)


def _signif_one(value: float, digits: int) -> float:
    if value == 0 or not math.isfinite(value):
        return value
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    if 0 < decimals <= 22:  # the power of ten is exact, and R settles near ties by this product
        return float(round(value * 10.0**decimals) / 10.0**decimals)
    return float(f"{value:.{digits - 1}e}")


def zapsmall(values: ArrayLike, digits: int = 7) -> NDArray[np.float64]:
    """R's ``zapsmall()``: round so that values tiny beside the largest become zero.

    >>> zapsmall([1.0, 1e-20]).tolist()
    [1.0, 0.0]
    """
    array = _floats(values)
    largest = float(np.abs(array[~np.isnan(array)]).max(initial=0.0))
    decimals = max(0.0, digits - math.log10(largest)) if largest > 0 else digits
    return round_decimals(array, math.floor(decimals + 0.5))
