"""Text files of separated values."""

from functools import cache
from itertools import chain, islice

import pandas as pd

from pygeesel.errors import DataError, warn
from pygeesel.io.dialect import Dialect, find_dialect, text_lines
from pygeesel.io.encoding import as_utf8
from pygeesel.io.frames import is_wide
from pygeesel.io.layout import SAMPLE_ROWS, Record, build_frame, columns_of, find_layout, gather
from pygeesel.io.number_text import evident_marks
from pygeesel.io.options import ReadOptions
from pygeesel.io.regular import read_regular
from pygeesel.io.source import Source

# Peak bytes for a cell: a number while pandas joins its chunks, and a Python string.
_NUMBER_BYTES, _STRING_BYTES = 16, 75


def read_delimited(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read CSV and its relatives."""
    options.allow_only("sep decimal encoding skip header na_strings text date_order", "a text file")
    source.require_memory(source.size)
    source = as_utf8(source, options)
    _refuse_markup(source)
    dialect = find_dialect(source, options)
    with text_lines(source) as lines:
        records = dialect.records(lines, source.name)
        sample = list(islice(records, SAMPLE_ROWS))
        layout = find_layout(sample, source.name, "line", options)
        body = sample[layout.start :]
        if layout.short_header:
            _warn_unless_from_r(source, dialect, body[0])
        marks = _decimal_marks(body, dialect, options)
        cells = sum(len(record.cells) for record in body)
        n_cells = source.size * cells / (cells + sum(len("".join(r.cells)) for r in body))
        source.require_memory(n_cells * _NUMBER_BYTES)
        # The sample holds all of a short table, and pandas takes long over each column.
        is_held = len(sample) < SAMPLE_ROWS and is_wide(len(body), len(layout.names))
        columns = None if is_held else read_regular(source, dialect, layout, body, marks, options)
        if columns is None:
            if not is_held:
                source.require_memory(source.size + n_cells * _STRING_BYTES)
            matrix, numbers = gather(chain(body, records), layout, options)
            gathered = columns_of(matrix, layout, marks, options)
            return build_frame(gathered, layout, numbers.__getitem__, marks, options)

    @cache
    def line_of(row: int) -> int:
        with text_lines(source) as lines:
            return next(islice(dialect.records(lines, source.name), layout.start + row, None)).line

    # Handing the columns over one by one frees each one's cells as soon as it is typed.
    columns.reverse()
    handed = (columns.pop() for _ in layout.names)
    return build_frame(handed, layout, line_of, marks, options)


def _refuse_markup(source: Source) -> None:
    start = source.read(256).decode("utf-8-sig", "ignore").lstrip().lower()
    if start.startswith(
        ("<?xml", "<!doctype", "<html", "<table", '{"', "[{", "{\n", "[\n", "%pdf")
    ):
        raise DataError(
            f"{source.name} is a web page, XML, JSON or PDF, not a table. Save the data as CSV."
        )


def _warn_unless_from_r(source: Source, dialect: Dialect, first: Record) -> None:
    """A cell split at a decimal comma or a space also makes each row longer than the header."""
    with text_lines(source) as lines:
        quoted = next(islice(lines, first.line - 1, None)).startswith('"')
    if not quoted and (dialect.sep == "," or not first.cells[0].isdigit()):
        warn(
            f"Each row of {source.name} has one more field than the header, so the first was "
            "taken for row names, as in R. If a cell holds the separator instead, the columns are "
            "shifted: put such cells in quotes."
        )


def _decimal_marks(body: list[Record], dialect: Dialect, options: ReadOptions) -> frozenset[str]:
    if options.decimal:
        return frozenset(options.decimal)
    marks = evident_marks(chain.from_iterable(record.cells for record in body))
    # Semicolons are the habit of places where 1.250 is a thousand and more, so both are open.
    return frozenset(marks or (".," if dialect.sep == ";" else ""))
