"""``pygeesel describe``."""

from typing import Any

import click

from pygeesel.cli.command import Command, option
from pygeesel.cli.inputs import reading_options, take_data
from pygeesel.cli.outputs import Outputs, output_options, save_data_option
from pygeesel.errors import choose, warn


@click.command(
    cls=Command,
    epilog="""\b
Examples:
  pygeesel describe trial.csv
  pygeesel describe trial.csv y trt --id subject --waves period
  pygeesel describe wide.xlsx --long y --id id --waves visit --save-data long.csv""",
)
@click.argument("file")
@click.argument("columns", nargs=-1)
@option(
    "--id", multiple=True, metavar="COLUMN", help="Add the sizes of these clusters. Repeatable."
)
@option("--waves", metavar="COLUMN", help="The visit of each row, for the patterns of visits.")
@output_options("the table of columns", save_data_option, has_plot=False)
@reading_options
def describe(columns: tuple[str, ...], save_data: str | None, **arguments: Any) -> None:
    """List a file's columns, with their types, levels and missing values.

    FILE is a data file of any usual format, or - for standard input. COLUMNS narrows the list.
    """
    from pygeesel.cli.description import Description
    from pygeesel.formula import build_design
    from pygeesel.formula.collation import collation_key
    from pygeesel.io.export import write_table
    from pygeesel.marginal.grouping import group_rows
    from pygeesel.marginal.patterns import patterns_of

    if arguments["waves"] is not None and not arguments["id"]:
        raise click.UsageError("--waves goes with --id.")
    outputs = Outputs.take(arguments, save_data=save_data)
    data = take_data(arguments, lenient=True)
    names = [choose("column", name, data.used) for name in dict.fromkeys(columns)] or data.used
    patterns, unplaced = None, 0
    if ids := list(arguments["id"]):
        extras = {"id": ids if len(ids) > 1 else ids[0], "waves": arguments["waves"]}
        design = build_design("~ 1", data.frame, extras=extras, needs_response=False)
        incomplete = data.frame[names].isna().any(axis=1).to_numpy()[design.rows]
        patterns = patterns_of(design, group_rows(design, False, "rank", False), incomplete)
        unplaced = design.n_missing
    found = Description(data, names, patterns, arguments["waves"] is not None, unplaced)
    if save_data is not None:
        write_table(data.frame, save_data)
        orders = [
            list(c.cat.categories.astype(str))
            for _, c in data.frame.select_dtypes("category").items()
        ]
        if any(levels != sorted(levels, key=collation_key) for levels in orders):
            warn(
                f"{save_data} cannot keep the order of a factor's levels, so a fit to it may have "
                "other reference levels. Fit the original file instead, with any --long."
            )
    outputs.deliver(
        text=found.text, document=found.document, table=lambda: found.table, report=found.report
    )
