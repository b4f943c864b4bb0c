"""What every command shares: help in sections, one-line warnings, and errors as exit codes."""

from __future__ import annotations

import io
import re
import shlex
import sys
import warnings
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NoReturn, TypeVar

import click

from pygeesel.cli.advice import rephrased, reworded
from pygeesel.errors import (
    FitError,
    FormulaError,
    MissingExtraError,
    PygeeselError,
    PygeeselWarning,
    wording,
)

_Function = TypeVar("_Function", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]


class Exit(IntEnum):
    """Exit codes. click gives 2 to a misspelled command, and Python 1 to a bug."""

    BAD_INPUT = 3
    NO_FIT = 4
    NOT_CONVERGED = 5
    MISSING_EXTRA = 6
    DIFFERS_FROM_R = 7
    NOT_CHECKED = 8
    INTERRUPTED = 130


class _Option(click.Option):
    def __init__(self, *args: Any, section: str, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.section = section


def option(*names: str, section: str = "Options", **settings: Any) -> Decorator:
    """``click.option``, listed in the help under ``section``."""
    return click.option(*names, cls=_Option, section=section, **settings)


def together(*decorators: Decorator) -> Callable[[_Function], _Function]:
    """Several options as one decorator."""

    def decorate(function: _Function) -> _Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options that the user gave. The library's own defaults serve for the others."""
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in arguments.items()
        if value is not None and value is not False and value != ()
    }


def warnings_so_far() -> list[str]:
    """The warnings that the running command has shown."""
    return click.get_current_context().meta.setdefault("pygeesel.warnings", [])


def as_typed(*more: str) -> str:
    """The running command, quoted for this system's shell, with ``more`` options."""
    context = click.get_current_context()
    typed = context.meta["pygeesel.arguments"]
    end = typed.index("--") if "--" in typed else len(typed)
    words = ["pygeesel", str(context.command.name), *typed[:end], *more, *typed[end:]]
    if sys.platform != "win32":
        return shlex.join(words)
    # subprocess.list2cmdline leaves bare the < and | that cmd and PowerShell obey.
    return " ".join(
        word if re.fullmatch(r"[\w.:/\\=-]+", word) else '"{}"'.format(word.replace('"', '""'))
        for word in words
    )


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    text, shown = reworded(str(message)), warnings_so_far()
    if text.startswith("Glyph "):  # matplotlib says this of each character.
        text = "The plots' font lacks some characters of the labels, and shows them as boxes."
    if text not in shown:
        shown.append(text)
        click.echo(f"Warning: {text}", err=True)


def _stop(message: str, code: Exit) -> NoReturn:
    click.echo(message, err=True)
    raise click.exceptions.Exit(code.value)


class Command(click.Command):
    """A command that answers a user's mistake with a message and an exit code."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["pygeesel.arguments"] = list(args)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (entry := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(entry)
        for title, entries in sections.items():
            with formatter.section(title):
                formatter.write_dl(entries, col_max=24)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # a console may lack the letters of a label
        ctx.call_on_close(partial(wording.reset, wording.set(reworded)))
        with warnings.catch_warnings():
            warnings.simplefilter("always", PygeeselWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except FormulaError as error:  # it quotes the formula, which must stay as typed
                _stop(f"Error: {rephrased(str(error))}", Exit.BAD_INPUT)
            except MissingExtraError as error:
                _stop(f"Error: {error}", Exit.MISSING_EXTRA)
            except PygeeselError as error:
                code = Exit.NO_FIT if isinstance(error, FitError) else Exit.BAD_INPUT
                _stop(f"Error: {reworded(str(error))}", code)
            except MemoryError:
                _stop("Error: Out of memory. Use fewer rows or terms.", Exit.BAD_INPUT)
            except KeyboardInterrupt as interrupt:
                _stop(f"\n{reworded(str(interrupt)) or 'Interrupted.'}", Exit.INTERRUPTED)


def model_command(
    summary: str, *examples: str, name: str | None = None, takes_folder: bool = False
) -> Decorator:
    """A command whose arguments are a data file and a formula."""
    folder = " a folder of Parquet files," * takes_folder
    arguments = f"FILE is a data file of any usual format,{folder} or - for standard input."
    return click.command(
        name,
        cls=Command,
        help=f"{summary}\n\n{arguments} FORMULA is an R formula.",
        epilog="\n  ".join(["\b\nExamples:", *examples]),
    )
