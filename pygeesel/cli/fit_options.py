"""The options that say how a fit is reported, for every command that fits one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import click

from pygeesel.cli.command import Decorator, given
from pygeesel.cli.outputs import output_option, output_options


def fit_outputs(
    *plots: str, table: str = "the table of coefficients", more: tuple[Decorator, ...] = ()
) -> Decorator:
    """``plots`` are the kinds of plot, the default first."""
    return output_options(
        table,
        output_option(
            "--plot-kind",
            type=click.Choice(plots),
            metavar="KIND",
            help=f"{', '.join(plots)}. By default, the first.",
        ),
        output_option("--confint", is_flag=True, help="Add confidence intervals."),
        output_option(
            "--level",
            type=click.FloatRange(0, 1, min_open=True, max_open=True),
            metavar="X",
            help="Their level, instead of 0.95.",
        ),
        output_option("--exponentiate", is_flag=True, help="Give them as odds or rate ratios."),
        *more,
    )


@dataclass(frozen=True)
class FitOptions:
    """Those options in one run, with ``--vcov`` and ``--cluster``."""

    plot_kind: str | None
    level: float | None
    ratios: bool
    covariance: dict[str, Any]

    @classmethod
    def take(cls, arguments: dict[str, Any]) -> FitOptions:
        """Remove them from the arguments. The covariance's stay, as they name columns to read."""
        kind, ratios = arguments.pop("plot_kind"), arguments.pop("exponentiate")
        if kind and arguments["plot"] is None:
            raise click.UsageError("--plot-kind goes with --plot FILE.")
        level, wanted = arguments.pop("level"), arguments.pop("confint")
        level = 0.95 if level is None and (wanted or ratios) else level
        return cls(kind, level, ratios, given({n: arguments.get(n) for n in ("vcov", "cluster")}))
