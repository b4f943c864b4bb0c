"""``gee`` and ``geeglm``: one solver, with the estimators and arguments of either R package."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pygeesel.arguments import flag, positive, starting_values, whole
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, choose, warn
from pygeesel.families import FamilyLike
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.covariance import covariance_name
from pygeesel.marginal.preparation import Prepared, prepare
from pygeesel.marginal.result import GeeFit, GeeglmFit
from pygeesel.marginal.solver import ESTIMATORS, solve
from pygeesel.marginal.structures import Structure, structure
from pygeesel.marginal.subclusters import check_subcluster

_MOST_VISITS_PER_ROW = 3
_USUAL_ITERATIONS = 25


@explained
def gee(
    formula: Any,
    id: Any,
    data: Any = None,
    family: FamilyLike = "gaussian",
    corstr: str = "independence",
    Mv: int = 1,
    R: Any = None,
    b: Any = None,
    tol: float = 1e-3,
    maxiter: int = 25,
    scale_fix: bool = False,
    scale_value: float = 1,
    subset: Any = None,
    waves: Any = None,
    id_runs: bool = False,
    *,
    estimator: str = "gee",
    indefinite: str = "error",
    spacing: str = "rank",
    weights: Any = None,
    offset: Any = None,
    zcor: Any = None,
    subcluster: Any = None,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
) -> GeeFit:
    """Fit generalized estimating equations (Liang & Zeger 1986), as R's ``gee::gee`` does.

    Parameters
    ----------
    formula : str
        An R formula.
    id : str, array or list of str
        The cluster of each row, as a column, an R expression or an array. Give several columns,
        such as ``["centre", "id"]``, where ids are reused. The rows need not be sorted.
    data : data frame
        Rows with a missing value in anything that the model uses are dropped.
    family : str or Family
    corstr : str
        ``"independence"``, ``"exchangeable"``, ``"AR-M"``, ``"stat_M_dep"``,
        ``"non_stat_M_dep"``, ``"unstructured"`` or ``"fixed"``; or geepack's ``"ar1"`` and
        ``"userdefined"``; or ``"stationary"``, which is ``"stat_M_dep"`` with every lag; or
        ``"nested"``, with one correlation within subclusters and one between them.
    Mv : int
        The order of ``"AR-M"``, and the longest lag of the two M-dependent structures.
    R : matrix, optional
        The correlation between visits, for ``"fixed"``.
    b : array, optional
        Starting coefficients; by default, the glm's.
    tol, maxiter : float, int
        The iteration stops when no coefficient changes by more than the share ``tol``. The
        pseudo-likelihood also waits for alpha, and takes the default ``maxiter`` as 100.
    scale_fix, scale_value : bool, float
        Report this scale, and use it in the naive variance. The estimates do not change.
    subset, weights, offset : str or array, optional
        As in :func:`glm`. A row's variance is divided by its weight.
    waves : str or array, optional
        The visit of each row, which orders the rows and aligns missed visits. Without it, the
        rows of a cluster are its first visits, in their order. Several rows may share a visit
        if the structure takes no notice of visits.
    id_runs : bool
        Start a new cluster wherever the id changes, as R does.
    estimator : {"gee", "geepack", "pseudolikelihood"}
        How the correlation and the scale are estimated: by the moments of either R package, or by
        maximising the Gaussian pseudo-likelihood (Crowder 1985; Wang & Carey 2004). That is
        always positive definite, and is far better with dropout or strong correlation.
    indefinite : {"error", "keep"}
        What to do if the moments give a correlation that is not positive definite. ``"keep"``
        goes on as R does, with a warning.
    spacing : {"rank", "distance"}
        Whether the AR(1) lag between two waves is the difference of their ranks, as in geepack,
        or of their values. Dates count in days.
    zcor : array, optional
        As in :func:`geeglm`.
    subcluster : str, array or list of str, optional
        For ``"nested"``, each row's group within its cluster, such as the period of a stepped-wedge
        trial. The groups may differ in size, and their labels may be reused across clusters.
    contrasts, env : dict, optional
        As in :func:`glm`.

    Returns
    -------
    GeeFit

    Examples
    --------
    >>> import pygeesel as pg
    >>> epilepsy = pg.datasets.epilepsy()
    >>> fit = pg.gee("y ~ lbase + trt + lage", "subject", epilepsy, "poisson", "exchangeable")
    >>> round(fit.scale, 6), fit.alpha.round(6).tolist()
    (4.813232, [0.389608])
    """
    given = dict(locals())
    chosen = structure(corstr, Mv, R=R, zcor=zcor)
    prepared, start = _prepare(given, "b", chosen), None
    if prepared.model.kept.all():
        start = starting_values(b, prepared.model.design.names, "b")
    return GeeFit(analyse(prepared, chosen, "gee", given, start), Call.record(gee, given))


@explained
def geeglm(
    formula: Any,
    family: FamilyLike = "gaussian",
    data: Any = None,
    id: Any = None,
    waves: Any = None,
    weights: Any = None,
    offset: Any = None,
    corstr: str = "independence",
    zcor: Any = None,
    scale_fix: bool = False,
    std_err: str = "san.se",
    epsilon: float = 1e-4,
    maxit: int = 25,
    id_runs: bool = False,
    *,
    estimator: str = "geepack",
    indefinite: str = "error",
    subset: Any = None,
    spacing: str = "rank",
    Mv: int = 1,
    R: Any = None,
    subcluster: Any = None,
    scale_value: float | None = None,
    start: Any = None,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
) -> GeeFit:
    """Fit generalized estimating equations (Yan & Fine 2004), as R's ``geepack::geeglm`` does.

    It differs from :func:`gee` in how it estimates the scale and the correlation, in its stopping
    rule and in its printout. The arguments not listed here are as in :func:`gee`.

    Parameters
    ----------
    weights : str or array, optional
        They may vary within a cluster. A pair of rows counts in the correlation with the product
        of their weights, and the scale is the weighted mean of the squared residuals.
    corstr : str
        ``"independence"``, ``"exchangeable"``, ``"ar1"``, ``"unstructured"``, ``"userdefined"``
        or ``"fixed"``; or any structure of :func:`gee`.
    zcor : array, optional
        A row for each pair of rows in a cluster: 1:2, 1:3, ..., 2:3, ..., with clusters and rows
        in their order in the data. For ``"userdefined"``, the correlations are linear in its
        columns. For ``"fixed"``, it holds the correlations themselves.
    scale_fix, scale_value : bool, float
        Hold the scale at ``scale_value`` or, by default and as in R, at the starting glm's.
    std_err : str
        The fit's default covariance: ``"san.se"``, ``"jack"``, ``"j1s"`` or ``"fij"``, with R's
        chi-squared tests; or another type that :class:`GeeFit` lists.
    epsilon, maxit : float, int
        The iteration stops when no parameter changes by more than ``epsilon``.
    start : array, optional
        Starting coefficients for the glm that the iteration starts from.

    Returns
    -------
    GeeFit

    Examples
    --------
    >>> import pygeesel as pg
    >>> epilepsy = pg.datasets.epilepsy()
    >>> fit = pg.geeglm("y ~ lbase", "poisson", epilepsy, id="subject", corstr="ar1")
    >>> round(fit.scale, 6), fit.alpha.round(6).tolist()
    (4.923504, [0.546848])
    """
    given = dict(locals())
    chosen, default = structure(corstr, Mv, R=R, zcor=zcor), covariance_name(std_err)
    analysis = analyse(_prepare(given, "start", chosen), chosen, "geepack", given)
    return GeeglmFit(replace(analysis, std_err=default), Call.record(geeglm, given))


def _prepare(given: Mapping[str, Any], start_name: str, chosen: Structure) -> Prepared:
    check_subcluster(subcluster := given["subcluster"], "corstr", chosen.name == "nested")
    return prepare(given, start_name, given["zcor"] is not None, extras={"subcluster": subcluster})


def analyse(
    prepared: Prepared,
    chosen: Structure,
    package: str,
    given: Mapping[str, Any],
    start: Floats | None = None,
) -> GeeAnalysis:
    """Solve with the controls ``given``, under that R package's names for them."""
    tol, limit = ("tol", "maxiter") if package == "gee" else ("epsilon", "maxit")
    controls: Any = {"tol": positive(tol, given[tol]), "maxiter": whole(limit, given[limit])}
    controls["scale_fix"] = flag("scale_fix", given["scale_fix"])
    if given["scale_value"] is not None:
        controls["scale_value"] = positive("scale_value", given["scale_value"])
    controls["estimator"] = choose("estimator", given["estimator"], ESTIMATORS)
    controls["keep"] = choose("indefinite", given["indefinite"], ("error", "keep")) == "keep"
    if controls["estimator"] == "pseudolikelihood":
        controls["keep"] = False
        if controls["maxiter"] == _USUAL_ITERATIONS:
            controls["maxiter"] *= 4  # R's limit was set for the moments, which settle sooner.
    weights = prepared.model.outcome.weights
    if controls["estimator"] != "geepack" and weights is not None and not weights.all():
        raise DataError(
            f"{np.count_nonzero(weights == 0)} row(s) have no weight or no trials, which would "
            "bias the scale and correlation. Leave them out with subset=."
        )
    check_visits(prepared, chosen)
    start = prepared.start if start is None else start
    try:
        solution = solve(prepared.problem, chosen, start=start, **controls)
    except FitError as error:
        raise FitError(f"{error} {prepared.separation or ''}".rstrip()) from None
    return GeeAnalysis(prepared.model, prepared.grouping, solution, prepared.separation, limit)


def check_visits(prepared: Prepared, chosen: Structure) -> None:
    clusters = prepared.problem.clusters
    is_matrix = chosen.name == "fixed" and not chosen.by_pair
    size = len(chosen.given) if is_matrix and chosen.given is not None else 0
    if size > clusters.n_visits and "waves" in prepared.model.design.extras:
        raise DataError(
            f"R has {size} rows, but the rows used have {clusters.n_visits} visits, and it is not "
            "clear which of them is which. Cut R down to the visits that occur."
        )
    if not clusters.n_pairs and chosen.name != "independence":
        warn("Every cluster has one row, so the working correlation plays no part. Check id.")
    elif (
        chosen.uses_visits
        and clusters.times is None
        and clusters.n_visits > _MOST_VISITS_PER_ROW * clusters.largest
    ):
        warn(
            f"waves has {clusters.n_visits:,} distinct values, though no cluster has more than "
            f"{clusters.largest} rows, and each value counts as a visit. If they are times, use "
            "corstr='ar1' with spacing='distance', or give the number of each visit."
        )
