"""Excel workbooks, through openpyxl (.xlsx) and xlrd (.xls)."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from pygeesel.errors import DataError, choose, import_extra, warn
from pygeesel.io.cells import ambiguous_mark, quote
from pygeesel.io.layout import (
    SAMPLE_ROWS,
    Layout,
    Record,
    build_frame,
    columns_of,
    find_layout,
    gather,
)
from pygeesel.io.number_text import evident_marks, is_number
from pygeesel.io.options import ReadOptions
from pygeesel.io.sheet_marks import Block, Rows, filled_down, merged_blocks, uncomputed_cells
from pygeesel.io.source import Source, decoding

_KIND = "an Excel workbook"
_EXCEL_DIGITS = 15
_EXCEL_ROWS = 2**20
_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f]|005[Ff])_")  # A control character, or an underscore.
_Sheets = dict[str, Callable[[], Iterable[Sequence[Any]]]]


def read_xlsx(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read a workbook in the zipped format of Excel 2007 and later."""
    with decoding(source, _KIND), source.open() as stream:
        members = (archive := zipfile.ZipFile(stream)).infolist()
        if not any(m.filename.startswith("xl/workbook") and ".xml" in m.filename for m in members):
            raise DataError(
                f"{source.name} is a zip archive, but not an .xlsx workbook. Unpack it, or save "
                "the sheet as .xlsx or CSV."
            )
        source.require_memory(4 * sum(member.file_size for member in members))
        openpyxl = import_extra("openpyxl", "io", "Reading an .xlsx workbook")
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            sheets: _Sheets = {sheet.title: partial(_xlsx_rows, sheet) for sheet in book.worksheets}
            hidden = {sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"}
            name, rows = _chosen_sheet(sheets, hidden, source, options)
            # openpyxl has no public way to a sheet's file.
            markup = archive.read(book[name]._worksheet_path)  # noqa: SLF001
            uncomputed = uncomputed_cells(
                markup, bool(book.calculation and book.calculation.fullCalcOnLoad)
            )
    return _frame(rows, name, source, options, merged_blocks(markup), uncomputed)


def _xlsx_rows(sheet: Any) -> Iterable[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs record too small a size, which would hide rows
    return islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS)


def read_xls(source: Source, options: ReadOptions) -> pd.DataFrame:
    """Read a workbook in the binary format of Excel 2003 and earlier."""
    xlrd = import_extra("xlrd", "io", "Reading an .xls workbook")
    source.require_memory(10 * source.size)
    content = source.read()
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise DataError(f"{source.name} is protected by a password. Save a copy without one.")

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def values(sheet: Any) -> Iterator[list[Any]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    with decoding(source, _KIND):
        # Merged cells count as formatting.
        book = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
        )
        sheets: _Sheets = {sheet.name: partial(values, sheet) for sheet in book.sheets()}
        hidden = {sheet.name for sheet in book.sheets() if sheet.visibility}
        name, rows = _chosen_sheet(sheets, hidden, source, options)
        ranges = book.sheet_by_name(name).merged_cells
    merged = [Block(top + 1, bottom, left, right - 1) for top, bottom, left, right in ranges]
    return _frame(rows, name, source, options, merged, [])


def _filled(row: Sequence[Any]) -> list[int]:
    return [i for i, value in enumerate(row) if value is not None and str(value).strip()]


def _numbered(rows: Iterable[Sequence[Any]]) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows that hold something, up to their last filled cell."""
    for number, row in enumerate(rows, start=1):
        if filled := _filled(row):
            yield number, row[: filled[-1] + 1]


def _holds_table(rows: Iterable[Sequence[Any]]) -> bool:
    """Whether a sheet is more than notes: it has two rows of several cells, and some number."""
    wide = [row for _, row in islice(_numbered(rows), SAMPLE_ROWS) if len(_filled(row)) > 1]
    return len(wide) > 1 and any(str(value)[-1:].isdigit() for row in wide for value in row)


def _chosen_sheet(
    sheets: _Sheets, hidden: set[str], source: Source, options: ReadOptions
) -> tuple[str, Rows]:
    options.allow_only("decimal skip header na_strings text date_order table", _KIND)
    if options.table is not None:
        name = choose("sheet", options.table, sheets)
    else:
        shown = [name for name in sheets if name not in hidden] or list(sheets)
        tables = [name for name in shown if len(shown) == 1 or _holds_table(sheets[name]())]
        if len(tables) > 1:
            raise DataError(
                f"{source.name} has tables on several sheets: {', '.join(map(quote, tables))}. "
                f"Choose one, as in {options.spell('table', tables[0])}."
            )
        name = (tables or shown)[0]
    return name, list(_numbered(sheets[name]()))


def _as_text(value: Any, mark: str) -> str:
    """A cell as the text that reads back to it, so that sheets and text files share all rules."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text.replace(".", mark)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), str(value)).replace("\0", "")


def _frame(
    rows: Rows,
    sheet: str,
    source: Source,
    options: ReadOptions,
    merged: list[Block],
    uncomputed: list[tuple[int, int]],
) -> pd.DataFrame:
    origin = f"{source.name} (sheet {quote(sheet)})"
    # A heading may be merged down from a row that is skipped.
    rows = [row for row in filled_down(rows, merged) if row[0] > (options.skip or 0)]
    typed = (value for _, row in rows for value in row if isinstance(value, str))
    marks = frozenset(options.decimal or evident_marks(typed))
    mark = "," if marks == {","} else "."
    width = max((len(row) for _, row in rows), default=0)
    source.require_memory(24 * width * len(rows))
    records = [
        Record(number, [_as_text(value, mark) for value in row] + [""] * (width - len(row)))
        for number, row in rows
    ]
    layout = find_layout(records[:SAMPLE_ROWS], origin, "row", options)
    matrix, numbers = gather(iter(records[layout.start :]), layout, options)
    wide = [(block.top, block.right) for block in merged if block.right > block.left]
    if cell := _first_needed(wide, rows, layout, options):
        warn(
            f"{cell} is merged with cells to its left, and was read as missing. Unmerge them, and "
            "give each its own value."
        )
    if cell := _first_needed(uncomputed, rows, layout, options):
        warn(
            f"{cell} is a formula whose result was never stored, so it reads as missing or as 0. "
            "Open the workbook in Excel or LibreOffice, have it recalculated, and save it."
        )
    if not marks:
        _refuse_typed_commas(rows[layout.start :], layout, options)
    _warn_of_lost_digits(rows[layout.start :], layout.names, options)
    columns = columns_of(matrix, layout, marks, options)
    return build_frame(columns, layout, numbers.__getitem__, marks, options)


def _first_needed(
    cells: list[tuple[int, int]], rows: Rows, layout: Layout, options: ReadOptions
) -> str | None:
    """Name the first of these cells that lies among the data that matter."""
    for number, position in cells:
        is_data = number > rows[layout.start - 1][0] if layout.start else number >= rows[0][0]
        name = layout.names[position] if position < len(layout.names) else ""
        if is_data and name and options.needed(name):
            return f"The cell of column {quote(name)} {layout.place(number)}"
    return None


def _refuse_typed_commas(rows: Rows, layout: Layout, options: ReadOptions) -> None:
    """Stored numbers have no decimal mark, so they cannot tell what a typed 1,250 means."""
    for number, row in rows:
        for name, value in zip(layout.names, row, strict=False):
            doubtful = isinstance(value, str) and "," in value and is_number(value)
            if doubtful and options.needed(name) and name not in options.text:
                raise ambiguous_mark(name, value, layout.place(number), options)


def _warn_of_lost_digits(rows: Rows, names: list[str], options: ReadOptions) -> None:
    long = {
        names[position]
        for _, row in rows
        for position, value in enumerate(row)
        if isinstance(value, int | float) and 10**_EXCEL_DIGITS <= abs(value) < 1e25
    }
    for name in filter(options.needed, sorted(long)):
        warn(
            f"Column {quote(name)} has numbers of more than {_EXCEL_DIGITS} digits, which Excel "
            "rounds. If they are ids, different ones may have become equal: store them as text."
        )
