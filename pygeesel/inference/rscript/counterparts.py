"""The table of the fitting functions that R has too."""

from collections.abc import Callable
from typing import NamedTuple

from pygeesel.inference.analysis import Analysis
from pygeesel.inference.call import Call
from pygeesel.inference.rscript.geese import write_geese
from pygeesel.inference.rscript.marginal import write_gee
from pygeesel.inference.rscript.regression import write_glm, write_glm_nb, write_lm
from pygeesel.inference.rscript.script import Draft, Script
from pygeesel.inference.rscript.syntax import no_counterpart


class Counterpart(NamedTuple):
    """``arguments`` are those that ``write`` passes on. Any other is refused, not ignored."""

    write: Callable[[Draft], None]
    arguments: str


_SHARED = "formula weights offset subset contrasts env"
_GEE = (
    "family id waves id_runs spacing corstr Mv R zcor estimator indefinite scale_fix scale_value "
    "method subcluster"
)
COUNTERPARTS = {
    "glm": Counterpart(write_glm, "family start epsilon maxit method"),
    "lm": Counterpart(write_lm, "tol"),
    "glm_nb": Counterpart(write_glm_nb, "link start init_theta epsilon maxit"),
    "gee": Counterpart(write_gee, f"{_GEE} b tol maxiter"),
    "geeglm": Counterpart(write_gee, f"{_GEE} start epsilon maxit std_err"),
    "geese": Counterpart(
        write_geese,
        "sformula id waves id_runs zcor corp b alpha gm family mean_link variance cor_link "
        "sca_link scale_fix scale_value corstr epsilon maxit trace jack j1s fij soffset zsca "
        "indefinite",
    ),
}


def script_of(analysis: Analysis, call: Call) -> Script:
    """Return the script that makes a fit in R. Raises a DataError if R cannot make it."""
    name = call.function.__name__
    if name not in COUNTERPARTS or not call.function.__module__.startswith("pygeesel."):
        no_counterpart(f"{name}()", f"Fits of {', '.join(COUNTERPARTS)} can be checked.")
    write, arguments = COUNTERPARTS[name]
    for argument in sorted(call.arguments.keys() - f"{_SHARED} {arguments}".split()):
        no_counterpart(f"the argument {argument} of {name}()", "Check the fit without it.")
    draft = Draft(analysis, call)
    write(draft)
    return draft.done()
