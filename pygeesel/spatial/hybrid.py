"""The hybrid fit of Kuk (2007): optimal estimating equations for beta, pairs for alpha."""

from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.spatial.maximise import maximise, solve_for_beta
from pygeesel.spatial.pair_sums import Margins
from pygeesel.spatial.problem import PairwiseLikelihood
from pygeesel.spatial.responses import ResponseCovariance

_MOST_CYCLES = 100
_TOLERANCE = 1e-7
# Past so many cycles they are only chasing the rounding of an alpha that is barely known.
_PATIENCE, _LATE_TOLERANCE = 40, 1e-5


class BetaEquations(NamedTuple):
    """Equations ``weights' (y - prob) = 0``, summed over people: their value and their slope."""

    weights: Floats
    score: Floats
    information: Floats


class HybridRoot(NamedTuple):
    """Where the cycles stopped."""

    alpha: Floats
    beta: Floats
    equations: BetaEquations
    cycles: int
    converged: bool


def optimal_equations(
    likelihood: PairwiseLikelihood,
    covariance: ResponseCovariance,
    alpha: Floats,
    beta: Floats,
    guess: Floats,
    accuracy: float,
) -> BetaEquations:
    """Evaluate ``D' V^-1 (y - prob)`` (Panizza 2019, equation 2.2)."""
    survey = likelihood.survey
    margins = Margins.at(survey, beta)
    jacobian = margins.variance[:, None] * survey.x
    weights = covariance.solve(alpha, margins, jacobian, guess, accuracy)
    information = (survey.trials[:, None] * jacobian).T @ weights
    score = survey.residuals(margins.prob) @ weights
    return BetaEquations(weights, score, 0.5 * (information + information.T))


def solve_hybrid(
    likelihood: PairwiseLikelihood, alpha: Floats, beta: Floats, tilt: Floats | None = None
) -> HybridRoot:
    """Alternate the best alpha given beta with a scoring step for beta, until beta stays put."""
    covariance = ResponseCovariance(likelihood)
    guess, last_step, share = np.zeros(likelihood.survey.x.shape), np.zeros(len(beta)), 1.0
    size: float = 1.0
    for cycle in range(1, _MOST_CYCLES + 1):
        best = maximise(likelihood.given(beta), alpha, np.empty(0), tilt=tilt)
        alpha = best.point.alpha
        # Early cycles need only a rough V^-1 D, since any weights give unbiased equations.
        accuracy = float(np.clip(size / 100, _TOLERANCE / 100, 1e-3))
        equations = optimal_equations(likelihood, covariance, alpha, beta, guess, accuracy)
        step = solve_for_beta(equations.information, equations.score)
        size = float(np.abs(step).max(initial=0))
        settled = max(size, accuracy) < (_LATE_TOLERANCE if cycle > _PATIENCE else _TOLERANCE)
        if settled or cycle == _MOST_CYCLES:
            break
        # A secant along the last step: alpha's answer to beta can slow the cycles or swing them.
        if last_step.any():
            carried = step @ last_step / (last_step @ last_step)
            share = float(np.clip(share / max(1 - float(carried), 1e-3), 0.1, 1.5))
        beta = beta + share * step / max(size, 1.0)
        guess, last_step = equations.weights, step
    return HybridRoot(alpha, beta, equations, cycle, best.converged and settled)
