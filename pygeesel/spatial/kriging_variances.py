"""Estimate the field's variances from the readings, by restricted likelihood with a weak prior.

A survey can rarely tell the rungs apart, and the likelihood alone sets most of them to zero. The
intervals would then ignore a nugget that the data merely fail to prove, so a prior keeps each
share positive. Beyond one tile, the likelihood is that of each tile given the earlier ones.
Such terms are not independent blocks, so ``restricted.py`` cannot sum them.
"""

from collections.abc import Sequence

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.spatial.kriging_covariance import Pools
from pygeesel.spatial.kriging_tree import Tile

_CONCENTRATION = 2.0  # Of the Dirichlet prior on the shares, summed over the components.
_LEAST_CURVATURE = 0.1
_LONGEST_STEP = 1.0


def newton_step(
    pools: Pools, tiles: Sequence[Tile], variances: Floats, known: Floats
) -> tuple[Floats, float]:
    """Return a step in the log variances, and the relative standard error of their sum.

    ``known`` is the information on the coefficients that the readings do not hold.
    """
    score, information = restricted_score(pools, tiles, variances, known)
    total, shares = variances.sum(), variances / variances.sum()
    # The field's standard deviation has a standard exponential prior. The coefficients' flat prior
    # belongs on the marginal scale: on the local one it rewards a huge field when data are thin.
    stretching = len(known) * total / (2 * (1 + total))
    pull = (1 - np.sqrt(total)) / 2 - stretching - _CONCENTRATION
    bend = np.sqrt(total) / 4 + stretching / (1 + total)
    gradient = score + _CONCENTRATION / len(shares) + pull * shares
    curvature = information - np.diag(score + pull * shares)
    curvature += (pull + bend) * np.outer(shares, shares)
    values, vectors = np.linalg.eigh(curvature)
    root = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
    step = root @ (gradient @ root)
    return step / max(1.0, np.abs(step).max() / _LONGEST_STEP), float(np.linalg.norm(shares @ root))


def restricted_score(
    pools: Pools, tiles: Sequence[Tile], variances: Floats, known: Floats
) -> tuple[Floats, Floats]:
    """Return the score and average information in the log variances, with beta integrated out."""
    parts = []
    products = np.zeros((1 + len(known), 1 + len(known)))
    for tile in tiles:
        nodes = tile.nodes[: tile.own.stop]
        whitener = pools.whitener(nodes, variances)
        white = whitener @ pools.columns[nodes]
        products += white[tile.own].T @ white[tile.own]
        parts.append((nodes, tile.own.start, whitener, white))
    root = np.linalg.inv(np.linalg.cholesky(products[1:, 1:] + known)).T
    # The first column makes residuals. The others add what the fitted mean has absorbed.
    mixing = np.eye(len(products))
    mixing[1:, 0], mixing[1:, 1:] = -root @ (products[0, 1:] @ root), root
    score, information = np.zeros(len(variances)), np.zeros((len(variances), len(variances)))
    for nodes, first, whitener, white in parts:
        residuals, rows = white @ mixing, whitener[first:]
        own, earlier = rows.T @ residuals[first:], whitener[:first].T @ residuals[:first]
        weights = own @ (own + 2 * earlier).T - rows.T @ rows
        probes = np.column_stack([own[:, 0] / np.sqrt(2), earlier[:, 0]])
        slopes = []
        for place, component in enumerate(pools.components(nodes)):
            score[place] += np.vdot(weights, component) / 2
            slopes.append((rows @ (component @ probes)).ravel())
        information += np.inner(slopes, slopes)
    return score * variances, information * np.outer(variances, variances)
