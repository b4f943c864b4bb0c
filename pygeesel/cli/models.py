"""``pygeesel glm``, ``gee``, ``geeglm`` and ``spatial``."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

import pygeesel as pg
from pygeesel.cli.command import Command, Decorator, Exit, option
from pygeesel.cli.fit_options import FitOptions, fit_outputs
from pygeesel.cli.inputs import file_and_formula, reading_options
from pygeesel.cli.model_options import (
    STRUCTURES,
    cluster_options,
    epsilon_options,
    family_option,
    gee_options,
    gee_vcov_option,
    model_arguments,
    row_options,
    start_option,
    tol_options,
)
from pygeesel.cli.outputs import Outputs
from pygeesel.cli.r_check import RCheck, check_r_options

_ARGUMENTS = (
    "FILE is a data file of any usual format, or - for standard input. FORMULA is an R formula."
)
_corstr_option = option("--corstr", metavar="NAME", help=f"{STRUCTURES}. By default, the first.")
_indefinite_option = option(
    "--indefinite",
    metavar="RULE",
    help="If the correlation is not positive definite: error (the default), or keep it as R does.",
)


def _command(summary: str, *examples: str) -> Decorator:
    epilog = "\n  ".join(["\b\nExamples:", *examples])
    return click.command(cls=Command, help=f"{summary}\n\n{_ARGUMENTS}", epilog=epilog)


@_command(
    "Fit a generalized linear model, as R's glm does.",
    "pygeesel glm trial.csv 'y ~ lbase + trt' --family quasipoisson",
    "pygeesel glm trial.csv 'I(y > 3) ~ trt' --family binomial --cluster subject \\",
    "    --exponentiate --csv odds.csv",
)
@file_and_formula
@family_option
@row_options
@option("--vcov", metavar="TYPE", help="Standard errors: model (the default), HC0 to HC3 or CR2.")
@option("--cluster", metavar="COLUMN", help="Make the standard errors robust to these clusters.")
@start_option()
@epsilon_options
@check_r_options
@fit_outputs("diagnostics", "coefficients", "residuals", "qq", "scale", "leverage")
@reading_options
def glm(**arguments: Any) -> None:
    from pygeesel.cli.documents import glm_document

    _fit_and_deliver(pg.glm, glm_document, arguments)


@_command(
    "Fit a GEE, as R's gee package does.",
    "pygeesel gee trial.csv 'y ~ lbase + trt' --id subject --family poisson \\",
    "    --corstr exchangeable --plot correlation.pdf --plot-kind correlation",
)
@file_and_formula
@cluster_options
@_corstr_option
@gee_vcov_option
@gee_options
@_indefinite_option
@start_option("b")
@tol_options
@check_r_options
@fit_outputs("diagnostics", "coefficients", "correlation")
@reading_options
def gee(**arguments: Any) -> None:
    from pygeesel.cli.documents import gee_document

    _fit_and_deliver(pg.gee, gee_document, arguments)


@_command(
    "Fit a GEE, as geepack's geeglm does.",
    "pygeesel geeglm trial.csv 'y ~ lbase + trt' --id subject --waves period \\",
    "    --family poisson --corstr ar1 --exponentiate --json",
)
@file_and_formula
@cluster_options
@_corstr_option
@gee_vcov_option
@option("--std-err", metavar="TYPE", help="geepack's own: san.se (the default), jack, j1s or fij.")
@gee_options
@_indefinite_option
@start_option()
@epsilon_options
@check_r_options
@fit_outputs("diagnostics", "coefficients", "correlation")
@reading_options
def geeglm(**arguments: Any) -> None:
    from pygeesel.cli.documents import gee_document

    _fit_and_deliver(pg.geeglm, gee_document, arguments)


@_command(
    "Fit a logistic model to spatially correlated binary data.",
    "pygeesel spatial survey.csv 'infected ~ age + net' --coords x y",
    "pygeesel spatial villages.csv 'cbind(cases, tested - cases) ~ elevation' \\",
    "    --coords longitude latitude --metric great_circle --plot lorelogram.png",
)
@file_and_formula
@option("--coords", nargs=2, metavar="X Y", help="The columns of coordinates; x and y by default.")
@option("--metric", metavar="NAME", help="euclidean (the default), or great_circle for degrees.")
@option(
    "--model",
    metavar="NAME",
    help="auto (the default), exponential, gaussian, spherical, wave, nonspatial, or aicc for "
    "the best fitting.",
)
@option("--nugget", is_flag=True, help="Give the lorelogram a nugget.")
@option("--dmax", type=float, metavar="D", help="Use the pairs of sites within this distance.")
@option("--method", metavar="NAME", help="pairwise (the default) or hybrid.")
@option(
    "--se",
    metavar="NAME",
    help="auto (the default), scales, simulation, sparse, sparse-hac, hac, blocks or none.",
)
@option("--blocks", type=int, metavar="N", help="The number of blocks, with --se blocks.")
@option("--alpha-start", nargs=2, type=float, metavar="SILL RANGE", help="Starting values.")
@option("--no-merge-sites", is_flag=True, help="Keep apart locations that all but coincide.")
@option("--seed", type=int, metavar="N", help="The seed of simulated standard errors.")
@row_options
@fit_outputs("lorelogram", "residuals", "coefficients")
@reading_options
def spatial(**arguments: Any) -> None:
    from pygeesel.cli.documents import spatial_document

    arguments["coords"] = arguments["coords"] or ("x", "y")
    apart: dict[str, Any] = {"merge_sites": False} if arguments.pop("no_merge_sites") else {}
    _fit_and_deliver(partial(pg.spatial_logit, **apart), spatial_document, arguments)


def _fit_and_deliver(
    model: Callable[..., Any], document: Callable[..., dict[str, Any]], arguments: dict[str, Any]
) -> None:
    from pygeesel.cli.reports import Report

    options = FitOptions.take(arguments)
    outputs = Outputs.take(arguments)
    checking = RCheck.take(arguments)
    keywords, data = model_arguments(arguments)
    fit = model(**keywords)
    view = options.view(fit, has_errors=keywords.get("se") != "none")
    check = RCheck.run(fit, checking, options.covariance)

    def report() -> Report:
        title, sections = f"{view.outline.title}: {fit.formula}", view.sections(data, keywords)
        sections += check.sections()
        return Report(title, sections, view.coefficients, data, view.figures(), view.summary())

    outputs.deliver(
        text=lambda: "\n".join([view.summary(), *view.interval_lines(), *check.lines()]),
        document=lambda: document(fit, view.table) | view.settings | check.document(),
        table=lambda: view.table,
        report=report,
        figure=lambda: view.figure(options.plot_kind),
    )
    check.finish()
    if not fit.converged:
        raise click.exceptions.Exit(Exit.NOT_CONVERGED.value)
