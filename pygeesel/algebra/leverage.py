"""Undo the pull of each row or cluster on its own fit: (I - H) to a power, H the hat matrix."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats, Indices

FULL_LEVERAGE = 1 - 1e-9  # Beyond this, 1 - h is rounding noise.
_CELLS_AT_ONCE = 500_000


class Freed(NamedTuple):
    """The corrected residuals, and the ``directions`` that one cluster alone decides.

    Those have a leverage of 1, and their residuals stay zero. Each is a unit row in the
    coordinates of the basis, and ``rows`` has a row of its cluster.
    """

    residuals: Floats
    rows: Indices
    directions: Floats


def complement_power(leverage: Floats, power: float) -> Floats:
    """Return ``(1 - leverage)^power``, and 0 where the leverage is full."""
    return np.where(leverage > FULL_LEVERAGE, np.inf, 1 - leverage) ** power


def equal_sized(clusters: Indices, cells_a_row: Callable[[int], int]) -> Iterator[Indices]:
    """Yield the rows of clusters of one size, a cluster to a line, in batches of bounded memory."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]).tolist():
        firsts, batch = starts[sizes == size], max(1, _CELLS_AT_ONCE // (size * cells_a_row(size)))
        for at in range(0, len(firsts), batch):
            yield order[firsts[at : at + batch, None] + np.arange(size)]


def without_own_pull(
    basis: Callable[[Indices], Floats], residuals: Floats, clusters: Indices, power: float
) -> Freed:
    """Multiply each cluster's residuals by its block of ``I - H`` to a negative power.

    ``basis`` gives any rows of Q, where ``H = Q Q'``. ``clusters`` numbers the rows' clusters.
    No matrix is larger than a cluster's block of Q.
    """
    p = basis(clusters[:0]).shape[1]
    freed, rows, directions = residuals.copy(), [clusters[:0]], [np.empty((0, p))]
    for members in equal_sized(clusters, lambda size: p) if p else ():
        q, is_small = basis(members.ravel()).reshape(*members.shape, p), members.shape[1] <= p
        # Q Q' and Q'Q have the same eigenvalues, so take the smaller of the two.
        leverage, axes = np.linalg.eigh(q @ q.mT if is_small else q.mT @ q)
        if not is_small:
            axes = q @ axes / np.sqrt(np.maximum(leverage, 1e-16))[:, None]
        along = np.einsum("gik,gi->gk", axes, residuals[members])
        along *= complement_power(leverage, power) - 1
        freed[members] += np.einsum("gik,gk->gi", axes, along)
        cluster, axis = np.nonzero(leverage > FULL_LEVERAGE)
        rows.append(members[cluster, 0])
        directions.append(np.einsum("gi,gij->gj", axes[cluster, :, axis], q[cluster]))
    return Freed(freed, np.concatenate(rows), np.concatenate(directions))


def cluster_sums(x: Floats, scale: Floats, clusters: Indices) -> Floats:
    """Sum the rows of ``x``, each times its ``scale``, over each cluster."""
    sums = [np.bincount(clusters, scale * column) for column in x.T]
    return np.reshape(sums, (x.shape[1], clusters.max() + 1)).T.astype(np.float64, copy=False)


def effective_clusters(basis: Floats, root: Floats, clusters: Indices) -> Floats:
    """Return, for each coefficient, how many equal clusters would share it as evenly as these."""
    return effective_number(cluster_sums(np.square(basis @ root.T), np.ones(len(basis)), clusters))


def effective_number(shares: Floats) -> Floats:
    """Return, for each column, the number of equal shares that would be as even as these."""
    return np.asarray(shares.sum(axis=0) ** 2 / np.square(shares).sum(axis=0))
