"""Options that several models take, under the names of the library's arguments."""

from typing import Any

from pygeesel.cli.command import Decorator, given, option, together
from pygeesel.cli.inputs import MATRIX_FILES, Data, read_matrix, take_data

STRUCTURES = (
    "independence, exchangeable, ar1, unstructured, stationary, AR-M, stat_M_dep, "
    "non_stat_M_dep, nested or fixed"
)

family_option = option(
    "--family",
    metavar="FAMILY",
    help="gaussian (the default), binomial, poisson, Gamma and so on, or an R call such as "
    "'binomial(link=probit)'.",
)

offset_option = option("--offset", metavar="EXPR", help="An offset, such as 'log(time)'.")
subset_option = option("--subset", metavar="EXPR", help="The rows to use, such as 'age < 40'.")
row_options = together(
    option("--weights", metavar="EXPR", help="Prior weights: a column or an R expression."),
    offset_option,
    subset_option,
)

id_option = option(
    "--id",
    multiple=True,
    required=True,
    metavar="COLUMN",
    help="The cluster. Repeat it where ids are reused: --id centre --id patient.",
)
waves_option = option("--waves", metavar="COLUMN", help="The visit of each row: numbers or dates.")
cluster_options = together(id_option, family_option, waves_option)

id_runs_option = option(
    "--id-runs", is_flag=True, help="Start a cluster wherever the id changes, as R does."
)
subcluster_option = option(
    "--subcluster",
    multiple=True,
    metavar="COLUMN",
    help="For nested: the group within the cluster, such as the period. Repeatable.",
)
method_option = option(
    "--method", metavar="NAME", help="firth, for bias reduction that stays finite under separation."
)

link_option = option(
    "--link",
    metavar="NAME",
    help="Of an ordinal response: logit (the default), probit, cloglog, cauchit, or acl for "
    "adjacent categories.",
)
association_options = together(
    option(
        "--lorem",
        "--LORem",
        "LORem",
        metavar="RULE",
        help="Fit a shared structure to all pairs of visits at once (3way, the default), or to "
        "each (2way).",
    ),
    option(
        "--lorterm",
        "--LORterm",
        "LORterm",
        metavar="FILE",
        help="The fixed local odds ratios: a table of the categories in each row.",
    ),
    option("--add", type=float, metavar="X", help="Add this to every cell, if one is empty."),
    option(
        "--homogeneous/--no-homogeneous",
        default=None,
        help="Whether a category has one score at both visits of a pair, as by default.",
    ),
)

gee_options = together(
    subcluster_option,
    row_options,
    option(
        "--estimator",
        metavar="NAME",
        help="Of the correlation: gee, geepack or pseudolikelihood. The last is always positive "
        "definite, and best with dropout.",
    ),
    option("--spacing", metavar="RULE", help="AR(1) lags by rank (the default) or distance."),
    id_runs_option,
    option("--mv", "Mv", type=int, metavar="N", help="The order of AR-M and the M_dep structures."),
    option("--fixed", "R", metavar="FILE", help="The matrix of the fixed structure."),
    option("--scale-fix", is_flag=True, help="Fix the scale, instead of estimating it."),
    option("--scale-value", type=float, metavar="X", help="The value at which to fix it."),
)


def start_option(name: str = "start") -> Decorator:
    """``--start``, for the library's argument of that name."""
    text = "A starting value. Repeat it for each coefficient."
    return option("--start", name, multiple=True, type=float, metavar="X", help=text)


def vcov_option(corrections: str, has_naive: bool = True) -> Decorator:
    """``--vcov`` of a GEE, which has those ``corrections`` beside the usual ones."""
    text = f"Standard errors: robust (the default){' or naive' * has_naive}; with few clusters "
    text += f"mancl-derouen, kauermann-carroll, fay-graubard{corrections} or morel."
    return option("--vcov", metavar="TYPE", help=text)


def iteration_options(tolerance: str, most: str) -> Decorator:
    """The two limits of the iteration, under the names that the model's R package gives them."""
    return together(
        option(f"--{tolerance}", type=float, metavar="X", help="The tolerance of the iteration."),
        option(f"--{most}", type=int, metavar="N", help="The most iterations."),
    )


gee_vcov_option = vcov_option(", CR2, jack")
tol_options = iteration_options("tol", "maxiter")
epsilon_options = iteration_options("epsilon", "maxit")


def model_arguments(arguments: dict[str, Any]) -> tuple[dict[str, Any], Data]:
    """The keyword arguments of a model function, with the files read; and its data."""
    data = take_data(arguments)
    keywords = given(arguments | {"vcov": None, "cluster": None})  # These two follow the fit.
    if arguments.get("homogeneous") is False:
        keywords["homogeneous"] = False
    for name in ("id", "subcluster"):
        if len(keywords.get(name, ())) == 1:
            keywords[name] = keywords[name][0]
    for name in MATRIX_FILES.keys() & keywords.keys():
        keywords[name] = read_matrix(keywords[name], name)
    return keywords | {"data": data.frame}, data
