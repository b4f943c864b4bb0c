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
        """What each kept column explains beyond those on its left, or in all for a whole term."""
        root, beta, model = self.iteration.root, self.iteration.beta, self.model
        if not isinstance(root, np.ndarray):
            terms, firsts = np.unique(model.design.assign[model.kept], return_index=True)
            squares, later = np.zeros(len(beta)), self.mu
            for term, first in zip(terms[::-1], firsts[::-1], strict=True):
                earlier = self._means_before(term)
                squares[first], later = model.weights @ (later - earlier) ** 2, earlier
            return squares
        return linalg.solve_triangular(root, beta) ** 2 if len(beta) else beta

    def _means_before(self, term: int) -> Floats:
        return self.refit(self.model.with_columns(self.model.design.assign < term)).mu

    @cached_property
    def explained(self) -> float:
        """The sum of squares that the terms explain, beyond any intercept and offset."""
        if not isinstance(self.iteration.root, np.ndarray):
            return float(self.model.weights @ (self.mu - self._means_before(1)) ** 2)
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
