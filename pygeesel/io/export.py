"""Tables as CSV files and Excel workbooks that are safe to open in a spreadsheet."""

import csv
import io
import math
import os
import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import pandas as pd

from pygeesel.errors import DataError, import_extra
from pygeesel.io.atomic import write_atomic

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_575, 16_384, 32_767  # Excel's.
# Excel reads _x000A_ as the character of that code, which is also how it stores one that XML lacks.
_NEEDS_ESCAPE = re.compile(r"_(?=x[0-9a-fA-F]{4}_)|[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def _inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run. Numbers stay numbers."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell


def csv_text(frame: pd.DataFrame) -> str:
    """The columns of a frame as CSV, at full precision, with no text that reads as a formula."""
    safe = pd.DataFrame(
        {
            position: column if column.dtype.kind in "biuf" else column.astype(object).map(_inert)
            for position, (_, column) in enumerate(frame.items())
        }
    )
    safe.columns = pd.Index([_inert(str(name)) for name in frame.columns])
    # Quoting all text keeps "a;=1+1" one cell where the spreadsheet splits at semicolons.
    return safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a workbook if the name ends in ``.xlsx``, and otherwise CSV, all or nothing."""
    is_excel = os.fspath(path).lower().endswith(".xlsx")
    write_atomic(path, workbook([("Table", frame)]) if is_excel else csv_text(frame))


def workbook(sheets: Sequence[tuple[str, pd.DataFrame]]) -> bytes:
    """Return an ``.xlsx`` file with the columns of each frame on a sheet of that name."""
    openpyxl = import_extra("openpyxl", "io", "An Excel file")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, frame in sheets:
        if len(frame) > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
            raise DataError(
                f"An Excel sheet cannot hold {len(frame):,} rows of {frame.shape[1]:,} columns. "
                "Save a .csv file instead."
            )
        sheet = book.create_sheet(name)
        for place, (heading, column) in enumerate(frame.items(), 1):
            for row, value in enumerate([str(heading), *column.tolist()], 1):
                _store(sheet.cell(row, place), value)
            head = sheet.cell(1, place)
            head.font = openpyxl.styles.Font(bold=True)
            texts = [] if column.dtype.kind in "biuf" else column.head(500).tolist()
            width = max(11, *(len(str(text)) for text in [heading, *texts]))
            sheet.column_dimensions[head.column_letter].width = min(width, 100) + 2
        sheet.freeze_panes = "A2"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _store(cell: Any, value: Any) -> None:
    if pd.isna(value) is True:
        return
    is_exact = isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e15)
    is_day = isinstance(value, date) and value.year >= 1900
    if (is_exact and math.isfinite(value)) or (
        is_day and not (isinstance(value, datetime) and value.tzinfo)
    ):
        cell.value = value
        return
    text = {"inf": "Inf", "-inf": "-Inf"}[str(value)] if isinstance(value, float) else str(value)
    text = _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
    if len(text) > _LONGEST_TEXT:
        raise DataError(f"An Excel cell cannot hold {len(text):,} characters. Save another format.")
    cell.value = text
    cell.data_type = "s"  # openpyxl takes text such as =A1 or #N/A for a formula or an error.
    cell.quotePrefix = text.lstrip().startswith(_FORMULA_STARTS)  # Still text after an edit.
