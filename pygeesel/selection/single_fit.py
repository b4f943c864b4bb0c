"""The criteria of one fitted GEE."""

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose, warn
from pygeesel.habits import explained
from pygeesel.inference.fit import analysis_of
from pygeesel.marginal import GeeFit
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.structures import structure
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.runtime import serial_blas
from pygeesel.selection.definitions import NAMES, evaluate
from pygeesel.selection.evidence import Evidence


def criteria(fit: GeeFit, constant: bool = False) -> pd.Series:
    """Return all 17 criteria for a fit's working correlation. Smaller is better.

    The definitions are those in Patarini (2024) and Zhu & Zhu (2013), with the fit's own
    coefficients and scale.

    Parameters
    ----------
    fit : GeeFit
        From :func:`gee` or :func:`geeglm`.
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
        values, reasons = evaluate(
            Evidence(_checked(fit, "criteria").solution.calibrated, constant)
        )
    result = pd.Series(values, index=list(NAMES))
    result.attrs["undefined"] = reasons
    return result


@explained
def qic(fit: GeeFit, convention: str = "pan") -> pd.Series:
    """Return Pan's (2001) QIC and its parts, under the names that ``geepack::QIC`` gives them.

    The numbers are not geepack's. For those, and for several fits at once, use :func:`QIC`.

    Parameters
    ----------
    fit : GeeFit
    convention : {"pan", "geepack"}
        Pan divides the quasi-likelihood by the scale, and takes the independence information at
        the fit's own estimates. geepack leaves the scale and the weights out of the
        quasi-likelihood, and takes the information from a refitted independence model.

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
        evidence = Evidence(gee.solution.calibrated)
        k = evidence.dimension
        if choose("convention", convention, ("pan", "geepack")) == "pan":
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
    start = GlmAnalysis.of(gee.model).beta[gee.model.kept]
    independent = solution.again(problem, np.nan_to_num(start), structure=structure("independence"))
    rotation = np.linalg.solve(independent.equations.root, solution.equations.root)
    cic = np.trace(rotation @ solution.rotated_meat @ rotation.T) * solution.scale
    terms = problem.family.variance.quasi_likelihood(problem.y, solution.mu)
    return float(terms.sum()), float(cic / independent.scale)


def _checked(fit: GeeFit, function: str) -> GeeAnalysis:
    wanted = f"{function}() needs a fit from gee() or geeglm(), not a {{}}. A glm has aic and bic."
    gee = analysis_of(fit, GeeAnalysis, wanted)
    if gee.solution.scale_varies:
        raise DataError(
            f"{function}() needs one scale for all rows, and this fit has a model for it. Refit "
            "without sformula, or compare terms with anova()."
        )
    if not fit.converged:
        warn("This fit did not converge, so its criteria may mislead. Refit with more iterations.")
    weights = gee.solution.problem.weights
    if weights is not None and not weights.all():
        raise DataError(
            f"{function}() needs a finite variance for every row, and rows of zero weight have "
            "none. Leave them out with subset=, and refit."
        )
    return gee
