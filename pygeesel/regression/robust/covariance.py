"""The variance of the profile score, from rows or clusters, plain or corrected for leverage."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pygeesel.algebra.leverage import (
    FULL_LEVERAGE,
    cluster_sums,
    complement_power,
    without_own_pull,
)
from pygeesel.algebra.spans import whiten
from pygeesel.inference.satterthwaite import wishart_degrees


class ScoreVariance(NamedTuple):
    """Two estimates of the score's variance, and who alone determines part of the term.

    ``corrected`` is HC3 (MacKinnon and White 1985), or for clusters that of Mancl and DeRouen
    (2001). ``decisive_row`` is a row of a unit whose removal would leave the term inestimable.
    ``degrees`` gives Bell and McCaffrey's (2002) degrees of freedom.
    """

    plain: np.ndarray
    corrected: np.ndarray
    decisive_row: int | None
    degrees: Callable[[], float]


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
        inflated = score * complement_power(leverage, -1)
        rows = np.flatnonzero(leverage > FULL_LEVERAGE)
        directions = hat_root[rows]
    else:
        freed, rows, directions = without_own_pull(hat_root.__getitem__, score / root, clusters, -1)
        inflated = freed * root
    # A cluster's own fixed effect has full leverage too, but no share in the term.
    reliance = np.square(directions[:, -size:]).sum(axis=1)
    decisive = int(rows[reliance.argmax()]) if reliance.max(initial=0) > 1e-10 else None
    plain, corrected = (
        efficient * u[:, None] if clusters is None else cluster_sums(efficient, u, clusters)
        for u in (score, inflated)
    )
    degrees = partial(_degrees, hat_root, size, clusters)
    return ScoreVariance(plain.T @ plain, corrected.T @ corrected, decisive, degrees)


def _degrees(basis: np.ndarray, size: int, clusters: np.ndarray | None) -> float:
    """Return those of the unbiased sandwich, HC2. HC3's own would make the intervals too long."""
    term = basis[:, -size:]
    if clusters is None:
        inflation = complement_power(np.einsum("ij,ij->i", basis, basis), -0.5)
        return wishart_degrees(basis, term * inflation[:, None], np.arange(len(basis)))
    freed = [without_own_pull(basis.__getitem__, column, clusters, -0.5)[0] for column in term.T]
    return wishart_degrees(basis, np.column_stack(freed), clusters)
