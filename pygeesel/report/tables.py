"""Vectors, matrices and tables as R prints them. Each layout is a list of lines."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel.report.numbers import (
    MACHINE_EPSILON,
    format_numbers,
    format_pvalues,
    round_decimals,
    zapsmall,
)
from pygeesel.report.text import LINE_WIDTH, display_width, pad, printable

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."), (1.0, " "))
_ANOVA_STATISTIC = "F|. value|Cp|Chisq"
_LEGEND = "Signif. codes:  0 " + " ".join(f"\u2018{mark}\u2019 {top:g}" for top, mark in _STARS)


def is_text(column: pd.Series[Any]) -> bool:
    """Whether a column is laid out as strings rather than as numbers or logicals."""
    return column.dtype.kind not in "biuf"


def is_p_value(name: object) -> bool:
    """Whether a column heading is one that R gives to p-values."""
    return str(name).startswith(("Pr(", "P(", "p-v"))


def format_column(column: pd.Series[Any], digits: int = 7, na: str | None = None) -> list[str]:
    """The cells of one column, in R's words for logicals and for missing values."""
    missing = column.isna().to_numpy()
    present = column[~missing]
    if column.dtype.kind == "b":
        shown = ["TRUE" if value else "FALSE" for value in present]
    elif is_text(column):
        shown = [printable(value) for value in present]
    else:
        shown = format_numbers(np.array(present.tolist()), digits)
    if na is None:
        na = "<NA>" if is_text(column) else "NA"
    cells = iter(shown)
    return [na if absent else next(cells) for absent in missing]


def columns_of(frame: pd.DataFrame) -> list[pd.Series[Any]]:
    """The columns by position, since headings may repeat."""
    return [column for _, column in frame.items()]


def named_vector(
    names: Iterable[object], values: Iterable[Any], digits: int = 7, gap: int = 1
) -> list[str]:
    """R's ``print()`` of a named vector. Strings are shown as given, without quotes.

    >>> named_vector(["(Intercept)", "x"], [1.5, -0.25])
    ['(Intercept)           x ', '       1.50       -0.25 ']
    """
    labels = [printable(name) for name in names]
    if not labels:
        return ["numeric(0)"]
    cells = format_column(pd.Series(list(values)), digits)
    width = max(map(display_width, labels + cells))
    per_line = max(1, LINE_WIDTH // (width + gap))
    return [
        "".join(pad(cell, width) + " " * gap for cell in row[start : start + per_line])
        for start in range(0, len(labels), per_line)
        for row in (labels, cells)
    ]


def _panels(widths: Sequence[int], margin: int) -> Iterator[range]:
    """Runs of columns that fit on a line beside the row labels."""
    start, used = 0, margin
    for position, width in enumerate(widths):
        if position > start and used + width >= LINE_WIDTH:
            yield range(start, position)
            start, used = position, margin
        used += width
    yield range(start, len(widths))


def grid(
    row_labels: Sequence[str],
    headings: Sequence[str],
    columns: Sequence[Sequence[str]],
    *,
    gap: int = 1,
    right: Sequence[bool] | None = None,
) -> list[str]:
    """Align cells under their headings, and wrap the columns that do not fit."""
    margin = max(map(display_width, row_labels), default=0)
    stubs = [pad(label, margin, right=False) for label in ("", *row_labels)]
    aligned, widths = [], []
    for position, (heading, cells) in enumerate(zip(headings, columns, strict=True)):
        width = max(map(display_width, (heading, *cells)))
        to_right = right is None or right[position]
        aligned.append([" " * gap + pad(cell, width, right=to_right) for cell in (heading, *cells)])
        widths.append(width + gap)
    return [
        stub + "".join(aligned[position][row] for position in panel)
        for panel in _panels(widths, margin)
        for row, stub in enumerate(stubs)
    ]


def _labels(axis: Iterable[object]) -> list[str]:
    return [printable(label) for label in axis]


def matrix(
    frame: pd.DataFrame | NDArray[Any],
    digits: int = 7,
    gap: int = 1,
    right: bool = False,
    *,
    na: str | None = None,
) -> list[str]:
    """R's ``print()`` of a matrix, without quotes. ``right`` aligns strings as numbers are.

    A bare array is labelled ``[1,]`` and ``[,1]``, like a matrix without dimnames.

    >>> matrix(np.array([[1.0, 0.25], [0.25, 1.0]]))
    ['     [,1] [,2]', '[1,] 1.00 0.25', '[2,] 0.25 1.00']
    """
    if not isinstance(frame, pd.DataFrame):
        rows, width = frame.shape
        margin = len(f"[{rows + 1},]")  # R leaves room for the row after the last
        frame = pd.DataFrame(
            frame,
            index=[f"[{row + 1},]".rjust(margin) for row in range(rows)],
            columns=[f"[,{column + 1}]" for column in range(width)],
        )
    columns = columns_of(frame)
    return grid(
        _labels(frame.index),
        _labels(frame.columns),
        [format_column(column, digits, na) for column in columns],
        gap=gap,
        right=[right or not is_text(column) for column in columns],
    )


def data_frame(frame: pd.DataFrame, digits: int = 7, row_names: bool = True) -> list[str]:
    """R's ``print()`` of a data frame, with the index as row names.

    >>> data_frame(pd.DataFrame({"x": [1.5, 10.0], "g": ["a", "b"]}, index=[1, 2]))
    ['     x g', '1  1.5 a', '2 10.0 b']
    """
    return grid(
        _labels(frame.index) if row_names else [""] * len(frame),
        _labels(frame.columns),
        [format_column(column, digits) for column in columns_of(frame)],
    )


def _format_together(block: NDArray[np.float64], digits: int) -> NDArray[np.object_]:
    return np.array(format_numbers(block, digits), dtype=object).reshape(block.shape)


def _estimate_decimals(block: NDArray[np.float64], digits: int) -> int:
    """The decimals that give the smallest estimate or standard error its ``digits``."""
    sizes = np.abs(block[np.isfinite(block) & (block != 0)])
    leading = 1 + math.floor(math.log10(sizes.min())) if sizes.size else 1
    return max(1, digits - leading)


def _statistic_digits(digits: int) -> int:
    return max(1, min(5, digits - 1))


def _value_cells(
    values: NDArray[np.float64], digits: int, estimates: list[int], statistics: list[int], na: str
) -> NDArray[np.object_]:
    """Every column but the p-values. Estimates share one format, as do test statistics."""
    cells = np.empty(values.shape, dtype=object)
    for position in range(values.shape[1]):
        cells[:, position] = format_numbers(values[:, position], digits)
    for group, decimals in (
        (estimates, _estimate_decimals(values[:, estimates], digits)),
        (statistics, _statistic_digits(digits)),
    ):
        cells[:, group] = _format_together(round_decimals(values[:, group], decimals), digits)
    missing = np.isnan(values)
    # An estimate that rounding turned into zero is shown after all, in the notation it needs.
    reads_zero = np.array([not cell.strip(" 0.") for cell in cells.ravel()], dtype=bool)
    lost = reads_zero.reshape(values.shape) & (values != 0)
    lost[:, statistics] = False
    cells[lost] = format_numbers(values[lost], max(1, digits - 1))
    cells[missing] = na
    return cells


def _stars(p: NDArray[np.float64]) -> list[str]:
    marks = [next((mark for top, mark in _STARS if value <= top), "") for value in p]
    width = max(map(len, marks))
    return [mark.ljust(width) for mark in marks]


def coefficient_table(
    frame: pd.DataFrame,
    digits: int = 4,
    *,
    legend: bool = True,
    na: str = "NA",
    has_p: bool | None = None,
    estimates: Sequence[int] | None = None,
    statistics: Sequence[int] | None = None,
    zap: Sequence[int] = (),
    eps: float = MACHINE_EPSILON,
) -> list[str]:
    """R's ``printCoefmat()``: estimates, standard errors, a statistic and starred p-values.

    ``estimates``, ``statistics`` and ``zap`` are R's ``cs.ind``, ``tst.ind`` and ``zap.ind``,
    counted from zero. By default the last column holds p-values if its heading says so, the one
    before it is the statistic, and the rest are estimates, but for a third column headed ``df``.
    """
    if estimates is None and list(frame.columns[2:3]) == ["df"]:
        frame, estimates = frame.round({"df": 1}), [0, 1]
    values = frame.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    headings = _labels(frame.columns)
    if has_p is None:
        has_p = len(headings) >= 4 and is_p_value(headings[-1])
    n_values = len(headings) - has_p
    if statistics is None:
        statistics = [n_values - 1]
    if estimates is None:
        estimates = range(n_values - len(statistics))
    for position in zap:
        values[:, position] = zapsmall(values[:, position], digits)
    cells = _value_cells(values[:, :n_values], digits, list(estimates), list(statistics), na)
    columns = [list(column) for column in cells.T]
    footer = []
    if has_p:
        p = values[:, -1]
        shown = format_pvalues(p, _statistic_digits(digits), eps)
        columns.append([na if math.isnan(v) else cell for v, cell in zip(p, shown, strict=True)])
        if (p < 0.1).any():
            columns.append(_stars(p))
            headings.append("")
            footer = ["---", _LEGEND] if legend else []
    return grid(_labels(frame.index), headings, columns) + footer


def heading_lines(heading: str | Iterable[str]) -> list[str]:
    """The lines of an anova heading, whose parts may hold line breaks of their own."""
    parts = [heading] if isinstance(heading, str) else heading
    return [line for part in parts for line in part.split("\n")]


def anova_table(
    frame: pd.DataFrame, heading: str | Iterable[str] = (), digits: int = 5
) -> list[str]:
    """R's ``print()`` of an anova table, which tells its columns apart by their headings."""

    def matching(pattern: str) -> list[int]:
        return [i for i, name in enumerate(frame.columns) if re.fullmatch(pattern, str(name))]

    return heading_lines(heading) + coefficient_table(
        frame,
        digits,
        na="",
        has_p=is_p_value(frame.columns[-1]),
        estimates=(),
        statistics=matching(_ANOVA_STATISTIC),
        zap=matching(rf"(?!({_ANOVA_STATISTIC}|.*Df|Pr?\(.*)$).*"),
    )
