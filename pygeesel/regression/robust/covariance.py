"""The variance of the profile score, from rows or clusters, plain or corrected for leverage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pygeesel.regression.robust.profile import whiten

_FULL_LEVERAGE = 1 - 1e-9
_BATCH_VALUES = 1 << 20


class ScoreVariance(NamedTuple):
    """Two estimates of the score's variance, and who alone determines part of the term.

    ``corrected`` is HC3 (MacKinnon and White 1985), or for clusters that of Mancl and DeRouen
    (2001). ``decisive_row`` is a row of a unit whose removal would leave the term inestimable.
    """

    plain: np.ndarray
    corrected: np.ndarray
    decisive_row: int | None


def score_variance(
    basis: np.ndarray,
    efficient: np.ndarray,
    score: np.ndarray,
    working_weights: np.ndarray,
    clusters: np.ndarray | None,
) -> ScoreVariance:
    """Sum the squared scores of ``efficient``; the term is the last columns of ``basis``.

    ``clusters`` numbers the rows' clusters from 0 without gaps. Leverages are R's ``hatvalues``.
    """
    size = efficient.shape[1]
    root = np.sqrt(working_weights)
    hat_root = whiten(basis, working_weights)[0] * root[:, None]
    if clusters is None:
        leverage = np.einsum("ij,ij->i", hat_root, hat_root)
        full = leverage > _FULL_LEVERAGE
        inflated = score / np.where(full, np.inf, 1 - leverage)
        reliance = full * np.square(hat_root[:, -size:]).sum(axis=1)
    else:
        inflated, reliance = np.empty_like(score), np.empty_like(score)
        for members in _equal_sized(clusters, basis.shape[1]):
            residuals = (score[members] / root[members])[..., None]
            left_out, relied_on = _without_own_pull(hat_root[members], residuals, size)
            inflated[members], reliance[members] = left_out * root[members], relied_on[:, None]
    decisive = int(reliance.argmax()) if reliance.max() > 1e-10 else None
    plain, corrected = (_outer_sum(efficient * u[:, None], clusters) for u in (score, inflated))
    return ScoreVariance(plain, corrected, decisive)


def _outer_sum(scores: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    if clusters is not None:
        scores = np.column_stack([np.bincount(clusters, column) for column in scores.T])
    return np.asarray(scores.T @ scores)


def _equal_sized(clusters: np.ndarray, columns: int) -> Iterator[np.ndarray]:
    """Yield the rows of clusters of one size, a cluster to a line, in batches of bounded size."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        firsts, batch = starts[sizes == size], max(1, _BATCH_VALUES // (size * columns))
        for first in range(0, len(firsts), batch):
            yield order[firsts[first : first + batch, None] + np.arange(size)]


def _without_own_pull(
    hat_root: np.ndarray, residuals: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(I - H)^-1 residuals`` by cluster, and the term's share in its singular directions.

    A cluster's own fixed effect makes ``I - H`` singular, but the residuals are zero that way.
    """
    directions, singular, _ = np.linalg.svd(hat_root, full_matrices=False)
    leverage = np.square(singular)[..., None]
    full = leverage > _FULL_LEVERAGE
    growth = 1 / np.where(full, np.inf, 1 - leverage) - 1
    across = directions.transpose(0, 2, 1)
    left_out = residuals + directions @ (growth * (across @ residuals))
    reliance = np.square(full * (across @ hat_root[..., -size:])).sum(axis=(1, 2))
    return left_out[..., 0], reliance
