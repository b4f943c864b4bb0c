"""Undo the shrinkage of alpha that comes from estimating beta, as REML does for a variance.

Residuals about a fitted mean covary less than the responses do, so the plain estimate has too
short a range and gives intervals that are too narrow. The expected shortfall of each product
``r_i r_j`` is put back into the score for alpha, in which that product has coefficient one.
"""

from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.spatial.maximise import maximise, solve_for_beta
from pygeesel.spatial.problem import PairwiseLikelihood
from pygeesel.spatial.responses import ResponseCovariance
from pygeesel.spatial.solver import Root

# The rounds need not converge: where the range rivals the region, each one lengthens it.
_MOST_ROUNDS = 6
_TOLERANCE = 0.01


class Adjustment(NamedTuple):
    """The adjusted alpha, the tilt whose likelihood it maximises, and V at it."""

    likelihood: PairwiseLikelihood
    covariance: ResponseCovariance
    alpha: Floats
    tilt: Floats


def adjust_alpha(likelihood: PairwiseLikelihood, root: Root, alpha: Floats) -> Adjustment:
    """Solve the adjusted score equations for alpha, from a start, with beta as in ``root``."""
    given_beta = likelihood.given(root.point.beta)
    covariance, influence = ResponseCovariance(likelihood), beta_influence(root)
    for _ in range(_MOST_ROUNDS):
        spread = covariance.times(alpha, root.point.margins, influence)
        tilt = product_shortfall(likelihood, root, influence, spread)
        before = alpha
        alpha = maximise(given_beta, alpha, np.empty(0), tilt=tilt, tolerance=3e-5).point.alpha
        if np.allclose(alpha, before, rtol=_TOLERANCE, atol=0):
            break
    return Adjustment(likelihood, covariance, alpha, tilt)


def beta_influence(root: Root) -> Floats:
    """To first order, the error in beta is the sum over people of these rows times residuals."""
    return solve_for_beta(root.equations.information, root.equations.weights.T).T


def product_shortfall(
    likelihood: PairwiseLikelihood, root: Root, influence: Floats, spread: Floats
) -> Floats:
    """How far the products of fitted residuals fall short of their covariances, by pair entry.

    With ``d`` the rows of the Jacobian, ``spread`` each response's covariance with beta and ``C``
    beta's own, it is ``d_i spread_j + spread_i d_j - d_i C d_j``. For the optimal equations that
    is ``d_i C d_j``.
    """
    survey, pairs = likelihood.survey, likelihood.pairs
    trials = survey.trials[:, None]
    jacobian = root.point.margins.variance[:, None] * survey.x
    partner = spread - 0.5 * jacobian @ ((trials * influence).T @ spread)
    first, second = survey.by_site(trials * jacobian), survey.by_site(trials * partner)
    shortfall = np.zeros(len(pairs.distance))
    for column in range(survey.x.shape[1]):
        shortfall += first[pairs.site, column] * second[pairs.neighbour, column]
    shortfall[pairs.site == pairs.neighbour] -= survey.by_site(
        (trials * jacobian * partner).sum(axis=1)
    )
    return shortfall
