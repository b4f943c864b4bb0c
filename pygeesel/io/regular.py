"""The quick way through a regular text file: pandas parses it, and its work is checked.

pandas pads a short row, rounds a long id and drops leading zeros, all in silence. Whatever
cannot be shown to be free of that is left to the row-by-row reader.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel._ext.delimiters import census, has_uneven_decimals, mark_decimals, measure_digits
from pygeesel.io.cells import MISSING, Cells
from pygeesel.io.dialect import Dialect, text_lines
from pygeesel.io.layout import Layout, Record
from pygeesel.io.number_text import LARGEST_EXACT, is_number
from pygeesel.io.options import ReadOptions
from pygeesel.io.quiet import quietly
from pygeesel.io.source import Source
from pygeesel.runtime import run_chunks

_SMALL_FILE = 2**22
# Before 3.1, pandas by default keeps 17 digits of a number, leading zeros among them.
_ROUNDS_INEXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)


class _Survey(NamedTuple):
    separators: int
    padded_columns: set[int]  # As numbers, these would merge 7 and 007, or 1.1 and 1.10.
    leading_spaces: bool
    tiny_numbers: bool


def read_regular(
    source: Source,
    dialect: Dialect,
    layout: Layout,
    body: Sequence[Record],
    marks: frozenset[str],
    options: ReadOptions,
) -> list[Any] | None:
    """Each column as a typed array or as ``Cells``; None if the file is not regular."""
    width, sep, above = len(layout.names), dialect.sep, body[0].line - 1
    if sep not in "\t,;:|" or dialect.escape:
        return None
    if any(len(record.cells) != width for record in body):
        return None
    mark = "," if marks == {","} and sep != "," else "."
    if (survey := _survey(source, _byte_offset(source, above), ord(sep), ord(mark), width)) is None:
        return None
    as_text = survey.padded_columns | {
        position
        for position, name in enumerate(layout.names)
        if name in options.text or _could_be_misread(body, position, mark, marks)
    }
    settings = {"sep": sep, "decimal": mark, "skiprows": above, "names": list(range(width))}
    settings["skipinitialspace"] = survey.leading_spaces  # it slows pandas by a third
    if _ROUNDS_INEXACTLY and (survey.tiny_numbers or source.size < _SMALL_FILE):
        settings["float_precision"] = "round_trip"
    parsed = _parse(source, dtype=dict.fromkeys(as_text, object) or None, **settings)
    if parsed is None:
        return None
    columns = _trusted_columns(parsed)
    if doubtful := [position for position, column in columns.items() if column is None]:
        if (parsed := _parse(source, dtype=object, usecols=doubtful, **settings)) is None:
            return None
        columns |= {position: Cells.of(parsed.pop(position)) for position in doubtful}
    found = list(columns.values())
    return found if _is_complete(found, sep, survey.separators) else None


def _byte_offset(source: Source, lines_above: int) -> int:
    with text_lines(source) as lines:
        above = sum(len(text.encode()) for text in islice(lines, lines_above))
    return above + 3 * source.read(3).startswith("\ufeff".encode())


def _could_be_misread(
    body: Sequence[Record], position: int, mark: str, marks: frozenset[str]
) -> bool:
    """Whether a column has numbers whose marks pandas, which knows only ``mark``, may mistake."""
    cells = {record.cells[position].strip() for record in body}.difference(MISSING)
    joined = "".join(cells)
    if marks <= {mark} and ("," if mark == "." else ".") not in joined:
        return False
    return ("." in joined or "," in joined) and any(map(is_number, cells))


def _survey(source: Source, start: int, sep: int, mark: int, width: int) -> _Survey | None:
    def count(block: bytes) -> tuple[int, ...]:
        tiny = _ROUNDS_INEXACTLY and (b"0.00000" in block or b"0,00000" in block)
        block = b"\n%b\n\n" % block
        return *census(block, sep), tiny, *has_uneven_decimals(block, sep, mark)

    totals = np.sum(source.scan(count, start), axis=0).tolist()
    separators, lone_returns, padded, spaced, tiny, *endings = totals
    columns = _padded_columns(source, start, sep, width) if padded else set()
    if lone_returns or columns is None:
        return None
    if all(endings):
        columns |= _uneven_columns(source, start, sep, mark, width)
    return _Survey(separators, columns, bool(spaced), bool(tiny))


def _uneven_columns(source: Source, start: int, sep: int, mark: int, width: int) -> set[int]:
    def endings(block: bytes) -> NDArray[np.uint8]:
        mark_decimals(block + b"\n\n", sep, mark, found := np.zeros(width, np.uint8))
        return found

    return set(np.flatnonzero(np.bitwise_or.reduce(source.scan(endings, start)) == 3).tolist())


def _padded_columns(source: Source, start: int, sep: int, width: int) -> set[int] | None:
    """Equal numbers written differently differ in length, and the longer has a leading zero."""

    def measure(block: bytes) -> NDArray[np.int64] | None:
        lengths = np.array([[2**62] * width, [0] * width], np.int64)
        return lengths if measure_digits(block + b"\n", sep, *lengths) else None

    blocks = source.scan(measure, start)
    if any(lengths is None for lengths in blocks):
        return None
    shortest, longest_padded = np.array(blocks).swapaxes(0, 1)
    return set(np.flatnonzero(longest_padded.max(axis=0) > shortest.min(axis=0)).tolist())


def _parse(source: Source, **settings: Any) -> dict[int, pd.Series[Any]] | None:
    # Given a path rather than an open file, pandas may use several cores.
    on_disk = source.path.absolute() if source.path and source.content is None else None
    with source.open() as stream, quietly():  # Mixed types are read again as text.
        try:
            frame = pd.read_csv(
                on_disk or stream,
                compression=None,
                header=None,
                index_col=False,
                keep_default_na=False,
                na_values=list(MISSING),
                **settings,
            )
        except (ValueError, OverflowError):
            return None
    return dict(zip(frame.columns.tolist(), (column for _, column in frame.items()), strict=True))


def _trusted_columns(parsed: dict[int, pd.Series[Any]]) -> dict[int, Any]:
    columns: dict[int, Any] = dict.fromkeys(parsed)

    def check(position: int) -> None:
        columns[position] = _trusted(parsed.pop(position))

    run_chunks(check, len(columns))
    return columns


def _trusted(column: pd.Series[Any]) -> Any | None:
    """The column, unless pandas may have rounded it or made two types of it."""
    if column.dtype.kind in "if":
        values = column.to_numpy()
        largest = max(float(np.fmax.reduce(values)), -float(np.fmin.reduce(values)))
        if np.isnan(largest):
            return Cells([], np.full(len(values), -1, np.int32))
        return values if largest < LARGEST_EXACT else None
    if column.dtype.kind == "b":
        return column.to_numpy()
    held = pd.api.types.infer_dtype(column)
    if held == "boolean":
        return column.astype("boolean").array
    return Cells.of(column) if held == "string" else None


def _is_complete(columns: list[Any], sep: str, separators: int) -> bool:
    """Whether each row had all its fields, lay on one line, and held something."""
    for cells in (column for column in columns if isinstance(column, Cells)):
        if "\n" in cells.joined:
            return False
        if sep in cells.joined:
            separators -= int(cells.counts() @ [cell.count(sep) for cell in cells.distinct])
    blanks = map(_is_blank, sorted(columns, key=lambda column: isinstance(column, Cells)))
    empty = next(blanks)
    while empty.any() and (blank := next(blanks, None)) is not None:
        empty &= blank
    # pandas refuses a row with too many fields, so the right total means that none had too few.
    return not empty.any() and separators == len(empty) * (len(columns) - 1)


def _is_blank(column: Any) -> NDArray[np.bool_]:
    if isinstance(column, Cells):
        return column.without(frozenset(filter(str.isspace, column.distinct))).codes < 0
    return np.array(pd.isna(column))
