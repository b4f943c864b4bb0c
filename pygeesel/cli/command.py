"""What every command shares: help in sections, one-line warnings, and errors as exit codes."""

from __future__ import annotations

import ast
import io
import re
import shlex
import sys
import warnings
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NoReturn, TypeVar

import click

from pygeesel.errors import (
    FitError,
    FormulaError,
    MissingExtraError,
    PygeeselError,
    PygeeselWarning,
)

_Function = TypeVar("_Function", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]

_LITERAL = r"""(?:'[^'\n]*'|"[^"\n]*"|True|False|-?\d+(?:\.\d+)?(?:e-?\d+)?)"""
_KEYWORD = re.compile(rf"(?<![\w'\"=])(\w+)=({_LITERAL}|[\[(]{_LITERAL}(?:, {_LITERAL})*[\])])?")


class Exit(IntEnum):
    """Exit codes. click gives 2 to a misspelled command, and Python 1 to a bug."""

    BAD_INPUT = 3
    NO_FIT = 4
    NOT_CONVERGED = 5
    MISSING_EXTRA = 6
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


def _parameter(name: str) -> click.Option | None:
    parameters = click.get_current_context().command.params
    return next((p for p in parameters if p.name == name and isinstance(p, click.Option)), None)


def as_option(name: str, value: object) -> str:
    """A keyword argument of the library, as it is typed on the command line."""
    parameter = _parameter(name)
    if parameter is None:
        return f"{name}={value!r}"
    flag = parameter.opts[0]
    if parameter.is_flag:
        return parameter.secondary_opts[0] if parameter.secondary_opts and not value else flag
    words = [shlex.quote(str(v)) for v in (value if isinstance(value, list | tuple) else [value])]
    return (
        " ".join(f"{flag} {word}" for word in words)
        if parameter.multiple
        else f"{flag} {' '.join(words)}"
    )


def _reworded(message: str) -> str:
    """Turn the library's advice, such as ``id_runs=True``, into options of this command."""

    def reword(found: re.Match[str]) -> str:
        if (parameter := _parameter(found[1])) is None:
            return found[0]
        if found[2] is None:
            return parameter.opts[0] if re.match(r"[ ,.;]|$", message[found.end() :]) else found[0]
        try:
            value = ast.literal_eval(found[2])
        except (SyntaxError, ValueError):
            return found[0]
        if value is False and not parameter.secondary_opts:
            return f"no {parameter.opts[0]}"
        return as_option(found[1], value)

    return _KEYWORD.sub(reword, message)


def warnings_so_far() -> list[str]:
    """The warnings that the running command has shown."""
    return click.get_current_context().meta.setdefault("pygeesel.warnings", [])


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    text, shown = _reworded(str(message)), warnings_so_far()
    if text not in shown:
        shown.append(text)
        click.echo(f"Warning: {text}", err=True)


def _stop(message: str, code: Exit) -> NoReturn:
    click.echo(message, err=True)
    raise click.exceptions.Exit(code.value)


class Command(click.Command):
    """A command that answers a user's mistake with a message and an exit code."""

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
        with warnings.catch_warnings():
            warnings.simplefilter("always", PygeeselWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except FormulaError as error:  # it quotes the formula, which must stay as typed
                _stop(f"Error: {error}", Exit.BAD_INPUT)
            except MissingExtraError as error:
                _stop(f"Error: {error}", Exit.MISSING_EXTRA)
            except PygeeselError as error:
                code = Exit.NO_FIT if isinstance(error, FitError) else Exit.BAD_INPUT
                _stop(f"Error: {_reworded(str(error))}", code)
            except MemoryError:
                _stop("Error: Out of memory. Use fewer rows or terms.", Exit.BAD_INPUT)
            except KeyboardInterrupt as interrupt:
                _stop(f"\n{_reworded(str(interrupt)) or 'Interrupted.'}", Exit.INTERRUPTED)
