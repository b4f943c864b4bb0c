"""A folder of Parquet files as the data: its scheduler, what it cannot give, and output by rows."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from pygeesel.cli.command import option
from pygeesel.cli.inputs import is_folder
from pygeesel.cli.outputs import output_option
from pygeesel.errors import DataError

_PLOTS_FROM_SUMS = ("coefficients", "criteria")
_BY_ROW = ("fitted_values", "linear_predictors", "response_residuals", "pearson_residuals")

scheduler_option = option(
    "--scheduler", metavar="ADDRESS", help="Fit a folder on this Dask scheduler's workers."
)
per_row_option = output_option(
    "--per-row",
    metavar="FILE",
    help="Also save each row's fitted value and residuals, as CSV or .xlsx. For a folder, they "
    "go to a new folder of Parquet files.",
)


def check_folder_options(arguments: dict[str, Any]) -> None:
    """Refuse, before any work, what would bring all the rows of a folder into memory."""
    if not is_folder(arguments["file"]):
        if arguments.get("scheduler") is not None and os.path.exists(arguments["file"]):
            raise click.UsageError("--scheduler goes with a folder of Parquet files.")
        return
    typed, kind = click.get_current_context().params, arguments["plot_kind"]
    needy = {
        "--check-r": typed.get("check_r"),
        "--stability": typed.get("stability") is not None,
        f"--plot-kind {kind}": kind not in (None, *_PLOTS_FROM_SUMS),
    }
    for flag in (flag for flag, is_given in needy.items() if is_given):
        raise DataError(
            f"{flag} needs all the rows in memory, and those of a folder stay on disk. Leave it "
            "out, or use it on one of the files."
        )


def use_scheduler(address: str | None) -> None:
    """Send the passes to that scheduler until the command ends."""
    if address is None:
        return
    import dask

    from pygeesel.runtime.scheduler import connect

    context = click.get_current_context()
    context.call_on_close((client := connect(address, "--scheduler")).close)
    context.with_resource(dask.config.set(scheduler=client))


def take_row_output(
    arguments: dict[str, Any],
) -> tuple[Callable[[Any], None] | None, dict[str, str]]:
    """Remove ``--per-row``. Returns its writer, and the file that ``Outputs`` is to check."""
    from pygeesel.io.folders import check_new_folder

    if (path := arguments.pop("per_row", None)) is None:
        return None, {}
    if not is_folder(arguments["file"]):
        return partial(_write_rows, path), {"per_row": path}
    if Path(arguments["file"]).expanduser().resolve() in check_new_folder(path).parents:
        raise DataError(f"--per-row {path} would become part of the data. Give another place.")
    return partial(_write_partitions, path), {}


def _write_rows(path: str, fit: Any) -> None:
    from pygeesel.inference.fit import any_analysis
    from pygeesel.io.export import write_table

    design, rows = any_analysis(fit).model.design, fit.per_row(*_BY_ROW)
    write_table(_numbered(rows.set_axis(design.rows)), path)


def _write_partitions(path: str, fit: Any) -> None:
    import dask.dataframe as dd

    from pygeesel.inference.fit import any_analysis
    from pygeesel.inference.partitioned import PartitionedAnalysis
    from pygeesel.inference.partitioned.prediction import placed_rows
    from pygeesel.io.folders import write_folder

    if isinstance(analysis := any_analysis(fit), PartitionedAnalysis):
        rows = placed_rows(analysis.model, {name: analysis.by_row()[name] for name in _BY_ROW})
    else:  # The model needed all the rows, and has warned of it.
        rows = fit.per_row(*_BY_ROW).set_axis(analysis.model.design.rows)
        rows = dd.from_pandas(rows, npartitions=1, sort=False)
    write_folder(rows.map_partitions(_numbered), path)


def _numbered(rows: Any) -> Any:
    """``row`` is the place in the data, from 1. The files of a folder follow one another."""
    return rows.set_axis(rows.index + 1).rename_axis("row").reset_index()
