"""Tables as CSV files that are safe to open in a spreadsheet."""

import csv
import os

import pandas as pd

from pygeesel.io.atomic import write_atomic

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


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


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write :func:`csv_text` to a file, all or nothing."""
    write_atomic(path, csv_text(frame))
