"""``read_data``: tell a file's format from its first bytes, and hand it to that format's reader."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import IO, Any

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose
from pygeesel.habits import explained
from pygeesel.io.arrow import read_feather, read_parquet
from pygeesel.io.cells import Cells, lookalikes, warn_of_lookalikes
from pygeesel.io.delimited import read_delimited
from pygeesel.io.frames import cells_at, is_wide
from pygeesel.io.options import ReadOptions
from pygeesel.io.r_files import read_r
from pygeesel.io.source import TOO_LARGE, Source, open_source
from pygeesel.io.statistical import read_statistical
from pygeesel.io.workbook import read_xls, read_xlsx

_Reader = Callable[[Source, ReadOptions], pd.DataFrame]

# Names mislead (many an .xls is text), so formats go by their signatures. All else is text.
_WORKBOOKS: dict[bytes, _Reader] = {rb"PK\x03\x04": read_xlsx, rb"\xd0\xcf\x11\xe0": read_xls}
_TYPED_FORMATS: dict[bytes, _Reader] = {
    rb"PAR1[\x00-\x08\x15-\x1f]": read_parquet,
    rb"ARROW1\0\0": read_feather,
    rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": read_r,
    # Old versions of Stata leave any value in the fourth byte.
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": partial(read_statistical, "dta"),
    rb"\$FL[23]": partial(read_statistical, "sav"),
    rb".{40}ASCII SPSS PORT FILE": partial(read_statistical, "por"),
    rb"\0{12}\xc2\xea\x81\x60": partial(read_statistical, "sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(read_statistical, "xport"),
}


@explained
def read_data(
    path: str | os.PathLike[str] | IO[Any],
    *,
    columns: str | Iterable[str] | None = None,
    table: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    header: bool = True,
    na_strings: str | Iterable[str] = (),
    text: str | Iterable[str] = (),
    date_order: str | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read a data file as it was saved, and refuse to guess where a guess could be wrong.

    Reads CSV and other separated text, Excel, Parquet, Feather, R (``.rds``, ``.RData``), Stata,
    SAS and SPSS files, compressed or not. It stands in for R's ``read.csv``, ``read.table``,
    ``readRDS`` and ``load``, and the readxl and haven packages. Formats other than text and R's
    need the ``io`` extra. The options are rarely needed: an error names the one that settles it.

    Parameters
    ----------
    path : str, path or open file
        The file. It is never changed.
    columns : list of str, optional
        Keep only these columns. Oddities in the others are then no obstacle.
    table : str, optional
        The sheet of a workbook, or the data frame of an ``.RData`` file, that has several.
    sep : str, optional
        The separator of a text file. ``" "`` means any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding, if it is not Unicode or Windows-1252.
    skip : int, optional
        The number of lines above the header.
    header : bool
        False if there is no header. The columns are then ``V1``, ``V2`` and so on.
    na_strings : list of str
        Cells that mean missing, besides a blank, ``NA`` and ``.``.
    text : list of str
        Columns to keep as text, whatever they look like.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as ``01/02/24``.
    labels : bool
        False keeps the codes of labelled columns, instead of making factors of them.

    Returns
    -------
    pandas.DataFrame
        Factors and labelled codes are categorical, with their levels in the stored order. Dates
        are ``datetime64``. Row names, unless they merely count the rows, are the index.

    Raises
    ------
    DataError
        If the file is empty, damaged, ragged, ambiguous or too large for memory, repeats a column
        name, or has a stray word among numbers or dates.

    Examples
    --------
    >>> import io
    >>> import pygeesel as pg
    >>> pg.read_data(io.StringIO("Trial 7\\nid;dose;seen\\n1;0,5;31.01.2024\\n2;.;01.02.2024\\n"))
       id  dose       seen
    0   1   0.5 2024-01-31
    1   2   NaN 2024-02-01
    """
    options = ReadOptions(
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        skip=skip,
        header=header,
        na_strings=_strings(na_strings),
        text=_strings(text),
        date_order=date_order,
        table=table,
        labels=labels,
    )
    if columns is None:
        return read_file(path, options)
    wanted = dict.fromkeys(_strings(columns))
    frame = read_file(path, replace(options, needed=wanted.__contains__, only_needed=True))
    return frame[[choose("column", name, list(frame.columns)) for name in wanted]]


def _strings(given: object) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(str, given)) if several else (str(given),)  # type: ignore[call-overload]


def read_file(path: str | os.PathLike[str] | IO[Any], options: ReadOptions) -> pd.DataFrame:
    """``read_data`` for callers that word the options themselves."""
    name = os.fsdecode(path) if isinstance(path, str | os.PathLike) else "the input"
    try:
        source = open_source(path)
        if read := _reader_for(source, _TYPED_FORMATS):
            return _checked(read(source, options), source, options)
        return (_reader_for(source, _WORKBOOKS) or read_delimited)(source, options)
    except OSError as error:
        raise DataError(f"Cannot read {name[:300]}: {error.strerror or error}.") from error
    except MemoryError:
        raise DataError(f"There is not enough memory to read {name}. {TOO_LARGE}") from None


def _reader_for(source: Source, readers: dict[bytes, _Reader]) -> _Reader | None:
    head = source.read(128)
    return next((read for mark, read in readers.items() if re.match(mark, head, re.DOTALL)), None)


def _checked(frame: pd.DataFrame, source: Source, options: ReadOptions) -> pd.DataFrame:
    """The checks that the readers of cells make as they go, for a format that has its own types."""
    if frame.empty:
        raise DataError(f"{source.name} holds no data. Check that it was saved in full.")
    notes, frame.attrs = frame.attrs, {}  # pandas would copy them for each column.
    for name, column in frame.iloc[:, _text_to_check(frame)].items():
        if options.needed(str(name)):
            if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
                continue
            levels = np.asarray(column.dropna().unique(), object).tolist()
            warn_of_lookalikes(str(name), Cells(list(map(str, levels)), None))
    frame.attrs = notes
    return frame


def _text_to_check(frame: pd.DataFrame) -> list[int]:
    """The places of text and factors. A wide frame's are sifted, since each is slow to take out."""
    places = [place for place, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]
    if not is_wide(len(frame), len(places)):
        return places
    is_doubtful = cache(lambda levels: lookalikes(Cells(list(set(map(str, levels))), None)))
    return [place for place in places if is_doubtful(cells_at(frame, place))]
