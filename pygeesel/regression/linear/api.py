"""``lm``: from a formula and data to a fitted linear model."""

from collections.abc import Mapping
from typing import Any

from pygeesel.algebra.aliasing import ALIAS_TOLERANCE
from pygeesel.arguments import positive
from pygeesel.errors import DataError
from pygeesel.families import gaussian
from pygeesel.habits import explained
from pygeesel.inference.call import Call
from pygeesel.inference.model import Model, design_of
from pygeesel.regression.linear.analysis import LmAnalysis
from pygeesel.regression.linear.result import LmFit


@explained
def lm(
    formula: Any,
    data: Any = None,
    subset: Any = None,
    weights: Any = None,
    *,
    offset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    tol: float = 1e-7,
    env: Mapping[str, Any] | None = None,
) -> LmFit:
    """Fit a linear model by weighted least squares, as R's ``lm`` does.

    Parameters
    ----------
    formula : str
        An R formula, with one numeric or logical response.
    data : data frame
        From pandas, polars or Arrow, or a dict of arrays. Incomplete rows are dropped.
    subset, weights, offset : str or array, optional
        A column's name, an R expression, or a value for each row.
    contrasts : dict, optional
        The coding of factors, such as ``{"g": "contr.sum"}``.
    tol : float
        A column is aliased if those on its left leave less than this share of its length.
        It lies from ``1e-11``, which is a glm's, to ``1e-7``.
    env : dict, optional
        Values and functions for the formula, beside the columns of ``data``.

    Returns
    -------
    LmFit

    Examples
    --------
    >>> import pygeesel as pg
    >>> fit = pg.lm("log(y + 1) ~ lbase + trt", pg.datasets.epilepsy())
    >>> fit.df_residual, round(fit.r_squared, 4)
    (233, 0.4599)
    """
    given = dict(locals())
    if not ALIAS_TOLERANCE <= positive("tol", tol) <= 1e-7:
        raise DataError(f"tol must lie from {ALIAS_TOLERANCE:g} to 1e-07, not {tol:g}.")
    design = design_of(given, {})
    if design.response is not None and design.response.kind == "matrix":
        raise DataError(
            f"The response {design.response.name} has several columns, and lm takes one. Fit "
            "each in turn. For cbind(successes, failures), use glm with family='binomial'."
        )
    return LmFit(LmAnalysis.fitted(Model.of(design, gaussian()), tol), Call.record(lm, given))
