"""The moment estimators of the scale and the correlation: those of gee, and those of geepack."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from pygeesel._ext import gee as kernels
from pygeesel._ext.moments import decay_sums, neighbour_sums, square_sums
from pygeesel.errors import FitError
from pygeesel.marginal.problem import Equations, GeeProblem

Nuisance = tuple[float, np.ndarray]  # The scale and alpha.

ROUNDING = 1e-13
NEGLIGIBLE = 1e-10


class Moments(ABC):
    """Moments of the weighted Pearson residuals at one beta.

    A subclass also says how its R package orders and stops the iteration.
    """

    tolerance: ClassVar[float]
    estimates_first: ClassVar[bool]  # The correlation comes before each step, or else after it.

    def __init__(self, problem: GeeProblem, pearson: np.ndarray, fixed_scale: float | None) -> None:
        self.problem = problem
        self.clusters = problem.clusters
        self.values = pearson
        self.fixed_scale = fixed_scale
        self.squares, self.mean_squares, self.pair_sum = square_sums(
            pearson, problem.clusters.starts
        )

    @property
    def scale(self) -> float:
        return self.estimated_scale() if self.fixed_scale is None else self.fixed_scale

    @abstractmethod
    def estimated_scale(self) -> float: ...

    def starting_scale(self) -> float:
        return self.scale

    @abstractmethod
    def all_pairs(self) -> float:
        """Return the correlation that all pairs of rows in a cluster share."""

    @abstractmethod
    def by_lag(self, most: int) -> np.ndarray:
        """Return the correlation at lags 1 to ``most``; NaN where no pair has that lag."""

    @abstractmethod
    def by_visits(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the correlation in these upper cells of the matrix."""

    @abstractmethod
    def by_design(self, zcor: np.ndarray) -> np.ndarray:
        """Return the regression on ``zcor`` of each pair's product."""

    @abstractmethod
    def autoregressive(self, alpha: float) -> float:
        """Return the AR(1) parameter that follows ``alpha``."""

    @abstractmethod
    def settled(
        self, beta: np.ndarray, last: Equations, before: Nuisance, alpha: np.ndarray, tol: float
    ) -> bool:
        """Tell whether to stop, after the ``last`` step led to ``beta`` and ``alpha``."""


class GeeMoments(Moments):
    """Liang & Zeger's (1986) estimators, as R's gee has them."""

    tolerance = 1e-3
    estimates_first = True

    def estimated_scale(self) -> float:
        n, p = self.problem.x.shape
        return self.squares / (n - p)

    @property
    def _variance(self) -> float:
        return self.mean_squares / self.clusters.count

    def all_pairs(self) -> float:
        pairs, p = self.clusters.n_pairs, self.problem.x.shape[1]
        if pairs <= p:
            raise FitError(
                f"gee's exchangeable estimator needs more pairs of rows within clusters ({pairs}) "
                f"than coefficients ({p}). Use geeglm, or corstr='independence'."
            )
        return self.pair_sum / (self.estimated_scale() * (pairs - p))

    def by_lag(self, most: int) -> np.ndarray:
        _, means, clusters = self.clusters.lag_sums(self.values, most)
        return _ratio(means, clusters * self._variance)

    def by_visits(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        paired = np.count_nonzero(self.clusters.sizes > 1)
        return self.clusters.visit_sums(self.values)[cells] / (paired * self._variance)

    def by_design(self, zcor: np.ndarray) -> np.ndarray:
        first, second = self.clusters.pairs()
        products = self.values[first] * self.values[second] / self.estimated_scale()
        return np.linalg.lstsq(zcor, products)[0]

    def autoregressive(self, alpha: float) -> float:
        clusters = self.clusters
        if clusters.times is None or clusters.gaps is None:
            means, having = neighbour_sums(self.values, clusters.starts, clusters.gaps)
            return means / (having * self._variance) if having else np.nan
        # As at lag 1, but neighbours that are d apart have expectation alpha^d.
        rows, extra = clusters.followers, clusters.sizes[clusters.sizes > 1] - 1
        share, gaps = np.repeat(1 / extra, extra), clusters.gaps[rows]
        observed = (share * self.values[rows] * self.values[rows - 1]).sum() / self._variance
        unit = float(np.median(gaps))
        return _decay(lambda a: observed - (share * a ** (gaps / unit)).sum(), unit)

    def settled(
        self, beta: np.ndarray, last: Equations, before: Nuisance, alpha: np.ndarray, tol: float
    ) -> bool:
        for j, change in enumerate(last.step.tolist()):
            size = abs(beta.item(j))
            if not abs(change) <= tol * size:
                # R's relative change never settles for a coefficient that is zero but for rounding.
                error = abs(last.root.item(j, j)) * self.estimated_scale() ** 0.5
                if not size + abs(change) <= NEGLIGIBLE * error:
                    return False
        return True


class GeepackMoments(Moments):
    """Yan & Fine's (2004) estimating equations, as R's geepack solves them."""

    tolerance = 1e-4
    estimates_first = False

    def __init__(self, problem: GeeProblem, pearson: np.ndarray, fixed_scale: float | None) -> None:
        super().__init__(problem, pearson, fixed_scale)
        self.weights = problem.weights
        if self.weights is not None:  # A pair's weight is the product of its rows' weights.
            self.values = pearson * np.sqrt(self.weights)

    @property
    def _row_weights(self) -> np.ndarray:
        return np.ones(len(self.values)) if self.weights is None else self.weights

    def estimated_scale(self) -> float:
        total = len(self.values) if self.weights is None else float(self.weights.sum())
        return self.squares / total

    def all_pairs(self) -> float:
        if self.weights is None:
            return self.pair_sum / (self.scale * self.clusters.n_pairs)
        products = square_sums(self.values, self.clusters.starts)[2]
        pairs = square_sums(self.weights, self.clusters.starts)[2]
        return products / (self.scale * pairs) if pairs > 0 else np.nan

    def by_lag(self, most: int) -> np.ndarray:
        pairs = self.clusters.lag_sums(self._row_weights, most)[0]
        return _ratio(self.clusters.lag_sums(self.values, most)[0], pairs * self.scale)

    def by_visits(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        clusters = self.clusters
        pairs = clusters.visit_counts if self.weights is None else clusters.visit_sums(self.weights)
        return _ratio(clusters.visit_sums(self.values)[cells], pairs[cells] * self.scale)

    def by_design(self, zcor: np.ndarray) -> np.ndarray:
        first, second = self.clusters.pairs()
        root = np.sqrt(self._row_weights)
        pearson = np.divide(self.values, root, out=np.zeros_like(root), where=root > 0)
        products = pearson[first] * pearson[second] / self.scale
        return np.linalg.lstsq(zcor * (root[first] * root[second])[:, None], products)[0]

    def autoregressive(self, alpha: float) -> float:
        gaps = self.clusters.gaps
        if self.clusters.times is None or gaps is None:
            score, curvature = self._ar1_totals(alpha, gaps)
            if curvature > 0:
                return float(alpha + score / curvature)
            gaps = np.ones(len(self.values)) if gaps is None else gaps
        # geepack's Gauss-Newton steps from zero need pairs at lag 1; a bracket needs none.
        unit = float(np.median(gaps[self.clusters.followers]))
        steps = gaps / unit
        return _decay(lambda a: self.ar1_terms(a, steps)[0].sum(), unit)

    def _ar1_totals(self, alpha: float, gaps: np.ndarray | None) -> tuple[float, float]:
        if gaps is not None or self.weights is not None:
            score, curvature = self.ar1_terms(alpha, gaps).sum(axis=1)
            return score, curvature
        scratch = np.empty(self.clusters.largest, dtype=np.int64)
        products, fitted, curvature = decay_sums(self.values, self.clusters.starts, alpha, scratch)
        return products / self.scale - fitted, curvature

    def ar1_terms(self, alpha: float, gaps: np.ndarray | None) -> np.ndarray:
        """Return each cluster's score for the AR(1) parameter, and its expected curvature."""
        out = np.empty((3, self.clusters.count))
        kernels.ar1_sums(self.values, self.weights, self.clusters.starts, gaps, alpha, out)
        out[1] = out[0] / self.scale - out[1]
        return out[1:]

    def starting_scale(self) -> float:
        if self.weights is None or self.fixed_scale is not None:
            return self.scale
        unweighted = self.values[self.weights > 0] / self.weights[self.weights > 0]
        return float(np.square(unweighted).mean())  # geepack starts without the weights.

    def settled(
        self, beta: np.ndarray, last: Equations, before: Nuisance, alpha: np.ndarray, tol: float
    ) -> bool:
        change = np.abs(np.concatenate([last.step, [self.scale - before[0]], alpha - before[1]]))
        size = np.abs(np.concatenate([beta, [self.scale], alpha]))
        # R's absolute change never settles for a value whose rounding error exceeds it.
        return not (change > np.maximum(tol, ROUNDING * size)).any()


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.where(counts > 0, counts, np.nan)


def _decay(score: Callable[[float], float], unit: float) -> float:
    """Return the correlation at distance 1, from a falling score for that at distance ``unit``."""
    from scipy.optimize import brentq

    low, high = 1e-9, 1 - 1e-9
    if score(low) <= 0:
        return 0.0
    if score(high) >= 0:
        return 1.0
    return at_distance_one(brentq(score, low, high, xtol=1e-15), unit)


def at_distance_one(correlation: float, unit: float) -> float:
    """Return the AR(1) correlation at distance 1, from that at distance ``unit``."""
    alpha = correlation ** (1 / unit)
    if not 1e-300 < alpha < 1 - 1e-10:
        raise FitError(
            f"Visits are typically {unit:g} apart, so the correlation at distance 1 cannot be "
            "represented. Give waves in a unit closer to that gap."
        )
    return float(alpha)
