"""A linear model with its solution."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from pygeesel.arrays import Floats, Indices
from pygeesel.inference.analysis import Caution
from pygeesel.inference.covariance import Covariance, CovarianceChoice
from pygeesel.inference.estimates import Estimates
from pygeesel.inference.model import Model
from pygeesel.regression.analysis import GlmAnalysis


class FStatistic(NamedTuple):
    """The test of every coefficient but the intercept: R's ``fstatistic``, and its p-value."""

    value: float
    numdf: int
    dendf: int
    p_value: float


@dataclass(frozen=True, eq=False)
class LmAnalysis(GlmAnalysis):
    """Every covariance without degrees of freedom of its own gets the residual ones."""

    may_fit_exactly = False

    @classmethod
    def fitted(cls, model: Model, tol: float) -> "LmAnalysis":
        # One step solves it, and a second corrects its rounding. Aliasing is at epsilon / 1000.
        found = cls.of(model, None, 1000 * tol, 2)
        return cls(found.model, found.problem, replace(found.solution, converged=True), found.names)

    def refit(self, model: Model) -> "LmAnalysis":
        return self.fitted(model, self.problem.epsilon / 1000)

    def own_cautions(self, type: str | None) -> list[Caution]:
        return []

    def covariance(self, type: str | None, cluster: Any) -> Covariance:
        if type is None and cluster is not None:
            type = "HC1"  # As in vcovCL, for lm alone.
        return self._with_t(super().covariance(type, cluster))

    def estimates(
        self, vcov: CovarianceChoice | Covariance = None, cluster: Any = None
    ) -> Estimates:
        found = super().estimates(vcov, cluster)
        if isinstance(vcov, Covariance):
            return found
        return replace(found, covariance=self._with_t(found.covariance))

    def _with_t(self, covariance: Covariance) -> Covariance:
        df = self.model.df_residual if covariance.df == np.inf else covariance.df
        return replace(covariance, df=df, normal_intervals=False)

    def intervals(self, level: float, type: str | None, columns: Indices, cluster: Any) -> Floats:
        # The profile of a sum of squares is a parabola, and its exact interval the t interval.
        is_exact = type is None or (type == "profile" and cluster is None)
        return super().intervals(level, "wald" if is_exact else type, columns, cluster)

    @cached_property
    def sums_of_squares(self) -> Floats:
        """What each kept column explains beyond those on its left."""
        root, beta = self.iteration.root, self.iteration.beta
        return linalg.solve_triangular(root, beta) ** 2 if len(beta) else beta

    @cached_property
    def explained(self) -> float:
        """The sum of squares that the terms explain, beyond any intercept and offset."""
        return float(self.sums_of_squares[self.model.design.assign[self.model.kept] > 0].sum())

    @property
    def f_statistic(self) -> FStatistic | None:
        """None for a model without a term."""
        rest = self.model.df_residual
        if not (df := self.model.df_null - rest):
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            value = float(self.explained / df / np.float64(self.dispersion))
        return FStatistic(value, df, rest, float(special.fdtrc(df, rest, value)))

    @property
    def r_squared(self) -> float:
        if self.f_statistic is None:
            return 0.0
        return self.explained / ((self.explained + self.solution.deviance) or np.nan)

    @property
    def adj_r_squared(self) -> float:
        if self.f_statistic is None:
            return 0.0
        return 1 - (1 - self.r_squared) * self.model.df_null / (self.model.df_residual or np.nan)
