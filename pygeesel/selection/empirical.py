"""The empirical likelihood ratio for a mean (Owen 1988, 2001)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pygeesel._ext import selection as kernels
from pygeesel.arguments import numeric_array
from pygeesel.errors import DataError, FitError
from pygeesel.report.numbers import format_number, format_pvalues
from pygeesel.report.printout import Block, Printout, Text
from pygeesel.runtime import serial_blas, vector_level

_STEPS_PER_CALL = 10  # Few enough that Ctrl-C is seen soon.
_MOST_CALLS = 200
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True, repr=False, eq=False)
class EmpiricalLikelihoodTest(Printout):
    """The result of :func:`el_test`.

    Attributes
    ----------
    statistic : float
        -2 log R. It is infinite where ``mu`` is not inside the convex hull of the data.
    df : int
        The number of linearly independent columns.
    p_value : float
        From the chi-squared distribution.
    weights : ndarray
        The probabilities, summing to 1, that give the data the mean ``mu``; NaN if none exist.
    """

    statistic: float
    df: int
    p_value: float
    weights: np.ndarray

    def _blocks(self) -> list[Block]:
        p_value = format_pvalues([self.p_value], 4)[0]
        lines = [
            "Empirical likelihood test of a mean",
            "",
            f"-2 log R = {format_number(self.statistic, 5)}, df = {self.df}, "
            f"p-value {'' if p_value.startswith('<') else '= '}{p_value}",
        ]
        if np.isinf(self.statistic):
            lines.append("The hypothesised mean is not inside the convex hull of the data.")
        return [Text(lines)]


def el_test(x: ArrayLike, mu: ArrayLike) -> EmpiricalLikelihoodTest:
    """Test that the rows of ``x`` have the mean ``mu``, by empirical likelihood.

    The method is Owen's (1988); R's counterpart is ``emplik::el.test``.

    Parameters
    ----------
    x : array or data frame
        One observation a row; a vector holds observations of one variable.
    mu : float or array
        The mean under the null hypothesis, one value for each column.

    Examples
    --------
    >>> import pygeesel as pg
    >>> pg.el_test([0, 1, 1, 1], 0.5).weights.round(3).tolist()
    [0.5, 0.167, 0.167, 0.167]
    >>> pg.el_test([0, 1, 1, 1], 2).statistic
    inf
    """
    if isinstance(x, pd.DataFrame) and isinstance(mu, pd.Series) and set(mu.index) == set(x):
        mu = mu[x.columns]
    data, mean = numeric_array(x, "x"), numeric_array(mu, "mu").ravel()
    if data.ndim not in (1, 2) or not data.size or len(data) < 2:
        raise DataError(f"x needs two or more observations, one a row; its shape is {data.shape}.")
    data = data.reshape(len(data), -1)
    if len(mean) not in (1, data.shape[1]):
        raise DataError(f"mu has {len(mean)} values, but x has {data.shape[1]} column(s).")
    for name, values in (("x", data), ("mu", mean)):
        if not np.isfinite(values).all():
            raise DataError(f"{name} holds missing or infinite values. Remove them first.")
    with serial_blas():
        basis = _orthonormal((data - mean).T)
        df = len(basis)
        statistic, tilt = log_ratio(basis)
    weights = 1 / (len(tilt) * tilt)
    return EmpiricalLikelihoodTest(
        statistic, df, float(special.chdtrc(df, statistic)) if df else 1.0, weights
    )


def log_ratio(functions: np.ndarray) -> tuple[float, np.ndarray]:
    """Return -2 log R and 1 / (n weights) for a zero mean of the columns, which are overwritten."""
    d, n = functions.shape
    tilt, work = np.empty(n), np.empty(n + d * (d + 1))
    tilt.fill(1.0)
    for _ in range(_MOST_CALLS):
        if not len(functions):
            return 0.0, tilt
        ending, dual = kernels.maximise_dual(vector_level(), functions, tilt, work, _STEPS_PER_CALL)
        if ending == kernels.CONVERGED:
            return max(0.0, 2 * dual), tilt
        if ending == kernels.UNBOUNDED:
            return np.inf, np.full(n, np.nan)
        if ending == kernels.ILL_CONDITIONED:
            functions = _orthonormal(functions)
    raise FitError(
        "The empirical likelihood did not converge. Check the data for extreme outliers."
    )


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the rows, which has the same likelihood ratio."""
    size = np.abs(rows).max(axis=1)
    rows = rows[size > 0] / size[size > 0, None]
    if not len(rows):
        return rows
    left, values, _ = np.linalg.svd(rows, full_matrices=False)
    kept = values > _RANK_TOLERANCE * values[0]
    # Multiplying, not taking the right vectors, keeps each observation's own relative accuracy.
    return np.ascontiguousarray((left[:, kept] / values[kept]).T @ rows)
