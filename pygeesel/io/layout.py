"""Find the table in rows of cells, from a text file or a sheet, and make a frame of it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel.errors import DataError, unknown, warn
from pygeesel.io.cells import ALSO_MISSING, MISSING, Cells, Reader, quote, tidy
from pygeesel.io.frames import frame_of, is_wide
from pygeesel.io.number_text import GRAMMARS, is_number
from pygeesel.io.options import ReadOptions
from pygeesel.io.plain_columns import PlainColumns

SAMPLE_ROWS = 200
_MOST_PROBLEMS = 5
_NO_VALUE = ALSO_MISSING.union(MISSING)


class Record(NamedTuple):
    """A row that is not empty, with the number of the line on which it starts."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """The column names ("" where there is none), and how many records precede the data."""

    names: list[str]
    start: int
    origin: str  # the file or sheet
    unit: str  # "line" or "row"
    header_line: int
    short_header: bool = False  # the first column is taken for row names

    @cached_property
    def taken_names(self) -> frozenset[str]:
        return frozenset(self.names)

    def place(self, line: int) -> str:
        return f"{'on' if self.unit == 'line' else 'in'} {self.unit} {line} of {self.origin}"


def _filled(record: Record) -> int:
    return sum(map(bool, map(str.strip, record.cells)))


def _vote(cell: str) -> int:
    return 0 if cell.strip() in _NO_VALUE else 1 if is_number(cell) else -1


def _over_numbers(record: Record, body: Sequence[Record]) -> Iterator[str]:
    """A record's values above columns of numbers. The first few usually settle a question."""
    vote = cache(_vote)
    columns = zip_longest(*(below.cells for below in body[:20]), fillvalue="")
    for cell, column in zip(record.cells, columns, strict=False):
        if sum(map(vote, column)) > 0 and cell.strip() not in _NO_VALUE:
            yield cell.strip()


def _looks_like_data(sample: Sequence[Record], index: int) -> bool:
    numbers = map(is_number, _over_numbers(sample[index], sample[index + 1 :] or [sample[index]]))
    return next(numbers, False) and all(numbers)


def _words_over_numbers(sample: Sequence[Record], index: int) -> list[str]:
    """The words that a record has above columns of numbers, if it has nothing else there."""
    words = []
    for cell in _over_numbers(sample[index], sample[index + 1 :]):
        if is_number(cell):
            return []
        words.append(cell)
    return words


def _find_header(sample: Sequence[Record], origin: str, unit: str, options: ReadOptions) -> int:
    """The first record that is about as full as the data: titles and notes above it are not."""
    fill = sorted(map(_filled, sample))[len(sample) * 3 // 4]

    def is_full(record: Record) -> bool:
        over_row_names = not record.cells[0].strip() and bool(record.cells[-1].strip())
        return _filled(record) + over_row_names > fill / 2

    index = next(i for i, record in enumerate(sample) if is_full(record))
    # A fuller row of words just below is the real header, under notes or names of groups.
    for below in range(index + 1, min(index + 10, len(sample) - 1)):
        if _filled(sample[below]) >= fill:
            margin = below == index + 1  # a header over row names is one cell short
            fuller = _filled(sample[below]) > _filled(sample[index]) + margin
            index = below if fuller and _words_over_numbers(sample, below) else index
            break
    line = sample[index].line
    if _looks_like_data(sample, index):
        if index and _filled(sample[index - 1]) > 1:
            return index - 1  # a header with too few names, which is reported as such
        raise DataError(
            f"{origin} seems to have no column names: {unit} {line} holds numbers. Use "
            f"{options.spell('header', False)} to call the columns V1, V2 and so on, or "
            f"{options.spell('skip', line - 1)} if these are the names."
        )
    words = _words_over_numbers(sample, index + 1) if index + 2 < len(sample) else []
    if len(words) > 1 and set(words).isdisjoint(options.na_strings):
        second = sample[index + 1].line
        raise DataError(
            f"{origin} has two rows of headings, {unit}s {line} and {second}. If the column "
            f"names are in {unit} {second}, use {options.spell('skip', second - 1)}. If it "
            f"holds units or notes, delete it; if data, use {options.spell('skip', line - 1)}."
        )
    return index


def find_layout(sample: Sequence[Record], origin: str, unit: str, options: ReadOptions) -> Layout:
    """Tell the header from what is above it, given the first records."""
    if not sample:
        past = f" after {options.spell('skip', options.skip)}" if options.skip else ""
        raise DataError(f"{origin} is empty{past}. Check that it was saved in full.")
    if not options.header:
        names = [f"V{position + 1}" for position in range(len(sample[0].cells))]
        return Layout(names, 0, origin, unit, sample[0].line)
    index = 0 if options.skip is not None else _find_header(sample, origin, unit, options)
    header, body = sample[index], sample[index + 1 :]
    if not body:
        raise DataError(f"{origin} has column names but no rows. Check that it was saved in full.")
    names = [tidy(cell) for cell in header.cells]
    short_header = unit == "line" and _has_row_names(header, body)
    if short_header:
        names.insert(0, "")
    refuse_repeated_names(names, f"{unit} {header.line} of {origin}")
    return Layout(names, index + 1, origin, unit, header.line, short_header)


def _has_row_names(header: Record, body: Sequence[Record]) -> bool:
    """Whether each row has one more cell than the header, as R's ``write.table`` has it."""
    longer = [record.cells for record in body if len(record.cells) == len(header.cells) + 1]
    return (
        2 * len(longer) > len(body)
        and any(cells[-1].strip() for cells in longer)
        and len({cells[0] for cells in longer}) == len(longer)
        # With one row to go by, only R's own first row name tells it from a ragged row.
        and (len(longer) > 1 or longer[0][0] == "1")
    )


def refuse_repeated_names(names: Iterable[str], where: str) -> None:
    """A repeated name would leave a formula with two columns to choose from."""
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise DataError(
                f"The column name {quote(name)} appears {count} times in {where}. "
                "Give each column its own name."
            )


def gather(
    records: Iterator[Record], layout: Layout, options: ReadOptions
) -> tuple[NDArray[np.object_], list[int]]:
    """The data as a matrix of cells, and the line of each row. Refuses a ragged row."""
    width = len(layout.names)
    least = max(i for i, name in enumerate(layout.names, start=1) if name or i == 1)
    blocks, lines = [], []
    while batch := list(islice(records, 1000)):
        for line, cells in batch:
            if len(cells) != width:
                if len(cells) < least or "".join(cells[width:]).strip():
                    raise _ragged(line, len(cells), layout, options)
                cells[:] = (cells + [""] * width)[:width]
            lines.append(line)
        blocks.append(np.array([record.cells for record in batch], dtype=object))
    return np.concatenate(blocks), lines


def _ragged(line: int, count: int, layout: Layout, options: ReadOptions) -> DataError:
    width = len(layout.names)
    cause = (
        "The file may be cut short there, or the line may be a note"
        if count < width
        else "A cell that holds the separator, like a decimal comma, needs quotes"
    )
    return DataError(
        f"{layout.origin} has {count} field{'s' * (count != 1)} on line {line}, but the table that "
        f"starts on line {layout.header_line} has {width}. {cause}. Correct the line; or, if the "
        f"table was misjudged, give its separator and the lines above its header, as in "
        f"{options.spell('sep', ';')} and {options.spell('skip', 2)}."
    )


def columns_of(
    matrix: NDArray[np.object_], layout: Layout, marks: frozenset[str], options: ReadOptions
) -> Iterator[Any]:
    """The columns of a matrix of cells, for ``build_frame``."""
    plain = PlainColumns(marks, options) if is_wide(*matrix.shape) else None
    is_past_row_names, blank = False, np.full(len(matrix), np.nan)
    for name, cells in zip(layout.names, matrix.T, strict=True):
        is_past_row_names |= bool(name)
        if plain and name and options.skips(name):
            yield blank
            continue
        is_data = name or (is_past_row_names and "".join(cells).strip())
        typed = (
            plain.typed(cells.tolist()) if plain and is_data and name not in options.text else None
        )
        yield Cells.of(cells) if typed is None else typed


def build_frame(
    columns: Iterable[Any],
    layout: Layout,
    line_of: Callable[[int], int],
    marks: frozenset[str],
    options: ReadOptions,
) -> pd.DataFrame:
    """Type each column that comes as ``Cells``, and name them. Reports all problems at once."""
    for name in options.text:
        if name not in layout.names:
            raise DataError(unknown("column", name, filter(None, layout.names)))
    typed: dict[str, Any] = {}
    index, problems = None, []
    codes = [float(c) for c in options.na_strings if "," not in c and _is_plain_number(c)]
    for position, (name, column) in enumerate(zip(layout.names, columns, strict=True)):
        if not name:
            if isinstance(column, Cells) and not "".join(column.distinct).strip():
                continue
            if not typed and index is None and (labels := _row_names(column)) is not None:
                index = labels
                continue
            name = _name_for(position, layout, options)
        try:
            if isinstance(column, Cells):
                reader = Reader(name, lambda row: layout.place(line_of(row)), marks, options)
                typed[name] = _without_codes(reader.read(column), codes)
            else:
                typed[name] = _without_codes(column, codes)
        except DataError as problem:
            problems.append(str(problem))
            if len(problems) == _MOST_PROBLEMS:
                break
    if problems:
        raise DataError("\n".join(problems))
    return frame_of(typed, index)


def _without_codes(values: Any, codes: list[float]) -> Any:
    """A code for missing, such as -99, also matches where it is written -99.0."""
    if codes and isinstance(values, np.ndarray) and values.dtype.kind in "if":
        coded = np.logical_or.reduce([values == code for code in codes])
        return np.where(coded, np.nan, values) if coded.any() else values
    return values


def _is_plain_number(cell: str) -> bool:
    return bool(GRAMMARS["."].fullmatch(cell)) and set(cell) <= set("+-.0123456789")


def _row_names(column: Any) -> pd.Index[Any] | None:
    """An unnamed first column as an index, if no value repeats. Plain row numbers are dropped."""
    if isinstance(column, Cells):
        column = column.trimmed()
        if len(column.distinct) < len(column.codes):
            return None
        whole = all(
            cell.isascii() and cell.isdigit() and len(cell) < 16 for cell in column.distinct
        )
        column = column.spread(np.array(column.distinct, np.int64)) if whole else column.as_text()
    labels = pd.Index(column)
    if labels.dtype.kind == "i" and labels[0] in (0, 1) and (np.diff(labels) == 1).all():
        return pd.RangeIndex(len(labels))
    return labels if labels.is_unique and labels.dtype.kind != "f" else None


def _name_for(position: int, layout: Layout, options: ReadOptions) -> str:
    name = f"V{position + 1}"
    while name in layout.taken_names:
        name += "_"
    if options.needed(name):
        warn(f"Column {position + 1} of {layout.origin} has no name, so it is called {name!r}.")
    return name
