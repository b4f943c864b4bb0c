"""``pygeesel select`` and ``pygeesel demo``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import pygeesel as pg
from pygeesel.cli.command import Command, option
from pygeesel.cli.inputs import file_and_formula, reading_options
from pygeesel.cli.model_options import (
    STRUCTURES,
    cluster_options,
    gee_options,
    model_arguments,
    tol_options,
)
from pygeesel.cli.outputs import Outputs, output_option, output_options

if TYPE_CHECKING:
    import pandas as pd

_DEMO_FORMULA = "y ~ lbase + trt + lage"
_DEMO_SUBSET = "subject != 49"
_DEMO_OPENING = """\
Thall & Vail's (1990) epilepsy trial: seizures at each of four visits.
Patient 49, whose counts are extreme, is left out.
"""
_DEMO_CLOSING = f"""
To run this yourself, and then on your own file:
  pygeesel demo --save-data trial.csv
  pygeesel select trial.csv '{_DEMO_FORMULA}' \\
      --id subject --family poisson --waves period --subset '{_DEMO_SUBSET}'"""


@click.command(
    cls=Command,
    epilog="""\b
Examples:
  pygeesel demo
  pygeesel demo --save-data trial.csv --plot criteria.png""",
)
@output_options(
    "the table of criteria",
    output_option("--save-data", metavar="FILE", help="Also save the data as CSV, to practise on."),
)
def demo(save_data: str | None, **arguments: Any) -> None:
    """Choose a working correlation for the bundled epilepsy trial."""
    from pygeesel.io.export import write_csv

    outputs = Outputs.take(arguments, save_data=save_data)
    trial = pg.datasets.epilepsy()
    if save_data is not None:
        write_csv(trial, save_data)
    selection = pg.select_corstr(
        _DEMO_FORMULA, "subject", trial, "poisson", waves="period", subset=_DEMO_SUBSET
    )
    _deliver(outputs, selection, None, [_DEMO_OPENING], [_DEMO_CLOSING])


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
@gee_options
@tol_options
@output_options("the table of criteria")
@reading_options
def select(stability: int | None, seed: int | None, **arguments: Any) -> None:
    """Choose a GEE's working correlation, and show the chosen fit.

    FILE is a data file of any usual format, or - for standard input. FORMULA is an R formula.
    """
    if seed is not None and stability is None:
        raise click.UsageError("--seed goes with --stability.")
    outputs = Outputs.take(arguments)
    lists = arguments["candidates"]
    arguments["candidates"] = tuple(name.strip() for item in lists for name in item.split(","))
    selection = pg.select_corstr(**model_arguments(arguments))
    if stability is None:
        _deliver(outputs, selection, None, [], [])
        return
    from pygeesel.report.tables import named_vector

    shares = selection.stability(stability, seed=seed)
    caption = f"\nShare of {stability:,} resamples in which {selection.criterion} chose each:"
    _deliver(outputs, selection, shares, [], [caption, *named_vector(shares.index, shares, 3)])


def _deliver(
    outputs: Outputs,
    selection: pg.Selection,
    shares: pd.Series[float] | None,
    above: list[str],
    below: list[str],
) -> None:
    from pygeesel.cli.documents import selection_document
    from pygeesel.report.printout import text_of
    from pygeesel.report.tables import coefficient_table

    def text() -> str:
        estimates = selection.fit.tidy().set_index("term")
        estimates.columns = ["Estimate", "Robust S.E.", "z value", "Pr(>|z|)"]
        caption = f"\nCoefficients under {selection.best}:"
        return "\n".join(
            [*above, text_of(selection), caption, *coefficient_table(estimates), *below]
        )

    outputs.deliver(
        text=text,
        document=lambda: selection_document(selection, shares),
        table=lambda: selection.table.rename_axis("criterion").reset_index(),
        figure=selection.plot,
    )
