"""The CR2 covariance, and degrees of freedom that follow from how the clusters share a contrast.

The references are Bell and McCaffrey (2002), and Pustejovsky and Tipton (2018). R's counterpart is
the clubSandwich package.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pygeesel.algebra.bias_reduction import Correlation, adjusted_design
from pygeesel.algebra.leverage import cluster_sums
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import FitError
from pygeesel.inference.covariance import Covariance, blind_spots
from pygeesel.runtime import require_memory, serial_blas

_HEAVY = 100.0


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """The degrees of freedom of a sandwich whose scores are ``adjusted`` times whitened residuals.

    Under the model, the scores of a contrast have the covariance diag(own) - F F' over the
    clusters, where F holds the clusters' sums of ``basis`` times the adjusted contrast.
    """

    basis: Floats
    adjusted: Floats
    clusters: Indices
    is_hotelling: ClassVar[bool] = True

    def each(self, rows: Floats) -> Floats:
        return np.array([self._wishart(row[None]) for row in rows])

    def joint(self, rows: Floats) -> float:
        """Return the residual degrees of freedom of Hotelling's test (HTZ)."""
        if not (df := self._wishart(rows) - len(rows) + 1) > 0:
            raise FitError(
                f"The clusters are too few, or too unequal, to test {len(rows)} restrictions at "
                "once with CR2. Test fewer."
            )
        return df

    def _wishart(self, rows: Floats) -> float:
        with serial_blas():
            columns = self.adjusted @ (rows / np.linalg.norm(rows, axis=1, keepdims=True)).T
        return wishart_degrees(self.basis, columns, self.clusters)


def wishart_degrees(basis: Floats, columns: Floats, clusters: Indices) -> float:
    """Return those of the Wishart matrix that varies as much as the sandwich does under the model.

    ``columns`` holds the adjusted basis times each contrast, which has length 1. The result is
    NaN if single clusters decide a contrast wholly.
    """
    p, q = basis.shape[1], columns.shape[1]
    require_memory(16 * q * p * (q * p + clusters.max()), "this test", "Test fewer terms.")
    with serial_blas():
        own, shared = (
            np.stack([cluster_sums(other, column, clusters) for column in columns.T], 1)
            for other in (columns, basis)
        )
        lost = shared @ shared.mT
        values, vectors = np.linalg.eigh((own - lost).sum(axis=0))
        if not values[0] > 1e-12:
            return np.nan
        standard = (vectors / np.sqrt(values)).T
        own, lost, shared = (
            standard @ own @ standard.T,
            standard @ lost @ standard.T,
            standard @ shared,
        )
        # A cluster of nearly full leverage would swamp the sum over all pairs that gram stands for.
        is_heavy = lost.trace(0, 1, 2) > _HEAVY
        flat = shared[~is_heavy].reshape(-1, q * p)
        gram = (flat.T @ flat).reshape(q, p, q, p)
        total = np.vdot(gram, gram) + np.vdot(gram, gram.transpose(0, 3, 2, 1))
        total += _spread(own - lost).sum() - _spread(lost[~is_heavy]).sum()
        for cluster in np.flatnonzero(is_heavy):
            total += np.delete(_spread(shared[cluster] @ shared.mT) * (2 - is_heavy), cluster).sum()
    return float(q * (q + 1) / total)


def _spread(blocks: Floats) -> Floats:
    """Return what each covariance of two clusters' scores adds to the sandwich's variance."""
    return np.asarray((blocks * blocks.mT).sum(axis=(1, 2)) + blocks.trace(0, 1, 2) ** 2)


def cr2(
    root: Floats,
    columns: Floats,
    sd: Floats,
    clusters: Indices,
    correlation: Correlation = 0.0,
) -> Covariance:
    """Return the covariance. The other arguments than ``root`` go to ``adjusted_design``."""
    require_memory(32 * columns.size, "the CR2 covariance", "Use fewer terms.")
    with serial_blas():
        white, adjusted = adjusted_design(columns, sd, clusters, correlation)
        basis, residuals = white[:, :-1], white[:, -1]
        scores = cluster_sums(adjusted, residuals, clusters)
        meat, spread = scores.T @ scores, float(np.mean(residuals**2))
        floor, blind = blind_spots(meat, spread, residuals @ basis)
    degrees = Satterthwaite(basis, adjusted, clusters)
    return Covariance("CR2", root, meat, degrees, False, floor, blind, len(scores))
