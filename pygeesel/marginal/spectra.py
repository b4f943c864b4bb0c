"""The Gaussian terms of the exchangeable and AR(1) correlations, in time linear in the rows."""

import math
from collections.abc import Callable

import numpy as np

from pygeesel._ext import spectral as kernels
from pygeesel.arrays import Floats, Indices
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.gaussian_terms import COLLAPSED, DOMINANT, GaussianTerms, Terms, Unbounded
from pygeesel.marginal.moments import at_distance_one

_STARTS = np.array([0.1, -0.1, 0.4, -0.4, 0.7, -0.7, 0.9, -0.9])


class _Spectral(GaussianTerms):
    """One parameter, and matrices whose eigenvectors do not depend on it.

    Each column is a group and each row an eigenspace, with its ``counts`` of dimensions, the
    ``sums`` of the squared residuals in it, and the eigenvalue 1 + sign * point^gap.
    """

    clusters: Clusters
    group: Indices
    counts: Floats
    added: Floats  # The anchor's part of the counts.
    signs: Floats
    gaps: Floats
    pool: Callable[..., None]
    lowest = -1.0

    def load(self, pearson: Floats, variance: float) -> None:
        self.sums = variance * self.added
        self.pool(pearson, self.clusters.starts, self.group, self.sums)

    def climb(self, point: Floats) -> Floats:
        tables = self.counts, self.sums, self.signs, self.gaps
        peak = kernels.climb(*tables, self.n_rows, point.item(), self.lowest, COLLAPSED)
        if math.isnan(peak):
            raise Unbounded
        return np.array([peak])

    def at(self, point: Floats) -> Terms | None:
        if not self.lowest < point.item() < 1:
            return None
        power = self.signs * point.item() ** (self.gaps - 1)
        values = 1 + point.item() * power
        rates, shares = self.gaps * power / values, self.sums / values
        of_log_det, of_squares = self.counts * rates, shares * rates
        return Terms(
            float(np.vdot(self.counts, np.log(values))),
            float(shares.sum()),
            shares.sum(axis=0),
            of_log_det.sum(axis=0)[:, None],
            -of_squares.sum(axis=0)[:, None],
            np.array([[np.vdot(of_log_det, rates)]]),
            np.array([[2 * np.vdot(of_squares, rates)]]),
            values.min(),
        )


class ExchangeableTerms(_Spectral):
    """A cluster's mean has the eigenvalue 1 + (m - 1) alpha, and its contrasts 1 - alpha."""

    pool = staticmethod(kernels.pool_exchangeable)

    def __init__(self, clusters: Clusters, p: int, anchored: bool, pooled: bool) -> None:
        sizes, group, counts = clusters.size_groups
        # The coefficients can fit the means of so few clusters, whose variance then vanishes.
        self._can_collapse, self._anchored = counts[-1] <= p, anchored
        if not pooled:
            sizes, group, counts = clusters.sizes, np.arange(clusters.count), np.ones(len(group))
        self.clusters, self.group = clusters, group.astype(np.int64, copy=False)
        self.gaps, others = np.ones(len(sizes)), sizes - 1.0
        dimensions, self.signs = np.array([self.gaps, others]), np.array([others, -np.sign(others)])
        shares = np.where(sizes == clusters.largest, 1, 1 / clusters.count) if anchored else 0.0
        self.added = dimensions * shares
        self.counts = counts * dimensions + self.added
        self.n_rows = float(self.counts.sum())

    def climb(self, point: Floats) -> Floats:
        peak = super().climb(point)
        if self._anchored:  # Any negative value would give the largest clusters too much weight.
            return np.maximum(peak, 0.0)
        if self._can_collapse and 1 + (self.clusters.largest - 1) * peak.item() < DOMINANT:
            raise Unbounded
        return peak

    def by_cluster(self, values: Floats) -> Floats:
        return values


class Ar1Terms(_Spectral):
    """A chain's density is that of its pairs of neighbours, over that of the rows they share.

    A pair's sum has the eigenvalue 1 + rho, and its difference 1 - rho. The third row takes the
    single rows out again. The point is the correlation at the shortest distance.
    """

    pool = staticmethod(kernels.pool_ar1)

    def __init__(self, clusters: Clusters, anchored: bool, pooled: bool) -> None:
        gaps, group, counts = clusters.gap_groups  # The first is for the clusters' first rows.
        if not pooled:
            gaps, group, counts = gaps[group], np.arange(len(group)), np.ones(len(group))
        self.clusters, self.group = clusters, group.astype(np.int64, copy=False)
        self._timed, paired = clusters.times is not None, gaps > 0
        self._unit = 1.0
        if self._timed:
            self._unit, self.lowest = max(gaps[paired].min(), 1e-4 * clusters.typical_gap), 0.0
        rows = np.array([[1.0], [1.0], [-1.0]])
        self.added = rows * (counts * paired * (anchored / clusters.count))
        self.counts, self.signs = rows * counts + self.added, np.outer([1.0, -1.0, 0.0], paired)
        self.n_rows, self.gaps = float(self.counts[0].sum()), np.where(paired, gaps / self._unit, 1)

    def start(self, alpha: Floats) -> Floats:
        if alpha.item():
            return self.inward(alpha)
        # Gaps of several lengths can give several peaks, and zero has no slope without a gap of 1.
        starts = _STARTS
        if self._timed:
            starts = np.exp(-1 / np.geomspace(0.2, 20 * self.gaps.max(), 30))
        return starts[[int(np.argmin(self._objectives(starts)))]]

    def climb(self, point: Floats) -> Floats:
        peak = super().climb(point)
        if self._timed:  # The peak may be on the boundary, which the climb only creeps up to.
            found, at_zero = self._objectives(np.append(peak, 1e-300))
            return peak * (found < at_zero - 1e-4)
        return peak

    def _objectives(self, points: Floats) -> list[float]:
        return kernels.objectives(
            self.counts, self.sums, self.signs, self.gaps, self.n_rows, points
        )

    def inward(self, alpha: Floats) -> Floats:
        return alpha**self._unit if self._timed else alpha

    def alpha(self, point: Floats) -> Floats:
        if not self._timed:
            return point
        return np.array([at_distance_one(point.item(), self._unit) if point > 0 else 0.0])

    def stretch(self, point: Floats) -> float:
        return float(point.item() ** (1 / self._unit - 1) / self._unit)

    def by_cluster(self, values: Floats) -> Floats:
        return self.clusters.sums(values)
