"""The Gaussian terms of the nested correlation, in time linear in the rows."""

import numpy as np

from pygeesel._ext import nested as kernels
from pygeesel.arrays import Floats
from pygeesel.marginal import whitening
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.gaussian_terms import DOMINANT, NewtonTerms, Terms, Unbounded

_SECOND_DERIVATIVES = [[3, 4], [4, 5]]


class NestedTerms(NewtonTerms):
    """The point is alpha itself. Each cluster is a group, unless they are ``pooled`` into one."""

    def __init__(self, clusters: Clusters, p: int, anchored: bool, pooled: bool) -> None:
        self._clusters, self._parts = clusters, clusters.require_subclusters()
        self._p, self._anchored, self._groups = p, anchored, 1 if pooled else clusters.count
        is_largest = clusters.sizes == clusters.largest
        self._added = anchored * np.where(is_largest, 1 / is_largest.sum(), 1 / clusters.count)
        self.n_rows = float(clusters.sizes @ (1 + self._added))

    def load(self, pearson: Floats, variance: float) -> None:
        self._means, self._variance = self._parts.sums(pearson) / self._parts.sizes, variance
        self._contrasts = self._clusters.sums(np.square(pearson - self._means[self._parts.codes]))

    def is_definite(self, point: Floats) -> bool:
        return whitening.nested(point, self._clusters) is not None

    def climb(self, point: Floats) -> Floats:
        peak = super().climb(point)
        if not self._anchored:
            # The coefficients can fit the means of so few clusters, whose variance then vanishes.
            low = DOMINANT * min(1.0, 1 - peak[0])
            if 0 < whitening.nested_factors(peak / (1 - low), self._parts)[1] <= self._p:
                raise Unbounded
        return peak

    def at(self, point: Floats) -> Terms | None:
        out, parts = np.zeros((self._groups, 2, 6)), self._parts
        residuals = self._means, self._contrasts, self._added, self._variance
        least = kernels.gaussian_terms(
            point[0], point[1], parts.sizes, parts.firsts, *residuals, out
        )
        if not least > whitening.SINGULAR:
            return None
        log_det, squares = out.sum(axis=0)
        slopes = out[:, 0, 1:3], out[:, 1, 1:3]
        curvatures = -log_det[_SECOND_DERIVATIVES], squares[_SECOND_DERIVATIVES]
        return Terms(log_det[0], squares[0], out[:, 1, 0], *slopes, *curvatures, least)

    def by_cluster(self, values: Floats) -> Floats:
        return values
