"""Options that several models take, under the names of the library's arguments."""

from typing import Any

from pygeesel.cli.command import Decorator, given, option, together
from pygeesel.cli.inputs import Data, read_correlation, take_data

STRUCTURES = (
    "independence, exchangeable, ar1, unstructured, stationary, AR-M, stat_M_dep, "
    "non_stat_M_dep or fixed"
)

family_option = option(
    "--family",
    metavar="FAMILY",
    help="gaussian (the default), binomial, poisson, Gamma and so on, or an R call such as "
    "'binomial(link=probit)'.",
)

row_options = together(
    option("--weights", metavar="EXPR", help="Prior weights: a column or an R expression."),
    option("--offset", metavar="EXPR", help="An offset, such as 'log(time)'."),
    option("--subset", metavar="EXPR", help="The rows to use, such as 'age < 40'."),
)

cluster_options = together(
    option(
        "--id",
        multiple=True,
        required=True,
        metavar="COLUMN",
        help="The cluster. Repeat it where ids are reused: --id centre --id patient.",
    ),
    family_option,
    option("--waves", metavar="COLUMN", help="The visit of each row: numbers or dates."),
)

gee_options = together(
    row_options,
    option(
        "--estimator",
        metavar="NAME",
        help="Of the correlation: gee, geepack or pseudolikelihood. The last is always positive "
        "definite, and best with dropout.",
    ),
    option("--spacing", metavar="RULE", help="AR(1) lags by rank (the default) or distance."),
    option("--id-runs", is_flag=True, help="Start a cluster wherever the id changes, as R does."),
    option("--mv", "Mv", type=int, metavar="N", help="The order of AR-M and the M_dep structures."),
    option("--fixed", "R", metavar="FILE", help="The matrix of the fixed structure."),
    option("--scale-fix", is_flag=True, help="Fix the scale, instead of estimating it."),
    option("--scale-value", type=float, metavar="X", help="The value at which to fix it."),
)


def start_option(name: str = "start") -> Decorator:
    """``--start``, for the library's argument of that name."""
    text = "A starting value. Repeat it for each coefficient."
    return option("--start", name, multiple=True, type=float, metavar="X", help=text)


gee_vcov_option = option(
    "--vcov",
    metavar="TYPE",
    help="Standard errors: robust (the default) or naive; with few clusters CR2, mancl-derouen, "
    "kauermann-carroll, fay-graubard or jack.",
)

tol_options = together(
    option("--tol", type=float, metavar="X", help="The tolerance of the iteration."),
    option("--maxiter", type=int, metavar="N", help="The most iterations."),
)

epsilon_options = together(
    option("--epsilon", type=float, metavar="X", help="The tolerance of the iteration."),
    option("--maxit", type=int, metavar="N", help="The most iterations."),
)


def model_arguments(arguments: dict[str, Any]) -> tuple[dict[str, Any], Data]:
    """The keyword arguments of a model function, with the files read; and its data."""
    data = take_data(arguments)
    keywords = given(arguments | {"vcov": None, "cluster": None})  # These two follow the fit.
    if len(keywords.get("id", ())) == 1:
        keywords["id"] = keywords["id"][0]
    if "R" in keywords:
        keywords["R"] = read_correlation(keywords["R"])
    return keywords | {"data": data.frame}, data
