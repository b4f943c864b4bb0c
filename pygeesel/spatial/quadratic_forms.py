"""The variance of the score for alpha, from the lorelogram alone and without draws.

That score is a quadratic form ``r' A r / 2`` in the sites' total residuals. Were they normal with
covariance S, two such forms would covary by ``tr(A S B S) / 2``.
"""

from collections.abc import Iterator

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.spatial.problem import Evaluation, PairwiseLikelihood
from pygeesel.spatial.responses import ResponseCovariance

_MOST_SITES_TRACED = 512
_PROBES = 128
_BATCH = 32


def normal_variability(likelihood: PairwiseLikelihood, point: Evaluation) -> Floats:
    """J for (nugget, sill, log range). It is exact for independent responses."""
    survey, pairs, variance = likelihood.survey, likelihood.pairs, point.margins.variance
    weight = survey.by_site(survey.trials * variance)
    # Nobody is their own partner, which takes a share from a site's product with itself.
    partnered = np.maximum(1 - survey.by_site(survey.trials * variance**2) / weight**2, 0.0)
    shrink = np.where(pairs.site == pairs.neighbour, np.sqrt(partnered)[pairs.site], 1.0)
    free = np.flatnonzero(likelihood.free)
    forms = [pairs.matrix(shrink * point.slopes[:, parameter]) for parameter in free]

    related, log_odds_ratio = ResponseCovariance(likelihood).dependence(point.alpha)
    entries = log_odds_ratio * weight[related.site] * weight[related.neighbour]
    own = related.site == related.neighbour
    entries[own] = weight + partnered * entries[own]
    totals = related.matrix(entries)

    traces = np.zeros((3, 3))
    for probes in _probes(len(weight)):
        spread = totals @ probes
        left = np.array([(totals @ (form @ probes)).ravel() for form in forms])
        right = np.array([(form @ spread).ravel() for form in forms])
        traces[np.ix_(free, free)] += left @ right.T
    return (traces + traces.T) / 4


def _probes(size: int) -> Iterator[Floats]:
    """Columns whose outer products add up to the identity: exactly, or else on average.

    Hutchinson's (1989) random signs are fixed, as a rule of quadrature is.
    """
    if size <= _MOST_SITES_TRACED:
        yield np.eye(size)
        return
    rng = np.random.default_rng(0)
    for _ in range(_PROBES // _BATCH):
        yield rng.choice([-1.0, 1.0], (size, _BATCH)) / np.sqrt(_PROBES)
