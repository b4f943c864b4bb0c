"""Where results go: standard output, and files that are checked before any work starts."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pygeesel.cli.command import Decorator, option, together
from pygeesel.cli.inputs import MATRIX_FILES
from pygeesel.errors import DataError, PygeeselError, import_extra

if TYPE_CHECKING:
    import pandas as pd

    from pygeesel.cli.reports import Report

_PLOT_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")
_DOTS_PER_INCH = 200
_REPORTS = ("html", "htm", "tex", "docx", "xlsx")
_LIBRARIES = {"docx": ("docx", "tables"), "xlsx": ("openpyxl", "io")}
_BINARY_DATA = ("dta", "sav", "sas7bdat", "xpt", "rds", "rdata", "parquet", "feather")
_OFFICE = re.compile(r"do[ct][xm]?|xl[st][xmb]?|pp[ts][xm]?|od[tsp]")

output_option = partial(option, section="Output")
save_data_option = output_option(
    "--save-data", metavar="FILE", help="Also save the data, as CSV or .xlsx."
)


def output_options(table: str, *more: Decorator, has_plot: bool = True) -> Decorator:
    """The options of every command, and ``more``. ``table`` says what ``--csv`` holds."""
    plot = output_option("--plot", metavar="FILE", help="Also save a plot: .png, .pdf or .svg.")
    return together(
        output_option("--json", is_flag=True, help="Print one JSON object instead of text."),
        output_option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write to FILE instead of printing. For .html, .docx, .tex or .xlsx, a report.",
        ),
        output_option("--csv", metavar="FILE", help=f"Also save {table}, as CSV or .xlsx."),
        *[plot] * has_plot,
        *more,
    )


def _identity(path: str) -> object:
    """Equal for two names of one file, through links too."""
    place = os.path.realpath(os.path.expanduser(path))
    with suppress(OSError, ValueError, AttributeError):
        status = os.fstat(sys.stdin.fileno()) if path == "-" else os.stat(place)
        return status.st_dev, status.st_ino
    return place


def _extension(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")


def _check_format(flag: str, path: str, written: tuple[str, ...], otherwise: str) -> None:
    """Refuse an Office name that would hold something else, or whose library is missing."""
    extension = _extension(path)
    if extension in written and extension in _LIBRARIES:
        import_extra(*_LIBRARIES[extension], f"{flag} {path}")
    elif _OFFICE.fullmatch(extension):
        names = " or ".join(f".{name}" for name in (otherwise, *written) if name != "htm")
        raise DataError(f"{flag} cannot write a .{extension} file here. End the name in {names}.")


@dataclass(frozen=True)
class Outputs:
    """The output options of one run."""

    json: bool
    output: str | None
    csv: str | None
    plot: str | None

    @classmethod
    def take(cls, arguments: dict[str, Any], **other_files: str | None) -> Outputs:
        """Remove these options from the arguments, and refuse a file that cannot be written."""
        from pygeesel.io.atomic import check_writable

        outputs = cls(*(arguments.pop(name, None) for name in ("json", "output", "csv", "plot")))
        inputs = filter(None, map(arguments.get, ("file", *MATRIX_FILES)))
        taken = {_identity(path): "an input file" for path in inputs}
        files = {"output": outputs.output, "csv": outputs.csv, "plot": outputs.plot, **other_files}
        for name, path in files.items():
            if path is None:
                continue
            flag = "--" + name.replace("_", "-")
            if path == "-":
                raise DataError(f"{flag} takes the name of a file, not '-'.")
            check_writable(path)
            if name == "output" and outputs.json:
                _check_format("--json with --output", path, (), "json")
            elif name == "output":
                _check_format(flag, path, _REPORTS, "txt")
            elif name in ("csv", "save_data", "per_row"):
                _check_format(flag, path, ("xlsx",), "csv")
                if _extension(path) in _BINARY_DATA:
                    raise DataError(
                        f"{flag} writes only CSV or .xlsx. End the name in one of those."
                    )
            if (identity := _identity(path)) in taken:
                raise DataError(
                    f"{flag} {path} would replace {taken[identity]}. Give another name."
                )
            taken[identity] = f"the file of {flag}"
        if outputs.plot is not None:
            if _extension(outputs.plot) not in _PLOT_FORMATS:
                raise DataError(
                    f"--plot {outputs.plot} names no picture format. "
                    f"End it in one of .{', .'.join(_PLOT_FORMATS)}."
                )
            import_extra("matplotlib", "plot", "--plot").use("agg")
        return outputs

    def deliver(
        self,
        *,
        text: Callable[[], object],
        document: Callable[[], dict[str, Any]],
        table: Callable[[], pd.DataFrame],
        report: Callable[[], Report],
        figure: Callable[[], Any] | None = None,
    ) -> None:
        """Produce only what was asked for. The result is shown even if a file then fails."""
        from pygeesel.cli.documents import as_json
        from pygeesel.io.atomic import write_atomic
        from pygeesel.io.export import write_table

        try:
            if self.csv is not None:
                write_table(table(), self.csv)
            if self.plot is not None and figure is not None:
                _save_figure(figure(), self.plot)
        finally:
            content = (as_json(document()) if self.json else _as_text(text())) + "\n"
            if self.output is None:
                _print(content)
            elif self.json or (extension := _extension(self.output)) not in _REPORTS:
                write_atomic(self.output, content)
            else:
                try:
                    write_atomic(self.output, report().content(extension))
                except PygeeselError:
                    _print(content)
                    raise


def _as_text(result: object) -> str:
    from pygeesel.report.printout import Printout, text_of

    return text_of(result) if isinstance(result, Printout) else str(result)


def _print(content: str) -> None:
    from pygeesel.report.text import for_console

    try:
        click.echo(for_console(content), nl=False)
    except BrokenPipeError:
        raise  # click ends quietly when the reader, such as head, has had enough
    except OSError as error:
        raise DataError(f"Cannot write to standard output: {error.strerror}.") from error


def _save_figure(figure: Any, path: str) -> None:
    from matplotlib import pyplot

    from pygeesel.io.atomic import atomic_file

    try:
        with atomic_file(path) as stream:
            figure.savefig(stream, format=_extension(path), dpi=_DOTS_PER_INCH)
    finally:
        pyplot.close(figure)
