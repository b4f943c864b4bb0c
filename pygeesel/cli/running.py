"""The one road of every command that fits a model: options, data, fit, check, outputs, exit."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from pygeesel.cli.command import Exit
from pygeesel.cli.fit_options import FitOptions
from pygeesel.cli.folders import check_folder_options, take_row_output, use_scheduler
from pygeesel.cli.model_options import model_arguments
from pygeesel.cli.outputs import Outputs
from pygeesel.cli.r_check import RCheck

if TYPE_CHECKING:
    from pygeesel.cli.fit_view import FitView


def run_model(
    model: Callable[..., Any], arguments: dict[str, Any], view: Callable[..., FitView] | None = None
) -> None:
    """Fit ``model`` with the options in ``arguments``. ``view`` shows a result that is no fit."""
    from pygeesel.cli.fit_view import FitView

    check_folder_options(arguments)
    options = FitOptions.take(arguments)
    write_rows, files = take_row_output(arguments)
    outputs = Outputs.take(arguments, **files)
    checking = RCheck.take(arguments)
    address = arguments.pop("scheduler", None)
    keywords, data = model_arguments(arguments)
    use_scheduler(address)
    shown = (view or FitView)(model(**keywords), options, data, keywords)
    deliver(shown, outputs, checking, write_rows)


def deliver(
    view: FitView,
    outputs: Outputs,
    checking: dict[str, float] | None = None,
    write_rows: Callable[[Any], None] | None = None,
) -> None:
    """Make the outputs that were asked for, and end with the exit code."""
    check = RCheck.run(view.fit, checking, view.options.covariance)
    outputs.deliver(
        text=lambda: "\n".join([*view.lines(), *check.lines()]),
        document=lambda: view.document() | check.document(),
        table=view.main_table,
        report=lambda: view.report(check.sections()),
        figure=view.main_figure,
    )
    if write_rows is not None:
        write_rows(view.fit)
    check.finish()
    if not view.fit.converged:
        raise click.exceptions.Exit(Exit.NOT_CONVERGED.value)
