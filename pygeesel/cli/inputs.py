"""The FILE and FORMULA arguments, and the options that say how to read the file."""

from __future__ import annotations

import re
import sys
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from pygeesel.cli.command import as_option, option, together
from pygeesel.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_READING = "table sep decimal encoding skip header na_strings text date_order labels"
_EXPRESSIONS = "formula id waves weights offset subset cluster coords"
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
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
)


def _mentions(expressions: str, name: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", expressions))


def take_data(arguments: dict[str, Any]) -> pd.DataFrame:
    """Read the file, and remove it and its options from the arguments."""
    from pygeesel.io.options import ReadOptions
    from pygeesel.io.reading import read_file

    values = [arguments.get(name) or () for name in _EXPRESSIONS.split()]
    expressions = "\n".join(v if isinstance(v, str) else "\n".join(v) for v in values)
    uses_all = _mentions(arguments["formula"], ".")
    options = ReadOptions(
        **{name: arguments.pop(name) for name in _READING.split()},
        spell=as_option,
        needed=lambda name: uses_all or _mentions(expressions, name),
    )
    file = arguments.pop("file")
    if file != "-":
        return read_file(file, options)
    if sys.stdin is None or sys.stdin.isatty():
        raise DataError("Nothing is piped to standard input. Pipe the data in, or name a file.")
    return read_file(sys.stdin.buffer, options)


def read_correlation(file: str) -> Any:
    """A square matrix from a file of numbers alone, for the fixed working correlation."""
    from pygeesel.io import read_data

    try:
        frame = read_data(file, header=False)
    except DataError as error:
        cause = str(error).partition(". ")[0].removesuffix(".")
        raise DataError(f"{cause}. --fixed takes a square table of numbers, unlabelled.") from None
    return frame.to_numpy()
