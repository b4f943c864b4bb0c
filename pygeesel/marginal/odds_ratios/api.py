"""``alr``: a logistic model for the mean, and one for the odds ratios within clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pygeesel.arguments import positive, whole
from pygeesel.errors import DataError, FitError
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.inference.model import Model
from pygeesel.marginal.api import check_visits
from pygeesel.marginal.odds_ratios.analysis import AlrAnalysis
from pygeesel.marginal.odds_ratios.designs import pair_design, read_logor
from pygeesel.marginal.odds_ratios.result import AlrFit
from pygeesel.marginal.odds_ratios.solver import OddsRatios, solve
from pygeesel.marginal.preparation import prepare


@explained
def alr(
    formula: Any,
    id: Any = None,
    data: Any = None,
    waves: Any = None,
    logor: Any = "exchangeable",
    subset: Any = None,
    tol: float = 1e-3,
    *,
    subcluster: Any = None,
    maxiter: int = 25,
    offset: Any = None,
    start: Any = None,
    id_runs: bool = False,
    contrasts: Any = None,
    env: Mapping[str, Any] | None = None,
) -> AlrFit:
    """Fit alternating logistic regressions (Carey, Zeger & Diggle 1993) to a binary response.

    This is a logistic GEE in which two rows of a cluster have an odds ratio in place of a
    correlation, as with ``logor=`` in SAS's GENMOD. The arguments not listed here are as in
    :func:`gee`.

    Parameters
    ----------
    logor : str or matrix
        ``"exchangeable"`` has one log odds ratio, ``"fullclust"`` one for each pair of visits,
        ``"toeplitz"`` one for each lag, and ``"nested"`` one within and one between subclusters.
        A matrix is a design for them. It has a row for each pair of visits, in the order 1:2, 1:3,
        ..., 2:3, ...; or for each pair of rows, as ``zcor`` has in :func:`geeglm`.
    waves : str or array, optional
        The visit of each row, which counts by its rank. Without it, a cluster's rows are its visits
        1, 2, 3 and so on.
    tol, maxiter : float, int
        The iteration stops when no fitted log odds or log odds ratio changes by more than ``tol``.
    subcluster : str, array or list of str, optional
        The group of each row within its cluster, for ``"nested"``.
    start : array, optional
        Starting coefficients for the glm that the iteration starts from.

    Returns
    -------
    AlrFit

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.alr("I(y > 4) ~ lbase + trt", "subject", pg.datasets.epilepsy())
    >>> fit.alpha.round(4).tolist()
    [0.9121]
    """
    given = dict(locals())
    name = read_logor(logor, subcluster)
    tol, maxiter = positive("tol", tol), whole("maxiter", maxiter)
    fixed = {"family": "binomial", "weights": None}
    prepared = prepare(given | fixed, "start", False, "rank", {"subcluster": subcluster})
    model, grouping = prepared.model, prepared.grouping
    _require_binary(model)
    design = pair_design(name, logor, grouping)
    check_visits(prepared, OddsRatios(design=design, mu=np.empty(0)))
    try:
        solution = solve(prepared.problem, design, prepared.start, tol, maxiter)
    except FitError as error:
        raise FitError(f"{error} {prepared.separation or ''}".rstrip()) from None
    analysis = AlrAnalysis(model, grouping, solution, prepared.separation)
    return AlrFit(analysis, Call.record(alr, given))


def _require_binary(model: Model) -> None:
    y, trials = model.outcome.y, model.outcome.weights
    if ((y != 0) & (y != 1)).any() or (trials is not None and np.any(trials != 1)):
        raise DataError(
            f"Odds ratios need one yes or no in each row, and {model.design.response.name} has "
            "proportions or counts. Give each trial its own row, or use gee."
        )
