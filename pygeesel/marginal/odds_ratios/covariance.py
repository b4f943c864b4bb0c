"""The covariance of the log odds ratios, as SAS's GENMOD computes it, and the jackknives."""

from typing import NamedTuple

import numpy as np

from pygeesel.algebra.compressed import Compressed
from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.marginal.covariance import Influence
from pygeesel.marginal.odds_ratios.association import INFINITE
from pygeesel.marginal.odds_ratios.pairs import Pairs
from pygeesel.marginal.odds_ratios.solver import AlrSolution
from pygeesel.runtime import serial_blas

_UNSEEN = 1e-4  # Of the variance that independent pairs would give.


class AlrInfluence(Influence):
    def jackknife_factor(self) -> float:
        """Return the usual one. Paik's shrinks the variance most where it is already too small."""
        return 1 - 1 / self.n_clusters


class Association(NamedTuple):
    """The log odds ratios, and each cluster's pull on them: NaN where they have no variance.

    ``tables`` counts each parameter's pairs that are 00, 01, 10 and 11, in four rows.
    ``clusters`` counts those that have such pairs, and ``is_lone`` marks where one decides.
    """

    values: Floats
    pulls: Floats
    tables: Floats
    clusters: Indices
    is_lone: Mask

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.einsum("ij,ij->j", self.pulls, self.pulls))


def association_of(solution: AlrSolution) -> Association:
    """Solve the joint bread's lower block, which allows for the estimated coefficients."""
    design, alpha = solution.structure.design, solution.alpha
    with serial_blas():
        pairs = Pairs(solution.problem, design)
        scores, in_alpha, in_beta, tables = pairs.sandwich_parts(
            solution.mu, design.predictor(alpha)
        )
        through_beta = _through_beta(solution, in_beta)
        if design.z is None:
            alpha = np.where(np.abs(alpha) >= INFINITE, np.copysign(np.inf, alpha), alpha)
            naive = 1 / np.where(np.isfinite(alpha), in_alpha[0], np.nan)
            own, through_beta = scores * naive, through_beta * naive
        else:
            inverse: Floats = np.linalg.inv(in_alpha).astype(np.float64)
            own, through_beta, naive = scores @ inverse, through_beta @ inverse, inverse.diagonal()
    # The scores sum to zero, so those of a cluster that is alone in having any are zero too.
    clusters = np.count_nonzero(scores, axis=0)
    is_lone = clusters == 1
    is_lone |= np.einsum("ij,ij->j", own, own) < _UNSEEN * naive
    is_lone &= np.isfinite(alpha)
    own -= through_beta
    own[:, is_lone] = np.nan
    return Association(alpha, own, tables, clusters, is_lone)


def _through_beta(solution: AlrSolution, in_beta: Floats) -> Floats:
    """Return each cluster's pull on alpha's equation by way of the coefficients."""
    problem, root = solution.problem, solution.equations.root
    if not isinstance(problem.x, Compressed):
        return solution.pulls() @ in_beta.T
    scores = problem.compressed_scores(solution.evaluated, solution.whitening)
    return np.asarray(scores @ (root @ (in_beta @ root).T))
