"""The moment estimators of the scale and the correlation: those of gee, and those of geepack.

Each takes one total over the clusters, so it serves rows in memory and in partitions alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pygeesel._ext import gee as kernels
from pygeesel._ext.moments import decay_sums, neighbour_sums, square_sums
from pygeesel.errors import FitError
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.problem import Equations, GeeProblem
from pygeesel.marginal.totals import Tally
from pygeesel.runtime import chunk_bounds, map_chunks
from pygeesel.runtime.caching import computed_once

Nuisance = tuple[float, np.ndarray]  # The scale and alpha.

ROUNDING = 1e-13
NEGLIGIBLE = 1e-10
_MOST_INFLATION = 1e14
_ROWS_PER_CHUNK = 60_000


class Totals(Protocol):
    """The residuals at one beta, wherever they are."""

    @property
    def is_weighted(self) -> bool: ...

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Add up ``function(residuals, *arguments)`` over some division into ``Residuals``."""


class Residuals(NamedTuple):
    """The weighted Pearson residuals of some whole clusters."""

    clusters: Clusters
    pearson: np.ndarray
    weights: np.ndarray | None

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self, *arguments)

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.pearson)) if self.weights is None else self.weights

    @property
    def weighted(self) -> np.ndarray:
        """Those of geepack, where a pair's weight is the product of its rows' weights."""
        return self.pearson if self.weights is None else self.pearson * np.sqrt(self.weights)


def squares_of(rows: Residuals) -> tuple[float, ...]:
    """Return the sums of squares, of the clusters' mean squares, over pairs, and of the weights."""
    weight = len(rows.pearson) if rows.weights is None else float(rows.weights.sum())
    return (*_in_chunks(partial(square_sums, rows.pearson), rows.clusters), weight)


def _in_chunks(sums: Callable[[np.ndarray], Any], clusters: Clusters) -> tuple[float, ...]:
    """Add up what a kernel finds from the offsets of some clusters."""
    if clusters.n_rows < 2 * _ROWS_PER_CHUNK:
        return sums(clusters.starts)
    edges = chunk_bounds(clusters.count, 1, most=clusters.n_rows // _ROWS_PER_CHUNK)
    parts = map_chunks(lambda first, last: sums(clusters.starts[first : last + 1]), edges)
    return tuple(map(sum, zip(*parts, strict=True)))


class Moments(ABC):
    """Moments of the weighted Pearson residuals at one beta.

    A subclass also says how its R package orders and stops the iteration.
    """

    tolerance: ClassVar[float]
    estimates_first: ClassVar[bool]  # The correlation comes before each step, or else after it.

    def __init__(
        self, problem: GeeProblem, pearson: np.ndarray | Totals, fixed_scale: float | None
    ) -> None:
        self.problem, self.clusters, self.fixed_scale = problem, problem.clusters, fixed_scale
        rows: Any = pearson
        if isinstance(pearson, np.ndarray):
            rows = Residuals(self.clusters, pearson, problem.weights)
        self.rows = rows
        self.squares, self.mean_squares, self.pair_sum, self.weight = self.rows.total(squares_of)

    @computed_once
    def values(self) -> np.ndarray:
        """The residuals whose products are taken, where they are in memory."""
        return self.rows.pearson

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
        _, means, clusters = self.rows.total(_lag_sums, most)
        return _ratio(means, clusters * self._variance)

    def by_visits(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        products, paired = self.rows.total(_visit_sums)
        return products[cells] / (paired * self._variance)

    def by_design(self, zcor: np.ndarray) -> np.ndarray:
        first, second = self.clusters.pairs()
        products = self.values[first] * self.values[second] / self.estimated_scale()
        return np.linalg.lstsq(zcor, products)[0]

    def autoregressive(self, alpha: float) -> float:
        if self.clusters.times is None:
            means, having = self.rows.total(_neighbour_sums)
            return means / (having * self._variance) if having else np.nan
        # As at lag 1, but neighbours that are d apart have expectation alpha^d.
        (products, shares), unit = self.rows.total(_timed_neighbours), self.clusters.typical_gap
        observed, steps = products / self._variance, shares.keys / unit
        return _decay(lambda a: observed - (shares.sums * a**steps).sum(), unit)

    def settled(
        self, beta: np.ndarray, last: Equations, before: Nuisance, alpha: np.ndarray, tol: float
    ) -> bool:
        for j, change in enumerate(last.step.tolist()):
            size = abs(beta.item(j))
            if abs(change) <= tol * size:
                continue
            # R's relative change never settles for a coefficient that is zero but for rounding.
            if not size + abs(change) <= NEGLIGIBLE * self._error(last, j):
                return False
        return True

    def _error(self, last: Equations, j: int) -> float:
        """Return a coefficient's rough error, without what a diverging iteration adds to it."""
        scale = min(self.estimated_scale(), abs(last.quadratic_form) / self.clusters.n_rows)
        most = (_MOST_INFLATION / abs(last.squares[j])) ** 0.5
        return float(min(abs(last.root.item(j, j)), most) * scale**0.5)


def _lag_sums(rows: Residuals, most: int) -> np.ndarray:
    return rows.clusters.lag_sums(rows.pearson, most)


def _visit_sums(rows: Residuals) -> tuple[np.ndarray, int]:
    return rows.clusters.visit_sums(rows.pearson), int(np.count_nonzero(rows.clusters.sizes > 1))


def _neighbour_sums(rows: Residuals) -> tuple[float, float]:
    return neighbour_sums(rows.pearson, rows.clusters.starts, rows.clusters.gaps)


def _timed_neighbours(rows: Residuals) -> tuple[float, Tally]:
    """Sum the clusters' mean products of neighbours, and the shares in those means by distance."""
    clusters, e = rows.clusters, rows.pearson
    later, extra = clusters.followers, clusters.sizes[clusters.sizes > 1] - 1
    (gaps, group, _), share = clusters.gap_groups, np.repeat(1 / extra, extra)
    shares = np.bincount(group[later], share, len(gaps)).astype(float)
    return float((share * e[later] * e[later - 1]).sum()), Tally(gaps[1:], shares[1:])


class GeepackMoments(Moments):
    """Yan & Fine's (2004) estimating equations, as R's geepack solves them."""

    tolerance = 1e-4
    estimates_first = False

    @property
    def weights(self) -> np.ndarray | None:
        return self.rows.weights

    @computed_once
    def values(self) -> np.ndarray:
        return self.rows.weighted

    @property
    def _row_weights(self) -> np.ndarray:
        return self.rows.row_weights

    def estimated_scale(self) -> float:
        return self.squares / self.weight

    def all_pairs(self) -> float:
        if not self.rows.is_weighted:
            return self.pair_sum / (self.scale * self.clusters.n_pairs)
        products, pairs = self.rows.total(_weighted_pairs)
        return products / (self.scale * pairs) if pairs > 0 else np.nan

    def by_lag(self, most: int) -> np.ndarray:
        products, pairs = self.rows.total(_weighted_lags, most)
        return _ratio(products, pairs * self.scale)

    def by_visits(self, cells: tuple[np.ndarray, ...]) -> np.ndarray:
        products, pairs = self.rows.total(_weighted_visits)
        return _ratio(products[cells], pairs[cells] * self.scale)

    def by_design(self, zcor: np.ndarray) -> np.ndarray:
        first, second = self.clusters.pairs()
        root = np.sqrt(self._row_weights)
        pearson = np.divide(self.values, root, out=np.zeros_like(root), where=root > 0)
        products = pearson[first] * pearson[second] / self.scale
        return np.linalg.lstsq(zcor * (root[first] * root[second])[:, None], products)[0]

    def autoregressive(self, alpha: float) -> float:
        if self.clusters.times is None:
            score, curvature = self._ar1_totals(alpha, 1.0)
            if curvature > 0:
                return float(alpha + score / curvature)
        # geepack's Gauss-Newton steps from zero need pairs at lag 1; a bracket needs none.
        unit = self.clusters.typical_gap
        return _decay(lambda a: self._ar1_totals(a, unit)[0], unit)

    def _ar1_totals(self, alpha: float, unit: float) -> tuple[float, float]:
        products, fitted, curvature = self.rows.total(_decay_sums, alpha, unit)
        return products / self.scale - fitted, curvature

    def ar1_terms(self, alpha: float, gaps: np.ndarray | None) -> np.ndarray:
        """Return each cluster's score for the AR(1) parameter, and its expected curvature."""
        out = _decay_terms(self.rows, alpha, gaps)
        out[1] = out[0] / self.scale - out[1]
        return out[1:]

    def starting_scale(self) -> float:
        if not self.rows.is_weighted or self.fixed_scale is not None:
            return self.scale
        squares, count = self.rows.total(_unweighted_squares)  # geepack starts without the weights.
        return float(squares / count)

    def settled(
        self, beta: np.ndarray, last: Equations, before: Nuisance, alpha: np.ndarray, tol: float
    ) -> bool:
        change = np.abs(np.concatenate([last.step, [self.scale - before[0]], alpha - before[1]]))
        size = np.abs(np.concatenate([beta, [self.scale], alpha]))
        # R's absolute change never settles for a value whose rounding error exceeds it.
        return not (change > np.maximum(tol, ROUNDING * size)).any()


def _weighted_pairs(rows: Residuals) -> tuple[float, ...]:
    starts = rows.clusters.starts
    return tuple(square_sums(each, starts)[2] for each in (rows.weighted, rows.row_weights))


def _weighted_lags(rows: Residuals, most: int) -> tuple[np.ndarray, ...]:
    return tuple(rows.clusters.lag_sums(v, most)[0] for v in (rows.weighted, rows.row_weights))


def _weighted_visits(rows: Residuals) -> tuple[np.ndarray, np.ndarray]:
    clusters, weights = rows.clusters, rows.weights
    pairs = clusters.visit_counts if weights is None else clusters.visit_sums(weights)
    return clusters.visit_sums(rows.weighted), pairs


def _decay_terms(rows: Residuals, alpha: float, gaps: np.ndarray | None) -> np.ndarray:
    out = np.empty((3, rows.clusters.count))
    kernels.ar1_sums(rows.weighted, rows.weights, rows.clusters.starts, gaps, alpha, out)
    return out


def _decay_sums(rows: Residuals, alpha: float, unit: float) -> tuple[float, ...]:
    """Sum rho' v v, rho' rho w w and rho'^2 w w over pairs, for alpha at the distance ``unit``."""
    clusters, gaps = rows.clusters, rows.clusters.gaps
    if unit != 1:
        gaps = (np.ones(clusters.n_rows) if gaps is None else gaps) / unit
    if gaps is not None or rows.weights is not None:
        return tuple(_decay_terms(rows, alpha, gaps).sum(axis=1))
    scratch = partial(np.empty, clusters.largest, dtype=np.int64)
    return _in_chunks(lambda starts: decay_sums(rows.pearson, starts, alpha, scratch()), clusters)


def _unweighted_squares(rows: Residuals) -> tuple[float, int]:
    used = (weights := rows.row_weights) > 0
    return float(np.square(rows.weighted[used] / weights[used]).sum()), int(used.sum())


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
