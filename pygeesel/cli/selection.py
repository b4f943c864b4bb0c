"""``pygeesel select`` and ``pygeesel demo``."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import pygeesel as pg
from pygeesel.cli.command import Command, option
from pygeesel.cli.fit_options import FitOptions, fit_outputs
from pygeesel.cli.inputs import Data, file_and_formula, reading_options
from pygeesel.cli.model_options import (
    STRUCTURES,
    cluster_options,
    gee_options,
    gee_vcov_option,
    model_arguments,
    start_option,
    tol_options,
)
from pygeesel.cli.outputs import Outputs, output_options, save_data_option
from pygeesel.cli.r_check import RCheck, check_r_options

if TYPE_CHECKING:
    import pandas as pd

_DEMO_FORMULA = "y ~ lbase + trt + lage"
_DEMO_SUBSET = "subject != 49"
# One line, in double quotes, suits Command Prompt, PowerShell and the Unix shells alike.
_DEMO_COMMAND = (
    f'pygeesel select trial.csv "{_DEMO_FORMULA}" --id subject --family poisson --waves period '
    f'--subset "{_DEMO_SUBSET}"'
)
_DEMO_OPENING = """\
Thall & Vail's (1990) epilepsy trial: seizures at each of four visits.
Patient 49, whose counts are extreme, is left out.
"""
_DEMO_CLOSING = f"""
To run this yourself, and then on your own file:
  pygeesel demo --save-data trial.csv
  {_DEMO_COMMAND}"""


@click.command(
    cls=Command,
    epilog="""\b
Examples:
  pygeesel demo
  pygeesel demo --save-data trial.csv --plot criteria.png""",
)
@output_options("the table of criteria", save_data_option)
def demo(save_data: str | None, **arguments: Any) -> None:
    """Choose a working correlation for the bundled epilepsy trial."""
    from pygeesel.io.export import write_table

    outputs = Outputs.take(arguments, save_data=save_data)
    trial = pg.datasets.epilepsy()
    if save_data is not None:
        write_table(trial, save_data)
    keywords: Any = {
        "id": "subject",
        "family": "poisson",
        "waves": "period",
        "subset": _DEMO_SUBSET,
    }
    selection = pg.select_corstr(_DEMO_FORMULA, data=trial, **keywords)
    data = Data(trial, None, ["y", "lbase", "trt", "lage", "subject", "period"])
    options = FitOptions(None, None, False, {})
    _deliver(outputs, options, selection, data, keywords, around=(_DEMO_OPENING, _DEMO_CLOSING))


@click.command(
    cls=Command,
    epilog="""\b
Examples:
  pygeesel select trial.csv 'y ~ lbase + trt' --id subject --family poisson
  pygeesel select trial.xlsx 'y ~ trt' --id subject --waves period \\
      --candidates exchangeable,ar1,unstructured --plot criteria.png
  cat trial.csv | pygeesel select - 'y ~ trt' --id subject --json""",
)
@file_and_formula
@cluster_options
@option(
    "--candidates",
    multiple=True,
    metavar="A,B,...",
    help=f"Any of {STRUCTURES}. By default, the first three.",
)
@option("--criterion", metavar="NAME", help="The one that decides: GBIC (the default), QIC, CIC...")
@option("--stability", type=int, metavar="N", help="Also choose in N resamples of the clusters.")
@option("--seed", type=int, metavar="N", help="The seed of those resamples.")
@option("--constant", is_flag=True, help="Keep the quasi-likelihood's constant in the criteria.")
@gee_vcov_option
@gee_options
@start_option()
@tol_options
@check_r_options
@fit_outputs(
    "criteria", "diagnostics", "coefficients", "correlation", table="the table of criteria"
)
@reading_options
def select(stability: int | None, seed: int | None, **arguments: Any) -> None:
    """Choose a GEE's working correlation, and show the chosen fit.

    FILE is a data file of any usual format, or - for standard input. FORMULA is an R formula.
    """
    if seed is not None and stability is None:
        raise click.UsageError("--seed goes with --stability.")
    options = FitOptions.take(arguments)
    outputs = Outputs.take(arguments)
    checking = RCheck.take(arguments)
    lists = arguments["candidates"]
    arguments["candidates"] = tuple(name.strip() for item in lists for name in item.split(","))
    keywords, data = model_arguments(arguments)
    selection, shares, drawn = pg.select_corstr(**keywords), None, []
    if stability is not None:
        if seed is None:
            drawn = ["--seed", str(seed := secrets.randbelow(10**9))]
        shares = selection.stability(stability, seed=seed)
        shares.name = f"Share of {stability:,} resamples in which {selection.criterion} chose each"
    _deliver(outputs, options, selection, data, keywords, shares, drawn, checking=checking)


def _deliver(
    outputs: Outputs,
    options: FitOptions,
    selection: pg.Selection,
    data: Data,
    keywords: dict[str, Any],
    shares: pd.Series[float] | None = None,
    drawn: Sequence[str] = (),
    around: Sequence[str] = (),
    checking: dict[str, float] | None = None,
) -> None:
    from pygeesel.cli.documents import selection_document
    from pygeesel.cli.reports import Report
    from pygeesel.cli.selection_view import criteria_section, selection_lines

    view, kind = options.view(selection.fit), options.plot_kind
    check = RCheck.run(selection.fit, checking, options.covariance)

    def report() -> Report:
        title = f"Working correlation for {selection.fit.formula}"
        sections = [criteria_section(selection, shares), *view.sections(data, keywords)]
        sections += check.sections()
        caption = "Where each candidate lies between each criterion's best and worst value."
        figures = [(caption, selection.plot), *view.figures()]
        return Report(title, sections, view.coefficients, data, figures, view.summary(), drawn)

    outputs.deliver(
        text=lambda: "\n".join(
            [*around[:1], *selection_lines(selection, view, shares), *check.lines(), *around[1:]]
        ),
        document=lambda: (
            selection_document(selection, shares, view.table) | view.settings | check.document()
        ),
        table=lambda: selection.table.rename_axis("criterion").reset_index(),
        report=report,
        figure=selection.plot if kind in (None, "criteria") else lambda: view.figure(kind),
    )
    check.finish()
