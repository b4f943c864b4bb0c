"""``pygeesel select`` and ``pygeesel demo``."""

from __future__ import annotations

from functools import partial
from typing import Any

import click

import pygeesel as pg
from pygeesel.cli.command import Command, model_command, option
from pygeesel.cli.fit_options import FitOptions, fit_outputs
from pygeesel.cli.folders import per_row_option, scheduler_option
from pygeesel.cli.inputs import Data, file_and_formula, reading_options
from pygeesel.cli.model_options import (
    STRUCTURES,
    association_options,
    cluster_options,
    gee_options,
    gee_vcov_option,
    link_option,
    start_option,
    tol_options,
)
from pygeesel.cli.outputs import Outputs, output_options, save_data_option
from pygeesel.cli.r_check import check_r_options
from pygeesel.cli.running import deliver, run_model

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
    from pygeesel.cli.selection_view import SelectionView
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
    around = (_DEMO_OPENING, _DEMO_CLOSING)
    deliver(SelectionView(selection, options, data, keywords, around=around), outputs)


@model_command(
    "Choose a GEE's working correlation, and show the chosen fit.",
    "pygeesel select trial.csv 'y ~ lbase + trt' --id subject --family poisson",
    "pygeesel select trial.xlsx 'y ~ trt' --id subject --waves period \\",
    "    --candidates exchangeable,ar1,unstructured --plot criteria.png",
    "pygeesel select trial.csv 'pmin(y, 2) ~ trt' --id subject --family ordinal",
    "cat trial.csv | pygeesel select - 'y ~ trt' --id subject --json",
    takes_folder=True,
)
@file_and_formula
@cluster_options
@option(
    "--candidates",
    multiple=True,
    metavar="A,B,...",
    help=f"Any of {STRUCTURES}. By default, the first three. With --family ordinal or "
    "nominal, they are structures of local odds ratios.",
)
@option("--criterion", metavar="NAME", help="The one that decides: GBIC (the default), QIC, CIC...")
@option("--stability", type=int, metavar="N", help="Also choose in N resamples of the clusters.")
@option("--seed", type=int, metavar="N", help="The seed of those resamples.")
@option("--constant", is_flag=True, help="Keep the quasi-likelihood's constant in the criteria.")
@gee_vcov_option
@gee_options
@link_option
@association_options
@start_option()
@tol_options
@scheduler_option
@check_r_options
@fit_outputs(
    "criteria",
    "diagnostics",
    "coefficients",
    "correlation",
    table="the table of criteria",
    more=(per_row_option,),
)
@reading_options
def select(stability: int | None, seed: int | None, **arguments: Any) -> None:
    from pygeesel.cli.selection_view import SelectionView

    if seed is not None and stability is None:
        raise click.UsageError("--seed goes with --stability.")
    lists = arguments["candidates"]
    arguments["candidates"] = tuple(name.strip() for item in lists for name in item.split(","))
    run_model(pg.select_corstr, arguments, partial(SelectionView, resamples=stability, seed=seed))
