"""``pygeesel ordLORgee``, ``nomLORgee``, ``wglmgee`` and ``alr``."""

from typing import Any

import click

import pygeesel as pg
from pygeesel.cli.command import Decorator, given, model_command, option, together
from pygeesel.cli.fit_options import fit_outputs
from pygeesel.cli.inputs import file_and_formula, reading_options
from pygeesel.cli.model_options import (
    association_options,
    cluster_options,
    gee_vcov_option,
    id_option,
    id_runs_option,
    iteration_options,
    link_option,
    offset_option,
    start_option,
    subcluster_option,
    subset_option,
    tol_options,
    vcov_option,
    waves_option,
)
from pygeesel.cli.running import run_model


def _category_options(structures: str, *more: Decorator) -> Decorator:
    text = f"The local odds ratios: {structures}, independence or fixed. By default, the first."
    return together(
        file_and_formula,
        id_option,
        option("--repeated", "--waves", metavar="COLUMN", help="The visit of each row."),
        option("--lorstr", "--LORstr", "LORstr", metavar="NAME", help=text),
        *more,
        vcov_option(""),
        association_options,
        offset_option,
        subset_option,
        iteration_options("tolerance", "maxiter"),
        fit_outputs("diagnostics", "coefficients", "probabilities", "association"),
        reading_options,
    )


@model_command(
    "Fit a GEE to ordered categories, as multgee does.\n\nA positive slope favours the low ones.",
    "pygeesel ordLORgee trial.csv 'cut(y, c(-1, 2, 7, Inf)) ~ lbase + trt' \\",
    "    --id subject --repeated period --lorstr uniform --exponentiate",
    name="ordLORgee",
)
@_category_options("category.exch, uniform, time.exch, RC", link_option)
def ordinal(**arguments: Any) -> None:
    run_model(pg.ordLORgee, arguments)


@model_command(
    "Fit a GEE to unordered categories, as multgee does.\n\nThe last category is the baseline.",
    "pygeesel nomLORgee trial.csv 'cut(y, c(-1, 2, 7, Inf)) ~ lbase + trt' \\",
    "    --id subject --repeated period --plot shares.png --plot-kind probabilities",
    name="nomLORgee",
)
@_category_options("time.exch, RC")
def nominal(**arguments: Any) -> None:
    run_model(pg.nomLORgee, arguments)


@model_command(
    "Fit a GEE with weights for dropout, as glmtoolbox does.\n\nThe terms after a bar model the "
    "chance of staying; among them, lag(y) is the response at the visit before. Every cluster "
    "needs a row for each planned visit, with the response missing after dropout.",
    "pygeesel wglmgee dropout.csv 'y ~ trt + period | log1p(lag(y))' --id subject \\",
    "    --waves period --family poisson --corstr exchangeable",
)
@file_and_formula
@cluster_options
@option(
    "--corstr",
    metavar="NAME",
    help="independence (the default), exchangeable, ar1, unstructured, fixed, or one of "
    "glmtoolbox's, such as 'AR-M-dependent(2)'.",
)
@option("--weight-level", metavar="NAME", help="Weight observations (the default) or clusters.")
@vcov_option("", has_naive=False)
@subset_option
@id_runs_option
@option("--fixed", "corr", metavar="FILE", help="The matrix of the fixed structure.")
@start_option()
@iteration_options("toler", "maxit")
@fit_outputs("diagnostics", "coefficients", "correlation", "weights")
@reading_options
def wglmgee(weight_level: str | None, **arguments: Any) -> None:
    def fit(**keywords: Any) -> Any:  # --level is that of the intervals, as in every command.
        return pg.wglmgee(**keywords, **given({"level": weight_level}))

    run_model(fit, arguments)


@model_command(
    "Fit a logistic GEE with odds ratios within clusters.\n\nThese are alternating logistic "
    "regressions, as logor= gives in SAS.",
    "pygeesel alr trial.csv 'I(y > 4) ~ lbase + trt' --id subject --waves period \\",
    "    --logor toeplitz --exponentiate",
)
@file_and_formula
@id_option
@waves_option
@option(
    "--logor", metavar="NAME", help="exchangeable (the default), toeplitz, fullclust or nested."
)
@option(
    "--logor-matrix",
    metavar="FILE",
    help="Or a design for the log odds ratios, with a row for each pair of visits or of rows.",
)
@subcluster_option
@gee_vcov_option
@offset_option
@subset_option
@id_runs_option
@start_option()
@tol_options
@fit_outputs("diagnostics", "coefficients", "correlation")
@reading_options
def alr(**arguments: Any) -> None:
    def fit(logor_matrix: Any = None, **keywords: Any) -> Any:
        return pg.alr(**keywords, **({} if logor_matrix is None else {"logor": logor_matrix}))

    if arguments["logor"] is not None and arguments["logor_matrix"] is not None:
        raise click.UsageError("Give --logor or --logor-matrix, not both.")
    run_model(fit, arguments)
