"""Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.inference.combinations import Combinations, Curve
from pygeesel.inference.wald import independent_rows

_LEAST_SHARE = 1e-4  # As in mice, so that equal imputations leave finite degrees of freedom.


class Variances(NamedTuple):
    """Estimates from ``m`` imputations, under the names that mice gives their parts."""

    m: int
    estimate: Floats
    ubar: Floats
    b: Floats
    dfcom: Floats

    @classmethod
    def of(
        cls, tables: Sequence[tuple[Floats, Floats, Floats]], dfcom: float, is_given: bool
    ) -> "Variances":
        """Pool estimates, errors and df. ``dfcom`` replaces infinite df or, if given, all."""
        values, errors, df = np.array(tables).transpose(1, 0, 2)
        complete = np.where(np.isinf(df) | is_given, dfcom, df).mean(axis=0)
        return cls(
            len(tables), values.mean(0), (errors**2).mean(0), values.var(0, ddof=1), complete
        )

    @property
    def t(self) -> Floats:
        return self.ubar + (1 + 1 / self.m) * self.b

    @property
    def share(self) -> Floats:
        """The share of the variance that is due to the missing data, lambda."""
        return (1 + 1 / self.m) * self.b / np.where(self.t > 0, self.t, 1)

    @property
    def df(self) -> Floats:
        share = np.maximum(self.share, _LEAST_SHARE)
        with np.errstate(divide="ignore"):
            observed = (1 - 2 / (self.dfcom + 3)) * self.dfcom * (1 - share)
            return 1 / (share**2 / (self.m - 1) + 1 / observed)


@dataclass(frozen=True, eq=False)
class PooledCombinations:
    """The same quantities from each imputation. ``dfcom`` is theirs if ``is_given``."""

    members: Sequence[Combinations]
    dfcom: float
    is_given: bool
    df: float | None = None  # In place of the pooled ones.

    @cached_property
    def variances(self) -> Variances:
        return Variances.of([each.table for each in self.members], self.dfcom, self.is_given)

    @property
    def table(self) -> tuple[Floats, Floats, Floats]:
        found = self.variances
        df = found.df if self.df is None else 0 * found.estimate + self.df
        return found.estimate, np.sqrt(found.t), df

    def combined(self, weights: Any) -> Self:
        return replace(self, members=[each.combined(weights) for each in self.members])

    def transformed(self, curve: Curve) -> Self:
        return replace(self, members=[each.transformed(curve) for each in self.members])

    def _parts(self, rows: Any) -> tuple[Floats, Floats]:
        values = np.array([each.values[rows] for each in self.members])
        gaps, m = values - values.mean(axis=0), len(values)
        within = sum(each.matrix(rows) for each in self.members) / m
        return np.asarray(within), (1 + 1 / m) * gaps.T @ gaps / (m - 1)

    def matrix(self, rows: Any) -> Floats:
        return np.add(*self._parts(rows))

    def joint(self, rows: Any, targets: Floats) -> tuple[float, int, float]:
        """The D1 test of Li, Raghunathan and Rubin (1991), with Reiter's (2007) df."""
        first, m = self.members[0], len(self.members)
        rows = np.arange(len(first.values))[rows]
        chosen = independent_rows(first.rotated[rows], first.values[rows] - targets)
        rows, targets, k = rows[chosen], targets[chosen], len(chosen)
        # Each fit's own test refuses a singular covariance, and gives the df of complete data.
        own = np.array([each.joint(rows, targets)[2] for each in self.members])
        dfcom = self.dfcom if self.is_given else np.where(np.isinf(own), self.dfcom, own).mean()
        within, between = self._parts(rows)
        errors = np.sqrt(np.diag(within))
        within, between = (part / np.outer(errors, errors) for part in (within, between))
        gaps = (self.variances.estimate[rows] - targets) / errors
        increase = np.linalg.solve(within, between).trace() / k
        statistic = gaps @ np.linalg.solve(within, gaps) / (k * (1 + increase))
        return float(statistic), k, self.df or _joint_df(k, m, max(increase, 1e-8), dfcom)


def _joint_df(k: int, m: int, increase: float, dfcom: float) -> float:
    t = k * (m - 1)
    large = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    if t > 4:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    if np.isinf(dfcom):
        return large
    observed, a = (dfcom + 1) / (dfcom + 3) * dfcom, increase * t / max(t - 2, 1)
    near, far = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if t <= 4 or far <= 0:  # Reiter's series does not exist. This is Barnard and Rubin's rule.
        return 1 / (1 / large + (1 + increase) / observed)
    terms = near / ((1 + a) ** 2 * far) + 8 * near / ((1 + a) * far**2) + 4 / ((1 + a) * far)
    terms += 4 / (far * near) + 16 * near / far**3 + 8 / far**2
    return 4 + 1 / (1 / far + a**2 * terms / (t - 4))
