"""``emmeans`` and ``emtrends``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pygeesel.arguments import positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose, warn
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.nodes import Node
from pygeesel.formula.parser import parse
from pygeesel.formula.table import Table
from pygeesel.habits import explained
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.means.grid import Grid
from pygeesel.inference.means.request import read_request
from pygeesel.inference.means.result import updated


@explained
def emmeans(
    fit: Any,
    specs: Any,
    by: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    type: str = "link",
    weights: Any = "equal",
    offset: Any = None,
    regrid: str | None = None,
    level: float = 0.95,
    adjust: str | None = None,
    df: float | None = None,
    vcov: CovarianceChoice = None,
    cluster: Any = None,
    mode: str | None = None,
) -> Any:
    """Return estimated marginal means (Searle, Speed and Milliken 1980), as R's ``emmeans`` does.

    The model predicts for every combination of the factors' levels, with each numeric variable at
    its mean. The predictions are then averaged over the factors that ``specs`` leaves out.

    Parameters
    ----------
    fit
        Any of pygeesel's fits, or the result of :func:`pool`.
    specs : str or list of str
        Names, or a formula such as ``"~ trt | visit"``, which gives the means of ``trt`` within
        each visit. ``"pairwise ~ trt"`` adds those contrasts.
    by : str or list of str, optional
        The same as the variables after the bar.
    at : dict, optional
        Values for some variables, such as ``{"age": [40, 60]}``.
    type : {"link", "response"}
        The scale of the results. On the response's, contrasts of logs are ratios.
    weights : str or array
        ``"equal"``, ``"proportional"``, ``"outer"``, ``"cells"`` or ``"flat"``; or a number for
        each combination that is averaged over.
    offset : float or array, optional
        The offset of the means, such as 0 for rates. By default, it is the fit's mean offset.
    regrid : {"response"}, optional
        Go to the response's scale before averaging, so that contrasts are differences there.
    level, adjust
        As in :class:`Means`. With contrasts in ``specs``, ``adjust`` is theirs.
    df : float, optional
        Degrees of freedom, in place of the covariance's own.
    vcov, cluster : optional
        A type of the fit's ``vcov``, or a matrix.
    mode : str, optional
        For a :class:`MultinomialFit`: ``"latent"``, the default of the cumulative links;
        ``"prob"``, that of the others; ``"linear.predictor"``, ``"cum.prob"``, ``"exc.prob"`` or
        ``"mean.class"``. Probabilities add the response to the variables, and the next three add
        ``cut``.

    Returns
    -------
    Means
        For a two-sided formula, an object with ``emmeans`` and ``contrasts``.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.geeglm("y ~ lbase + trt", "poisson", pg.datasets.epilepsy(), id="subject")
    >>> pg.emmeans(fit, "~ trt", type="response").pairs().tidy()["estimate"].round(3).tolist()
    [1.109]
    """
    request = read_request(fit, mode, specs, by, at, weights, regrid, df, vcov, cluster)
    summary = request.summary(lambda member: request.means(member, offset), request.heading)
    if type == "response" and request.is_latent:
        warn("A latent mean has no response scale. For probabilities, use mode='prob'.")
    if regrid is None:
        summary = replace(summary, scale=request.scale)
    elif request.scale is not None:
        summary = replace(summary, heading=request.scale.heading)
    if request.grid.interacts:
        note = "NOTE: Results may be misleading due to involvement in interactions"
        summary = replace(summary, above=(*summary.above, note))
    return request.result(updated(summary, {"type": type, "level": level}), adjust)


@explained
def emtrends(
    fit: Any,
    specs: Any,
    var: str,
    by: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
    weights: Any = "equal",
    delta_var: float | None = None,
    regrid: str | None = None,
    level: float = 0.95,
    adjust: str | None = None,
    df: float | None = None,
    vcov: CovarianceChoice = None,
    cluster: Any = None,
    mode: str | None = None,
) -> Any:
    """Return the slopes of the linear predictor along ``var``, as R's ``emtrends`` does.

    The arguments not listed here, and the result, are those of :func:`emmeans`.

    Parameters
    ----------
    var : str
        A numeric variable, or a function of one, such as ``"log(dose)"``.
    delta_var : float, optional
        The step over which the slope is taken. As in R, it is a thousandth of the variable's range.
    regrid : {"response"}, optional
        Give the slopes of the mean itself.

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.geeglm("y ~ period * trt", "poisson", pg.datasets.epilepsy(), id="subject")
    >>> pg.emtrends(fit, "~ trt", var="period").tidy()["estimate"].round(3).tolist()
    [-0.044, -0.074]
    """
    request = read_request(fit, mode, specs, by, at, weights, regrid, df, vcov, cluster)
    name, step, change = _steps(request.grid, var, delta_var)
    summary = request.summary(
        lambda member: request.trends(member, name, step, change), f"{var}.trend"
    )
    summary = replace(summary, response=f"Slope along {var}")
    return request.result(updated(summary, {"level": level}), adjust)


def _steps(grid: Grid, var: str, delta: float | None) -> tuple[str, float, Floats]:
    """Return the variable to move, its step, and the change of ``var`` in each row."""
    node: Node | None = None
    if not isinstance(var, str) or var in grid.variables or "(" not in var:
        name = choose("variable of the model", var, grid.roles.predictors)
    elif len(names := set((node := parse(var)).names()) & set(grid.roles.predictors)) == 1:
        name = names.pop()
    else:
        raise DataError(f"var must be a function of one of the model's variables, not {var!r}.")
    observed = grid.variables[name].observed
    if observed.kind != "double" or name in grid.roles.factors:
        raise DataError(
            f"{name} is a factor, a logical or a date in this model, so it has no slope. Compare "
            "its levels with emmeans()."
        )
    step = (
        float(np.ptp(observed.data)) / 1000 or 1e-3
        if delta is None
        else positive("delta_var", delta)
    )
    before = grid.column(name)
    ends = [before, before + step]
    if node is not None:
        recipe: Any = grid.designs[0].spec.recipe
        tables = [Table({name: values}) for values in ends]
        ends = [Evaluator(t, memory=recipe.memory).evaluate(node).numbers().ravel() for t in tables]
    change = ends[1] - ends[0]
    if change.shape != before.shape or not (np.isfinite(change) & (change != 0)).all():
        raise DataError(
            f"{var} does not change with {name} at the values of the grid. Set them in at=."
        )
    return name, step, change
