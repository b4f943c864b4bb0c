"""What ``robust_likelihood`` returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pygeesel.arguments import check_level
from pygeesel.errors import DataError, choose, warn
from pygeesel.regression.robust import plots, printing
from pygeesel.regression.robust.adjusted import TYPES, far_arithmetic
from pygeesel.regression.robust.analysis import RobustAnalysis
from pygeesel.regression.robust.arguments import numbers, strength
from pygeesel.regression.robust.printing import RobustSummary, RobustTest
from pygeesel.report.figures import Axes, Figure
from pygeesel.report.printout import Block, Printout, blocks_of


class RobustLikelihood(Printout):
    """The adjusted profile likelihood of one coefficient, or of several at once.

    :func:`robust_likelihood` makes it. With several coefficients, ``test`` and ``loglik`` are
    joint, while ``confint``, ``support`` and ``plot`` take the coefficients one by one.
    """

    def __init__(self, analysis: RobustAnalysis, adjusted: bool = True) -> None:
        self._analysis, self._adjusted = analysis, adjusted
        self._joint = analysis.joint.version(adjusted)

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients."""
        return self._analysis.names

    @property
    def estimate(self) -> float | pd.Series:
        """The maximum. Under separation it is infinite, or NaN if its sign is open too."""
        return self._by_coefficient(self._joint.estimate)

    @property
    def std_error(self) -> float | pd.Series:
        """The sandwich standard error."""
        return self._by_coefficient(self._joint.standard_errors)

    @property
    def factor(self) -> float | pd.DataFrame:
        """The power ``a/b``, model variance over sandwich variance; for several, ``A B^-1``."""
        factor, names = self._joint.factor, list(self.names)
        return float(factor[0, 0]) if len(names) == 1 else pd.DataFrame(factor, names, names)

    @property
    def df_residual(self) -> float:
        """The denominator degrees of freedom of the F tests; infinite for chi-squared tests."""
        return self._joint.df

    @cached_property
    def naive(self) -> RobustLikelihood:
        """The same likelihood without the adjustment, with all the same methods."""
        return RobustLikelihood(self._analysis, adjusted=False)

    def loglik(self, values: ArrayLike) -> Any:
        """Return the adjusted profile log-likelihood, less its maximum.

        Parameters
        ----------
        values : float or array
            With several coefficients, the last axis runs over them.

        Returns
        -------
        float or ndarray
            Minus infinity where no valid means have that value.
        """
        points = self._points("values", values)
        rows = points.reshape(-1, len(self.names))
        with far_arithmetic():
            drops = np.array([self._joint.statistic("lr", point) for point in rows])
        result = (0.0 - drops / 2).reshape(points.shape[:-1])
        return result if result.ndim else float(result)

    def test(self, value: ArrayLike = 0, type: str = "lr") -> RobustTest:
        """Test that the coefficients equal ``value``.

        Parameters
        ----------
        value : float or array
            One number for all the coefficients, or one for each.
        type : {"lr", "score", "wald"}

        Returns
        -------
        RobustTest
            Has ``statistic``, ``p_value``, ``df`` and ``df_residual``.
        """
        type, point = _test_type(type), self._point(value)
        return printing.tested(self._analysis, self._adjusted, type, point)

    def confint(self, level: float = 0.95, type: str = "lr") -> Any:
        """Return the confidence interval that inverts the test of that type.

        An end that does not exist is infinite, and a warning gives the reason.

        Parameters
        ----------
        level : float
        type : {"lr", "score", "wald"}

        Returns
        -------
        tuple or DataFrame
            ``(low, high)``; with several coefficients, a row of them for each.
        """
        level, type = check_level(level), _test_type(type)
        return self._reported(
            *self._analysis.ends(self._adjusted, type, lambda single: single.cutoff(level))
        )

    def support(self, k: float = 8) -> Any:
        """Return the 1/k support interval: values with at least 1/k of the largest likelihood.

        The result has the form of :meth:`confint`. Royall (1997) calls ``k=8`` fairly strong
        evidence and ``k=32`` strong.
        """
        cutoff = 2 * np.log(strength(k))
        return self._reported(*self._analysis.ends(self._adjusted, "lr", lambda _: cutoff))

    def summary(self, value: ArrayLike = 0, level: float = 0.95, k: float = 8) -> RobustSummary:
        """Return the naive and robust tests and intervals side by side.

        Its ``tests`` and ``intervals`` are data frames. Printing the likelihood shows it too.
        """
        return printing.summarise(
            self._analysis, self._point(value), check_level(level), strength(k)
        )

    def plot(self, k: float = 8, *, ax: Axes | None = None) -> Figure | Axes:
        """Draw the naive and robust likelihoods with their 1/k support intervals.

        Each coefficient gets a panel, so ``ax`` takes one coefficient only.
        """
        return plots.likelihood_plot(self._analysis, strength(k), ax)

    def _blocks(self) -> list[Block]:
        return blocks_of(self.summary())

    def _by_coefficient(self, values: np.ndarray) -> float | pd.Series:
        return float(values[0]) if len(values) == 1 else pd.Series(values, self.names, copy=True)

    def _points(self, name: str, values: ArrayLike) -> np.ndarray:
        """The values, with a last axis over the coefficients."""
        size = len(self.names)
        if size > 1 and isinstance(values, dict | pd.Series | pd.DataFrame):
            labels = list(values.keys())
            if set(labels) == set(self.names):
                values = np.array([values[name] for name in self.names]).T
            elif any(isinstance(label, str) for label in labels):
                raise DataError(f"{name} is labelled {labels}, but needs {list(self.names)}.")
        array = numbers(name, values)
        if size == 1 or array.ndim == 0:
            return np.repeat(array[..., None], size, axis=-1)
        if array.shape[-1] != size:
            raise DataError(
                f"{name} needs {size} numbers to a row, for {list(self.names)}, "
                f"but has shape {array.shape}."
            )
        return array

    def _point(self, value: ArrayLike) -> np.ndarray:
        point, size = self._points("value", value), len(self.names)
        if point.size != size:
            raise DataError(
                f"value must be one number{', or one for each coefficient' * (size > 1)}."
            )
        return point.reshape(size)

    def _reported(self, ends: np.ndarray, reasons: list[str]) -> Any:
        if reasons:
            warn(" ".join(reasons))
        if len(ends) == 1:
            return tuple(ends[0].tolist())
        return pd.DataFrame(ends, index=list(self.names), columns=["low", "high"])


def _test_type(type: str) -> str:
    spelled = type.lower() if isinstance(type, str) else type
    return choose("type of test", {"lrt": "lr"}.get(str(spelled), spelled), TYPES)
