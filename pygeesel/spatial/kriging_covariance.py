"""The latent field's covariance: a nugget, and a component at each rung of a ladder of ranges.

The ranges are fixed, and only the variances are estimated. One model thus covers a village effect
seen through households, a regional trend, and both at once, and there is no shape to choose.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.spatial.kriging_readings import Readings
from pygeesel.spatial.kriging_tree import Tree

_MOST_RUNGS = 10
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class MaternLadder:
    """Matern correlations of smoothness 3/2, each with a third of the range of the last.

    A sum of them can mimic a rough field, whereas no sum of exponentials mimics a smooth one.
    """

    longest: float
    rungs: int

    @classmethod
    def spanning(cls, extent: float, spacing: float) -> MaternLadder:
        """Reach from the survey's width to below the usual distance between neighbours."""
        longest = extent / 6
        rungs = 1 + np.ceil(np.log(2 * longest / spacing) / np.log(3))
        return cls(longest, int(np.clip(rungs, 1, _MOST_RUNGS)))

    def correlations(self, distance: Floats) -> Iterator[Floats]:
        """Yield each rung's correlations."""
        ratio = distance / self.longest
        decay = np.exp(-ratio)
        for _ in range(self.rungs):
            yield (1 + ratio) * decay
            # A cube is cheaper than an exponential. The floor keeps out slow subnormal numbers.
            np.maximum(decay, _NEGLIGIBLE, out=decay)
            decay *= decay * decay
            ratio *= 3

    def covariance(self, distance: Floats, variances: Floats) -> Floats:
        """Return the covariance of different places. ``variances`` starts with the nugget."""
        total = np.zeros_like(distance)
        for variance, correlation in zip(variances[1:], self.correlations(distance), strict=True):
            correlation *= variance
            total += correlation
        return total


@dataclass(frozen=True, eq=False)
class Pools:
    """The readings of each node of the tree, averaged by their precision.

    ``columns`` are the reading and then the covariates that were pooled with it. ``inner`` is the
    variance of the node's average of each component, as a share of that at one place.
    """

    ladder: MaternLadder
    columns: Floats
    noise: Floats
    centres: Floats
    spreads: Floats
    inner: Floats

    @classmethod
    def of(
        cls, tree: Tree, ladder: MaternLadder, points: Floats, readings: Readings, x: Floats
    ) -> Pools:
        """Pool the sites' readings and covariates."""
        weights, (left, right) = readings.precision, tree.children.T
        totals, centres = tree.sums(weights), tree.means(points, weights)
        spreads = tree.spreads(centres, weights)
        squares = np.square(centres[left] - centres[right]).sum(axis=1)
        across = ladder.correlations(np.sqrt(squares + spreads[left] + spreads[right]))
        forks = np.column_stack([0 * totals, *across]) * (2 * totals[left] * totals[right])[:, None]
        inner = tree.sums(np.outer(weights**2, np.ones(1 + ladder.rungs)), forks)
        columns = tree.means(np.column_stack([readings.value, x]), weights)
        return cls(ladder, columns, 1 / totals, centres, spreads, inner / totals[:, None] ** 2)

    def distances(self, nodes: Indices, points: Floats | None = None) -> Floats:
        """Return root mean square distances from points, or from the nodes, to the nodes' sites.

        A Matern covariance of such distances is still positive definite.
        """
        from scipy.spatial.distance import cdist

        centres, spreads = self.centres[nodes], self.spreads[nodes]
        squares = cdist(centres if points is None else points, centres, "sqeuclidean")
        squares += spreads[:, None] + spreads if points is None else spreads
        return np.sqrt(squares, out=squares)

    def whitener(self, nodes: Indices, variances: Floats) -> Floats:
        """Return the inverse of the Cholesky factor of these readings' covariance."""
        from scipy.linalg import cholesky, lapack

        matrix = self.ladder.covariance(self.distances(nodes), variances)
        np.fill_diagonal(matrix, self.inner[nodes] @ variances + self.noise[nodes])
        return lapack.dtrtri(cholesky(matrix.T, lower=True, overwrite_a=True), lower=True)[0]

    def components(self, nodes: Indices) -> Iterator[Floats]:
        """Yield the slope of that covariance in each variance."""
        inner = self.inner[nodes].T
        yield np.diag(inner[0])
        matrices = self.ladder.correlations(self.distances(nodes))
        for diagonal, matrix in zip(inner[1:], matrices, strict=True):
            np.fill_diagonal(matrix, diagonal)
            yield matrix
