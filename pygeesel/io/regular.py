"""The quick way through a regular text file: pandas parses it, and its work is checked.

pandas pads a short row, rounds a long id and drops leading zeros, all in silence. Whatever
cannot be shown to be free of that is left to the row-by-row reader.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel.io.cells import MISSING, Cells
from pygeesel.io.dialect import SPACES, Dialect, text_lines
from pygeesel.io.layout import Layout, Record
from pygeesel.io.number_text import GRAMMARS, LARGEST_EXACT
from pygeesel.io.options import ReadOptions
from pygeesel.io.source import Source

_SMALL_FILE = 2**22


@dataclass
class _Survey:
    separators: int = 0
    zero_padded: set[int] = field(default_factory=set)  # columns with a cell such as 007
    tiny_numbers: bool = False


def read_regular(
    source: Source,
    dialect: Dialect,
    layout: Layout,
    body: Sequence[Record],
    marks: frozenset[str],
    options: ReadOptions,
) -> list[Any] | None:
    """Each column as an array of numbers or as ``Cells``; None if the file is not regular."""
    width = len(layout.names)
    if dialect.sep == SPACES or not dialect.sep.isascii() or dialect.escape:
        return None
    if any(len(record.cells) != width for record in body):
        return None
    start = _byte_offset(source, body[0].line)
    if (survey := _survey(source, start, dialect.sep)) is None:
        return None
    mark = "," if marks == {","} and dialect.sep != "," else "."
    as_text = survey.zero_padded | {
        position
        for position, name in enumerate(layout.names)
        if name in options.text or not _plain_numbers(body, position, mark, marks)
    }
    settings = {
        "sep": dialect.sep,
        "decimal": mark,
        "names": range(width),
        "na_values": ["", "NA", "."],
    }
    if _rounds_inexactly() and (survey.tiny_numbers or source.size < _SMALL_FILE):
        settings["float_precision"] = "round_trip"
    types = {position: object for position in as_text if position < width}
    if (columns := _parse(source, start, dtype=types, **settings)) is None:
        return None
    doubtful = [i for i in range(width) if i not in as_text and not _is_exact(columns[i])]
    if doubtful:
        again = _parse(source, start, dtype=object, usecols=doubtful, **settings)
        if again is None:
            return None
        columns |= again
    for position in (*types, *doubtful):
        columns[position] = Cells.of(columns[position])
    found = [columns[position] for position in range(width)]
    return found if _is_complete(found, dialect.sep, survey.separators) else None


def _rounds_inexactly() -> bool:
    """Older versions of pandas keep 17 digits of a number, leading zeros among them."""
    return tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)


def _byte_offset(source: Source, line: int) -> int:
    with text_lines(source) as lines:
        above = sum(len(text.encode()) for text in islice(lines, line - 1))
    return above + 3 * source.read(3).startswith("\ufeff".encode())


def _plain_numbers(body: Sequence[Record], position: int, mark: str, marks: frozenset[str]) -> bool:
    cells = [cell for record in body if (cell := record.cells[position].strip()) not in MISSING]
    joined = "".join(cells)
    if not cells or (len(marks) > 1 and "." in joined) or (mark not in marks and marks):
        return False
    other = "," if mark == "." else "."
    return other not in joined and all(map(GRAMMARS[mark].fullmatch, cells))


def _survey(source: Source, start: int, sep: str) -> _Survey | None:
    survey, look_for_tiny = _Survey(), _rounds_inexactly()
    for block in source.blocks(start):
        data = np.frombuffer(b"\n" + block + b"\n\n", np.uint8)
        if b"\r" in block and ((data[:-1] == ord("\r")) & (data[1:] != ord("\n"))).any():
            return None
        is_sep = data == ord(sep)
        survey.separators += int(np.count_nonzero(is_sep))
        survey.tiny_numbers |= look_for_tiny and (b"0.00000" in block or b"0,00000" in block)
        starts_field = is_sep[:-2] | (data[:-2] <= ord('"'))  # or a line end, space or quote
        padded = starts_field & (data[1:-1] == ord("0")) & (data[2:] - ord("0") < 10)
        if padded.any():
            if (positions := _columns_at(np.flatnonzero(padded) + 1, data, is_sep)) is None:
                return None
            survey.zero_padded |= positions
    return survey


def _columns_at(
    offsets: NDArray[np.intp], data: NDArray[np.uint8], is_sep: NDArray[np.bool_]
) -> set[int] | None:
    """The columns in which these bytes lie, or None if quotes span lines and hide that."""
    separators, ends = np.flatnonzero(is_sep), np.flatnonzero(data == ord("\n"))
    quotes = np.flatnonzero(data == ord('"'))
    if quotes.size:
        if (np.searchsorted(quotes, ends) % 2).any():
            return None
        separators = separators[np.searchsorted(quotes, separators) % 2 == 0]
    line_starts = ends[np.searchsorted(ends, offsets) - 1]
    positions = np.searchsorted(separators, offsets) - np.searchsorted(separators, line_starts)
    return set(np.flatnonzero(np.bincount(positions)).tolist())


def _parse(source: Source, start: int, **settings: Any) -> dict[int, Any] | None:
    with source.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of mixed types, which _is_exact finds
        stream.seek(start)
        try:
            frame = pd.read_csv(
                stream,
                header=None,
                index_col=False,
                keep_default_na=False,
                skipinitialspace=True,
                **settings,
            )
        except (ValueError, OverflowError):
            return None
    return {position: frame[position].to_numpy() for position in frame.columns.tolist()}


def _is_exact(column: NDArray[Any]) -> bool:
    if column.dtype.kind not in "if":
        return False
    return bool(max(np.fmax.reduce(column), -float(np.fmin.reduce(column))) < LARGEST_EXACT)


def _is_complete(columns: list[Any], sep: str, separators: int) -> bool:
    """Whether each row had all its fields, lay on one line, and held something."""
    for cells in (column for column in columns if isinstance(column, Cells)):
        joined = cells.joined
        if "\n" in joined:
            return False
        if sep in joined:
            separators -= int(cells.counts() @ [cell.count(sep) for cell in cells.distinct])
    empty = _is_blank(columns[0])
    for column in columns[1:]:
        if not empty.any():
            break
        empty &= _is_blank(column)
    # pandas refuses a row with too many fields, so the right total means that none had too few.
    return not empty.any() and separators == len(empty) * (len(columns) - 1)


def _is_blank(column: Any) -> NDArray[np.bool_]:
    if isinstance(column, Cells):
        return np.append([cell.isspace() for cell in column.distinct], True)[column.codes] > 0
    return np.isnan(column)  # type: ignore[no-any-return]
