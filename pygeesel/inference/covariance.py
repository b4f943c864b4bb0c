"""A covariance of the coefficients, with the reference distribution that goes with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pygeesel.arguments import check_level, numeric_array
from pygeesel.errors import DataError


@dataclass(frozen=True, eq=False)
class Covariance:
    """``matrix`` covers the coefficients that are not aliased.

    ``df`` is the t distribution's, infinite for the normal. It may be a function that gives one
    for each row of a contrast matrix. With ``normal_intervals``, only the coefficients' p-values
    use it, as with R's ``summary.glm`` and ``confint.default``. A ``caveat`` is given as a
    warning with the tidy tables and intervals, which have no room for a summary's notes.
    """

    name: str
    matrix: np.ndarray
    df: float | Callable[[np.ndarray], np.ndarray] = np.inf
    normal_intervals: bool = False
    caveat: str | None = None

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.matrix))

    def degrees(self, contrasts: np.ndarray | None = None) -> np.ndarray:
        """Return the degrees of freedom of each contrast; by default, of each coefficient."""
        if callable(self.df):
            return self.df(np.eye(len(self.matrix)) if contrasts is None else contrasts)
        return np.full(len(self.matrix if contrasts is None else contrasts), float(self.df))


def given_covariance(matrix: ArrayLike, names: Sequence[str], kept: np.ndarray) -> Covariance:
    """Check a user's matrix, which may leave out the aliased coefficients."""
    wanted = [name for name, keep in zip(names, kept, strict=True) if keep]
    if isinstance(matrix, pd.DataFrame):
        if not (set(wanted) <= set(matrix.index) and set(wanted) <= set(matrix.columns)):
            raise DataError("The rows and columns of vcov must carry the coefficients' names.")
        matrix = matrix.loc[wanted, wanted]
    values = numeric_array(matrix, "vcov")
    if values.shape == (len(names), len(names)):
        values = values[np.ix_(kept, kept)]
    if (
        values.shape != (len(wanted), len(wanted))
        or not np.isfinite(values).all()
        or (np.diag(values) < 0).any()
    ):
        raise DataError(
            f"vcov must name a covariance type, or be a finite {len(wanted)} x {len(wanted)} "
            "covariance matrix."
        )
    return Covariance("given", values)


def two_sided_p(statistic: np.ndarray, df: np.ndarray | float = np.inf) -> np.ndarray:
    """Return two-sided p-values from the t distribution, or the normal where df is infinite."""
    tail = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(tail), special.stdtr(df, tail))


def critical_value(level: float, df: np.ndarray | float = np.inf) -> np.ndarray:
    """Return the half-width, in standard errors, of an interval of that level."""
    tail = (1 - check_level(level)) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))
