"""The FILE and FORMULA arguments, and the options that say how to read the file."""

from __future__ import annotations

import hashlib
import io
import os
import re
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pygeesel.cli.advice import as_option
from pygeesel.cli.command import option, together
from pygeesel.errors import DataError, warn

if TYPE_CHECKING:
    import pandas as pd

    from pygeesel.io.options import ReadOptions

_READING = "table sep decimal encoding skip header na_strings text date_order labels"
_EXPRESSIONS = "formula id waves repeated subcluster weights offset subset cluster coords"
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# The arguments that name a file of numbers, and what the file must hold.
MATRIX_FILES = {
    "R": "--fixed takes a square table",
    "corr": "--fixed takes a square table",
    "LORterm": "--lorterm takes a table",
    "logor_matrix": "--logor-matrix takes a table",
}
_option = partial(option, section="Reading the file (an error names the one that is needed)")

file_and_formula = together(click.argument("file"), click.argument("formula"))

reading_options = together(
    _option("--table", "--sheet", metavar="NAME", help="The sheet, or the R data frame."),
    _option(
        "--sep",
        metavar="CHAR",
        callback=lambda context, parameter, value: _SEPARATORS.get(value, value),
        help="The separator: a character, tab or space.",
    ),
    _option("--decimal", metavar="CHAR", help="The decimal mark: a point or a comma."),
    _option("--encoding", metavar="NAME", help="If not Unicode or Windows-1252."),
    _option("--skip", type=int, metavar="N", help="Lines above the header."),
    _option("--header/--no-header", default=True, help="Without one, columns are V1, V2..."),
    _option("--na", "na_strings", multiple=True, metavar="TEXT", help="Means missing. Repeatable."),
    _option("--text", multiple=True, metavar="COLUMN", help="Keep as text. Repeatable."),
    _option("--date-order", metavar="ORDER", help="dmy, mdy or ymd."),
    _option("--labels/--no-labels", default=True, help="Make factors of labelled codes."),
    _option(
        "--long",
        multiple=True,
        metavar="NAME",
        help="Stack the columns NAME1, NAME2... as rows, adding 'visit' and 'id'. Or list them: "
        "y=base,week2,week4. Repeatable.",
    ),
    _option("--time-name", metavar="NAME", help="With --long, another name than 'visit'."),
)


def is_folder(file: str | None) -> bool:
    return file not in (None, "-") and os.path.isdir(os.path.expanduser(str(file)))


def _mentions(expressions: str, name: str) -> bool:
    return name in expressions and bool(
        re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", expressions)
    )


@dataclass(frozen=True, eq=False)
class Data:
    """A file as read; None is the bundled trial. ``used`` are the columns that a command names.

    The ``frame`` of a folder is Dask's.
    """

    frame: pd.DataFrame
    file: str | None
    used: list[str]

    @property
    def name(self) -> str:
        special = {None: "The epilepsy trial", "-": "The input"}
        return special.get(self.file) or os.path.basename(os.path.abspath(str(self.file)))

    @property
    def is_folder(self) -> bool:
        return is_folder(self.file)

    def fingerprint(self) -> str | None:
        """The file's SHA-256, unless it was a stream or a folder."""
        path = Path(os.path.expanduser(self.file or ""))
        if self.file == "-" or not path.is_file():
            return None
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()


def take_data(arguments: dict[str, Any], lenient: bool = False) -> Data:
    """Read the file, and remove it and its options from the arguments.

    If ``lenient``, an oddity in a column is a warning, and leaves it as text.
    """
    from pygeesel.io.options import ReadOptions
    from pygeesel.io.reading import read_file
    from pygeesel.io.reshaping import Measure, lengthen

    values = [arguments.get(name) or () for name in _EXPRESSIONS.split()]
    expressions = "\n".join(v if isinstance(v, str) else "\n".join(v) for v in values)
    uses_all = _mentions(arguments.get("formula", "."), ".")
    measures, time = list(map(Measure.read, arguments.pop("long"))), arguments.pop("time_name")
    if time is not None and not measures:
        raise click.UsageError("--time-name goes with --long.")

    def is_used(name: str) -> bool:
        return uses_all or _mentions(expressions, name)

    options = ReadOptions(
        **{name: arguments.pop(name) for name in _READING.split()},
        spell=as_option,
        needed=lambda name: is_used(name) or any(measure.owns(name) for measure in measures),
        only_needed=not lenient,
    )
    file = arguments.pop("file")
    if file == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise DataError("Nothing is piped to standard input. Pipe the data in, or name a file.")
    source = sys.stdin.buffer if file == "-" else file
    if is_folder(file):
        frame = _read_folder(file, options, bool(measures))
    else:
        frame = _read_leniently(source, options) if lenient else read_file(source, options)
    if measures:
        frame = lengthen(frame, measures, time or "visit")
    return Data(frame, file, [name for name in frame.columns if is_used(str(name))])


def _read_folder(path: str, options: ReadOptions, is_wide: bool) -> Any:
    from pygeesel.io.folders import read_folder

    if "scheduler" not in click.get_current_context().params:
        raise DataError(
            f"{path} is a folder. Give the path of a file in it. Only glm, gee, geeglm and select "
            "take a folder of Parquet files."
        )
    if is_wide:
        raise DataError("--long does not apply to a folder. Write its files with a row per visit.")
    return read_folder(path, options)


def _read_leniently(source: Any, options: ReadOptions) -> pd.DataFrame:
    from pygeesel.io.reading import read_file

    content = None if isinstance(source, str) else source.read()
    try:
        return read_file(source if content is None else io.BytesIO(content), options)
    except DataError as error:
        again = source if content is None else io.BytesIO(content)
        frame = read_file(again, replace(options, needed=lambda name: False))
        warn(f"{error} Here such columns are shown as text.")
        return frame


def read_matrix(file: str, name: str) -> Any:
    """A matrix from a file of numbers alone, for the argument ``name``."""
    from pygeesel.io import read_data

    try:
        frame = read_data(file, header=False)
    except DataError as error:
        cause = str(error).partition(". ")[0].removesuffix(".")
        raise DataError(f"{cause}. {MATRIX_FILES[name]} of numbers, unlabelled.") from None
    return frame.to_numpy()
