"""The CR2 covariance, and degrees of freedom that follow from how the clusters share a contrast.

The references are Bell and McCaffrey (2002), and Pustejovsky and Tipton (2018). R's counterpart is
the clubSandwich package.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pygeesel.algebra.bias_reduction import Adjustment, Columns, Correlation, Sums, needs_matrices
from pygeesel.algebra.leverage import cluster_sums
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, FitError
from pygeesel.inference.covariance import Covariance, blind_spots
from pygeesel.runtime import require_memory, serial_blas

_HEAVY = 100.0
_CELLS_IN_A_PASS = 2048  # Contrasts times coefficients.
_LARGEST_DENSE = 2000  # The time grows as the cube, and is some seconds a cluster here.


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """The degrees of freedom of a sandwich whose scores are adjusted blocks times residuals.

    Under the model, the scores of a contrast have the covariance diag(own) - F F' over the
    clusters, where F holds the clusters' sums of the basis times the adjusted contrast. ``first``
    has the sums for the contrasts ``known``, which came with the covariance.
    """

    adjustment: Adjustment
    known: Floats
    first: Sums
    is_hotelling: ClassVar[bool] = True

    def each(self, rows: Floats) -> Floats:
        found = [np.empty(0)]
        for at in range(0, len(rows), step := _at_once(rows)):
            units = _units(rows[at : at + step])
            sums = self.first if np.array_equal(units, self.known) else self.adjustment.sums(units)
            with np.errstate(divide="ignore", invalid="ignore"):
                degrees = sums.mean**2 / (sums.spread + np.square(sums.grams).sum(axis=(1, 2)))
            # A cluster of nearly full leverage swamps those sums, and needs a term of its own.
            for row in np.flatnonzero(sums.lost > (_HEAVY * sums.mean) ** 2):
                degrees[row] = self._wishart(units[row, None])
            found.append(np.where(sums.mean > 1e-12, degrees, np.nan))
        return np.concatenate(found)

    def joint(self, rows: Floats) -> float:
        """Return the residual degrees of freedom of Hotelling's test (HTZ)."""
        if not (df := self._wishart(rows) - len(rows) + 1) > 0:
            raise FitError(
                f"The clusters are too few, or too unequal, to test {len(rows)} restrictions at "
                "once with CR2. Test fewer."
            )
        return df

    @cached_property
    def _whole(self) -> tuple[Floats, Floats, Indices]:
        return self.adjustment.whole()

    def _wishart(self, rows: Floats) -> float:
        basis, adjusted, clusters = self._whole
        with serial_blas():
            columns = adjusted @ _units(rows).T
        return wishart_degrees(basis, columns, clusters)


def _at_once(rows: Floats) -> int:
    """Return how many contrasts share a pass. Each needs a matrix of the coefficients' order."""
    p = max(rows.shape[1], 1)
    return max(1, min(_CELLS_IN_A_PASS // p, 128 * _CELLS_IN_A_PASS // p**2))


def _units(rows: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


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
    columns: Floats | Columns,
    sd: Floats,
    clusters: Indices,
    correlation: Correlation = 0.0,
    name: str = "CR2",
) -> Covariance:
    """Return the covariance. An array of ``columns`` is the design and then the residuals."""
    adjustment = adjustment_of(columns, sd, clusters, correlation)
    sums = adjustment.sums(units := _units(root[: _at_once(root)]))
    with serial_blas():
        floor, blind = blind_spots(sums.meat, sums.squares / len(sd), sums.score)
    degrees = Satterthwaite(adjustment, units, sums)
    return Covariance(name, root, sums.meat, degrees, False, floor, blind, adjustment.count)


def adjustment_of(
    columns: Floats | Columns, sd: Floats, clusters: Indices, correlation: Correlation
) -> Adjustment:
    """Return the adjustment of these clusters, unless it would take too much memory or time."""
    if not isinstance(columns, Columns):
        columns = Columns(columns[:, :-1], None, np.broadcast_to(1.0, len(sd)), columns[:, -1])
    require_memory(32 * (columns.x.size + len(sd)), "the CR2 covariance", "Use fewer terms.")
    if needs_matrices(correlation) and (largest := np.bincount(clusters).max()) > _LARGEST_DENSE:
        raise DataError(
            f"Under this working correlation, CR2 takes clusters of at most {_LARGEST_DENSE:,} "
            f"rows, and one has {largest:,}. Use corstr='exchangeable', or 'kauermann-carroll'."
        )
    return Adjustment(columns, sd, clusters, correlation)
