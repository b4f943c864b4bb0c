"""R's ``glm``, ``gee`` and ``geeglm`` for Python, and methods that R lacks.

The names in ``__all__`` are the public interface. Every other module is internal.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pygeesel import datasets, simulate, studies, testing
    from pygeesel.errors import (
        DataError,
        FitError,
        FormulaError,
        MissingExtraError,
        PygeeselError,
        PygeeselWarning,
    )
    from pygeesel.families import (
        Family,
        Gamma,
        binomial,
        gaussian,
        inverse_gaussian,
        negative_binomial,
        poisson,
        quasi,
        quasibinomial,
        quasipoisson,
        tweedie,
    )
    from pygeesel.formula import ModelMatrix, model_matrix
    from pygeesel.inference import Fit
    from pygeesel.inference.averages import (
        AverageEffects,
        avg_comparisons,
        avg_predictions,
        avg_slopes,
    )
    from pygeesel.inference.building import step, stepAIC, vif
    from pygeesel.inference.means import Means, emmeans, emtrends
    from pygeesel.inference.model_table import ModelTable, model_table
    from pygeesel.inference.pooling import Pooled, pool
    from pygeesel.io import read_data
    from pygeesel.marginal import GeeFit, gee, geeglm
    from pygeesel.marginal.dropout import DropoutFit, wglmgee
    from pygeesel.marginal.geese import GeeseFit, geese
    from pygeesel.marginal.multinomial import MultinomialFit, intrinsic_pars, nomLORgee, ordLORgee
    from pygeesel.marginal.odds_ratios import AlrFit, alr
    from pygeesel.regression import GlmFit, glm
    from pygeesel.regression.linear import LmFit, lm
    from pygeesel.regression.negative_binomial import NegativeBinomialFit, glm_nb
    from pygeesel.regression.robust import (
        RobustLikelihood,
        bump,
        misleading_evidence,
        robust_likelihood,
    )
    from pygeesel.regression.rsquared import rsq, rsq_table
    from pygeesel.runtime import get_threads, set_threads
    from pygeesel.selection import QIC, Selection, criteria, el_test, qic, select_corstr
    from pygeesel.spatial import Lorelogram, SpatialFit, lorelogram, spatial_logit

__version__ = "0.2.0"

# Names load on first use, so that `pygeesel --help` does not import the numerical stack.
_NAMESPACES = ("datasets", "simulate", "studies", "testing")
_EXPORTS = {
    "errors": "DataError FitError FormulaError MissingExtraError PygeeselError PygeeselWarning",
    "families": "Family Gamma binomial gaussian inverse_gaussian negative_binomial poisson quasi "
    "quasibinomial quasipoisson tweedie",
    "formula": "ModelMatrix model_matrix",
    "inference": "Fit",
    "inference.averages": "AverageEffects avg_comparisons avg_predictions avg_slopes",
    "inference.building": "step stepAIC vif",
    "inference.means": "Means emmeans emtrends",
    "inference.pooling": "Pooled pool",
    "inference.model_table": "ModelTable model_table",
    "io": "read_data",
    "marginal": "GeeFit gee geeglm",
    "marginal.dropout": "DropoutFit wglmgee",
    "marginal.multinomial": "MultinomialFit intrinsic_pars nomLORgee ordLORgee",
    "marginal.odds_ratios": "AlrFit alr",
    "marginal.geese": "GeeseFit geese",
    "regression.linear": "LmFit lm",
    "regression.negative_binomial": "NegativeBinomialFit glm_nb",
    "regression": "GlmFit glm",
    "regression.robust": "RobustLikelihood bump misleading_evidence robust_likelihood",
    "regression.rsquared": "rsq rsq_table",
    "runtime": "get_threads set_threads",
    "selection": "QIC Selection criteria el_test qic select_corstr",
    "spatial": "Lorelogram SpatialFit lorelogram spatial_logit",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = [
    "QIC",
    "AlrFit",
    "AverageEffects",
    "DataError",
    "DropoutFit",
    "Family",
    "Fit",
    "FitError",
    "FormulaError",
    "Gamma",
    "GeeFit",
    "GeeseFit",
    "GlmFit",
    "LmFit",
    "Lorelogram",
    "Means",
    "MissingExtraError",
    "ModelMatrix",
    "ModelTable",
    "MultinomialFit",
    "NegativeBinomialFit",
    "Pooled",
    "PygeeselError",
    "PygeeselWarning",
    "RobustLikelihood",
    "Selection",
    "SpatialFit",
    "alr",
    "avg_comparisons",
    "avg_predictions",
    "avg_slopes",
    "binomial",
    "bump",
    "criteria",
    "datasets",
    "el_test",
    "emmeans",
    "emtrends",
    "gaussian",
    "gee",
    "geeglm",
    "geese",
    "get_threads",
    "glm",
    "glm_nb",
    "intrinsic_pars",
    "inverse_gaussian",
    "lm",
    "lorelogram",
    "misleading_evidence",
    "model_matrix",
    "model_table",
    "negative_binomial",
    "nomLORgee",
    "ordLORgee",
    "poisson",
    "pool",
    "qic",
    "quasi",
    "quasibinomial",
    "quasipoisson",
    "read_data",
    "robust_likelihood",
    "rsq",
    "rsq_table",
    "select_corstr",
    "set_threads",
    "simulate",
    "spatial_logit",
    "step",
    "stepAIC",
    "studies",
    "testing",
    "tweedie",
    "vif",
    "wglmgee",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _NAMESPACES:
            return _import_module(f"pygeesel.{name}")
        if name not in _HOMES:
            raise _import_module("pygeesel.habits").missing_member("pygeesel", name, __all__)
        value = globals()[name] = getattr(_import_module(f"pygeesel.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


del TYPE_CHECKING
