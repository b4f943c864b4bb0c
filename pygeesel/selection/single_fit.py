"""The criteria of one fitted GEE."""

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose, warn
from pygeesel.habits import explained
from pygeesel.inference.fit import Fit, analysis_of, any_analysis
from pygeesel.marginal import GeeFit
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.firth_start import plain_glm
from pygeesel.marginal.multinomial import MultinomialFit
from pygeesel.marginal.multinomial.analysis import MultinomialAnalysis
from pygeesel.marginal.solver import GeeSolution
from pygeesel.marginal.structures import structure
from pygeesel.runtime import serial_blas
from pygeesel.selection.categories import CategoryEvidence, evidence_of
from pygeesel.selection.definitions import NAMES, evaluate
from pygeesel.selection.evidence import Evidence


def criteria(fit: GeeFit | MultinomialFit, constant: bool = False) -> pd.Series:
    """Return all 17 criteria for a fit's working correlation. Smaller is better.

    The definitions are those in Patarini (2024) and Zhu & Zhu (2013), with the fit's own
    coefficients and scale.

    Parameters
    ----------
    fit : GeeFit or MultinomialFit
        An ordinal or nominal fit has all but G, PAC, EAIC and EBIC.
    constant : bool
        Add N log(2 pi) to GPC, GAIC and GBIC, as Zhu & Zhu's tables do.

    Returns
    -------
    Series
        A criterion that is not defined for the fit is NaN, and ``attrs["undefined"]`` says why.

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy().query("subject != 49")
    >>> fit = pg.gee("y ~ lbase + trt + lage", "subject", trial, "poisson", "exchangeable")
    >>> pg.criteria(fit)[["CIC", "GBIC"]].round(3).tolist()
    [7.144, 947.184]
    """
    with serial_blas():
        values, reasons = evaluate(_evidence(_checked(fit, "criteria"), constant))
    result = pd.Series(values, index=list(NAMES))
    result.attrs["undefined"] = reasons
    return result


@explained
def qic(fit: GeeFit | MultinomialFit, convention: str = "pan") -> pd.Series:
    """Return Pan's (2001) QIC and its parts, under the names that ``geepack::QIC`` gives them.

    The numbers are not geepack's. For those, and for several fits at once, use :func:`QIC`.

    Parameters
    ----------
    fit : GeeFit or MultinomialFit
    convention : {"pan", "geepack"}
        Pan divides the quasi-likelihood by the scale, and takes the independence information at
        the fit's own estimates. geepack leaves the scale and the weights out of the
        quasi-likelihood, and takes the information from a refitted independence model. An
        ordinal or nominal fit has only Pan's, whatever is asked for.

    Returns
    -------
    Series
        ``QIC``, ``QICu``, ``Quasi Lik``, ``CIC``, ``params`` and ``QICC``, which corrects QIC for
        few clusters.

    Examples
    --------
    >>> import pygeesel as pg
    >>> trial = pg.datasets.epilepsy().query("subject != 49")
    >>> fit = pg.geeglm("y ~ lbase + trt + lage", "poisson", trial, id="subject", corstr="ar1")
    >>> float(pg.qic(fit, "geepack")["QIC"].round(2))
    -3991.31
    """
    gee = _checked(fit, "qic")
    with serial_blas():
        evidence = _evidence(gee)
        k = evidence.dimension
        is_pans = choose("convention", convention, ("pan", "geepack")) == "pan"
        if is_pans or isinstance(gee, MultinomialAnalysis):
            (cic,), _ = evaluate(evidence, ["CIC"]) if evidence.p else ([0.0], None)
            quasi_likelihood = evidence.quasi_likelihood
        else:
            quasi_likelihood, cic = _geepack_parts(gee)
            k += fit.corstr == "fixed"  # geepack gives it one parameter, and holds that at 1.
    value = -2 * quasi_likelihood + 2 * cic
    spare = evidence.clusters.count - k - 1
    return pd.Series(
        {
            "QIC": value,
            "QICu": -2 * quasi_likelihood + 2 * evidence.p,
            "Quasi Lik": quasi_likelihood,
            "CIC": cic,
            "params": evidence.p,
            "QICC": value + 2 * k * (k + 1) / spare if spare > 0 else np.nan,
        },
        dtype=float,
    )


def _geepack_parts(gee: GeeAnalysis) -> tuple[float, float]:
    solution, problem = gee.solution, gee.solution.problem
    if problem.family.name == "Gamma":
        warn(
            "For the Gamma family geepack::QIC sums -y/(mu - log(mu)), which is not its "
            "quasi-likelihood. This uses -y/mu - log(mu), so only CIC equals R's."
        )
    start = plain_glm(gee.model).beta[gee.model.kept]
    independent = solution.again(problem, np.nan_to_num(start), structure=structure("independence"))
    rotation = np.linalg.solve(independent.equations.root, solution.equations.root)
    cic = np.trace(rotation @ solution.rotated_meat @ rotation.T) * solution.scale
    return solution.total(_unweighted_quasi_likelihood), float(cic / independent.scale)


def _unweighted_quasi_likelihood(solution: GeeSolution) -> float:
    problem = solution.problem
    return float(problem.family.variance.quasi_likelihood(problem.y, solution.mu).sum())


def _evidence(
    gee: GeeAnalysis | MultinomialAnalysis, constant: bool = False
) -> Evidence | CategoryEvidence:
    return evidence_of(
        gee.solution.calibrated if isinstance(gee, GeeAnalysis) else gee.solution, constant
    )


def gee_of(fit: object, wanted: str) -> GeeAnalysis | MultinomialAnalysis:
    """Return the inside of a fit that has criteria. ``wanted`` words the error for any other."""
    if isinstance(fit, MultinomialFit):
        return analysis_of(fit, MultinomialAnalysis, wanted)
    if isinstance(fit, Fit) and (analysis := any_analysis(fit)).population is not analysis:
        raise DataError(
            f"The criteria need a fit without dropout weights, not a {type(fit).__name__}. "
            "Compare its terms with anova or drop1."
        )
    return analysis_of(fit, GeeAnalysis, wanted)


def _checked(fit: GeeFit | MultinomialFit, function: str) -> GeeAnalysis | MultinomialAnalysis:
    gee = gee_of(
        fit,
        f"{function}() needs a fit from gee(), geeglm(), geese() or alr(), or an ordinal or "
        "nominal one, not a {}. A glm has aic and bic.",
    )
    if not fit.converged:
        warn("This fit did not converge, so its criteria may mislead. Refit with more iterations.")
    if isinstance(gee, MultinomialAnalysis):
        return gee
    if gee.solution.scale_varies:
        raise DataError(
            f"{function}() needs one scale for all rows, and this fit has a model for it. Refit "
            "without sformula, or compare terms with anova()."
        )
    if gee.model.nobs < gee.grouping.clusters.n_rows:
        raise DataError(
            f"{function}() needs a finite variance for every row, and rows of zero weight have "
            "none. Leave them out with subset=, and refit."
        )
    return gee
