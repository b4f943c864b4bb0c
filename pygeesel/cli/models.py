"""``pygeesel glm``, ``gee``, ``geeglm`` and ``spatial``."""

from functools import partial
from typing import Any

import pygeesel as pg
from pygeesel.cli.command import model_command, option
from pygeesel.cli.fit_options import fit_outputs
from pygeesel.cli.folders import per_row_option, scheduler_option
from pygeesel.cli.inputs import file_and_formula, reading_options
from pygeesel.cli.model_options import (
    STRUCTURES,
    cluster_options,
    epsilon_options,
    family_option,
    gee_options,
    gee_vcov_option,
    method_option,
    row_options,
    start_option,
    tol_options,
)
from pygeesel.cli.r_check import check_r_options
from pygeesel.cli.running import run_model

_corstr_option = option("--corstr", metavar="NAME", help=f"{STRUCTURES}. By default, the first.")
_indefinite_option = option(
    "--indefinite",
    metavar="RULE",
    help="If the correlation is not positive definite: error (the default), or keep it as R does.",
)


@model_command(
    "Fit a generalized linear model, as R's glm does.",
    "pygeesel glm trial.csv 'y ~ lbase + trt' --family quasipoisson",
    "pygeesel glm trial.csv 'I(y > 3) ~ trt' --family binomial --cluster subject \\",
    "    --exponentiate --csv odds.csv",
    "pygeesel glm trial.csv 'I(y > 40) ~ trt' --family binomial --method firth",
    takes_folder=True,
)
@file_and_formula
@family_option
@method_option
@row_options
@option("--vcov", metavar="TYPE", help="Standard errors: model (the default), HC0 to HC3 or CR2.")
@option("--cluster", metavar="COLUMN", help="Make the standard errors robust to these clusters.")
@start_option()
@epsilon_options
@scheduler_option
@check_r_options
@fit_outputs(
    "diagnostics", "coefficients", "residuals", "qq", "scale", "leverage", more=(per_row_option,)
)
@reading_options
def glm(**arguments: Any) -> None:
    run_model(pg.glm, arguments)


@model_command(
    "Fit a GEE, as R's gee package does.",
    "pygeesel gee trial.csv 'y ~ lbase + trt' --id subject --family poisson \\",
    "    --corstr exchangeable --plot correlation.pdf --plot-kind correlation",
    "pygeesel gee claims/ 'cost ~ age' --id patient --scheduler tcp://127.0.0.1:8786",
    takes_folder=True,
)
@file_and_formula
@cluster_options
@_corstr_option
@method_option
@gee_vcov_option
@gee_options
@_indefinite_option
@start_option("b")
@tol_options
@scheduler_option
@check_r_options
@fit_outputs("diagnostics", "coefficients", "correlation", more=(per_row_option,))
@reading_options
def gee(**arguments: Any) -> None:
    run_model(pg.gee, arguments)


@model_command(
    "Fit a GEE, as geepack's geeglm does.",
    "pygeesel geeglm trial.csv 'y ~ lbase + trt' --id subject --waves period \\",
    "    --family poisson --corstr ar1 --exponentiate --json",
    "pygeesel geeglm wedge.csv 'y ~ trt + factor(period)' --id clinic \\",
    "    --corstr nested --subcluster period --vcov morel",
    takes_folder=True,
)
@file_and_formula
@cluster_options
@_corstr_option
@method_option
@gee_vcov_option
@option("--std-err", metavar="TYPE", help="geepack's own: san.se (the default), jack, j1s or fij.")
@gee_options
@_indefinite_option
@start_option()
@epsilon_options
@scheduler_option
@check_r_options
@fit_outputs("diagnostics", "coefficients", "correlation", more=(per_row_option,))
@reading_options
def geeglm(**arguments: Any) -> None:
    run_model(pg.geeglm, arguments)


@model_command(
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
    arguments["coords"] = arguments["coords"] or ("x", "y")
    apart: dict[str, Any] = {"merge_sites": False} if arguments.pop("no_merge_sites") else {}
    run_model(partial(pg.spatial_logit, **apart), arguments)
