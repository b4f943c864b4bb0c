"""``gee`` and ``geeglm``: one solver, with the estimators and arguments of either R package."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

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
from pygeesel.regression.firth.method import is_firth
from pygeesel.runtime.dask_frames import is_dask_frame

_T = TypeVar("_T")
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
    method: str | None = None,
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
        Rows with a missing value in anything that the model uses are dropped. A Dask frame is
        fitted in place, from sums over its partitions.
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
        Report this scale, and use it in the naive variance. The estimates change only with
        ``method="firth"``.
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
    method : {"firth"}, optional
        Add Firth's penalty to a logistic GEE (Mondol & Rahman 2019), which keeps the estimates
        finite under separation. The default covariance is then ``"morel"``.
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

    def finish(prepared: Prepared) -> GeeAnalysis:
        names, is_whole = prepared.model.design.names, prepared.model.kept.all()
        start = starting_values(b, names, "b") if is_whole else None
        return analyse(prepared, chosen, "gee", given, start)

    check_subcluster(subcluster, "corstr", chosen.name == "nested")
    return GeeFit(fitted(given, "b", [chosen], finish), Call.record(gee, given))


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
    method: str | None = None,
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
        With ``method="firth"``, the default is 1.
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
    if is_firth(method) and std_err == "san.se":
        default = "morel"
    check_subcluster(subcluster, "corstr", chosen.name == "nested")
    finish = partial(analyse, chosen=chosen, package="geepack", given=given)
    analysis = fitted(given, "start", [chosen], finish)
    return GeeglmFit(replace(analysis, std_err=default), Call.record(geeglm, given))


def fitted(
    given: dict[str, Any],
    start_name: str,
    structures: Iterable[Structure],
    finish: Callable[[Prepared], _T],
) -> _T:
    """Prepare the data of a call for these structures, in memory or in partitions, and finish."""
    extras = {"subcluster": given.get("subcluster")}
    here = partial(prepare, given, start_name, given.get("zcor") is not None, extras=extras)
    if not is_dask_frame(given["data"]):
        return finish(here())
    from pygeesel.marginal.partitioned.preparation import fit_partitions

    return fit_partitions(given, start_name, _needs_rows(given, structures), here, finish)


def _needs_rows(given: Mapping[str, Any], structures: Iterable[Structure]) -> str | None:
    if is_firth(given.get("method")):
        return "a GEE with method='firth'"
    if given.get("zcor") is not None:
        return "a correlation from zcor, which has a line for each pair of rows"
    return "the nested correlation" if any(each.name == "nested" for each in structures) else None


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
    if controls["estimator"] != "geepack" and (weightless := prepared.n_weightless_rows):
        raise DataError(
            f"{weightless} row(s) have no weight or no trials, which would "
            "bias the scale and correlation. Leave them out with subset=."
        )
    check_visits(prepared, chosen)
    if is_firth(given.get("method")):
        from pygeesel.marginal import firth

        return firth.analyse(prepared, chosen, limit, **controls)
    if start is None:
        start, controls["starts_at_root"] = prepared.start, prepared.starts_at_root
    try:
        solution = solve(prepared.problem, chosen, start=start, **controls)
    except FitError as error:
        raise FitError(f"{error} {prepared.separation or ''}".rstrip()) from None
    return prepared.analysis(solution, limit)


def check_visits(prepared: Prepared, chosen: Structure) -> None:
    clusters = prepared.problem.clusters
    is_matrix = chosen.name == "fixed" and not chosen.by_pair
    size = len(chosen.given) if is_matrix and chosen.given is not None else 0
    if size > clusters.n_visits and prepared.has_waves:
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
            f"{clusters.largest} rows, and each value counts as a visit. If they are times, give "
            "the number of each visit, or use a GEE with corstr='ar1' and spacing='distance'."
        )
