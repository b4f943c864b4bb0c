"""The criteria of one fitted GEE."""

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, choose, warn
from pygeesel.marginal import GeeFit
from pygeesel.marginal.solver import GeeSolution, solve
from pygeesel.marginal.structures import structure
from pygeesel.regression.solver import fit_irls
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
        values, reasons = evaluate(Evidence(_solution(fit, "criteria"), constant))
    result = pd.Series(values, index=list(NAMES))
    result.attrs["undefined"] = reasons
    return result


def qic(fit: GeeFit, convention: str = "pan") -> pd.Series:
    """Return Pan's (2001) QIC and its parts, under the names that ``geepack::QIC`` gives them.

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
    solution = _solution(fit, "qic")
    with serial_blas():
        evidence = Evidence(solution)
        if choose("convention", convention, ("pan", "geepack")) == "pan":
            (cic,), _ = evaluate(evidence, ["CIC"]) if evidence.p else ([0.0], None)
            quasi_likelihood = evidence.quasi_likelihood
        else:
            quasi_likelihood, cic = _geepack_parts(fit._solution)
    value, k = -2 * quasi_likelihood + 2 * cic, evidence.dimension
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


def _geepack_parts(solution: GeeSolution) -> tuple[float, float]:
    problem = solution.problem
    if problem.family.name == "Gamma":
        warn(
            "For the Gamma family geepack::QIC sums -y/(mu - log(mu)), which is not its "
            "quasi-likelihood. This uses -y/mu - log(mu), so only CIC equals R's."
        )
    glm = fit_irls(
        problem.x, problem.y, problem.family, weights=problem.weights, offset=problem.offset
    )
    independent = solve(
        problem,
        structure("independence"),
        start=glm.beta,
        estimator=solution.estimator,
        tol=solution.tol,
        maxiter=solution.maxiter,
        scale_fix=solution.scale_is_fixed,
        scale_value=solution.scale,
    )
    rotation = np.linalg.solve(independent.equations.root, solution.equations.root)
    cic = np.trace(rotation @ solution.rotated_meat @ rotation.T) * solution.scale
    terms = problem.family.variance.quasi_likelihood(problem.y, solution.mu)
    return float(terms.sum()), float(cic / independent.scale)


def _solution(fit: GeeFit, function: str) -> GeeSolution:
    if not isinstance(fit, GeeFit):
        raise DataError(
            f"{function}() needs a fit from gee() or geeglm(), not a {type(fit).__name__}. "
            "A glm has aic and bic."
        )
    if not fit.converged:
        warn("This fit did not converge, so its criteria may mislead. Refit with more iterations.")
    weights = fit._solution.problem.weights
    if weights is not None and not weights.all():
        raise DataError(
            f"{function}() needs a finite variance for every row, and rows of zero weight have "
            "none. Leave them out with subset=, and refit."
        )
    return fit._calibrated
