"""The hybrid fit of Kuk (2007): optimal estimating equations for beta, pairs for alpha."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pygeesel.spatial.covariance import ResponseCovariance
from pygeesel.spatial.likelihood import PairwiseLikelihood
from pygeesel.spatial.maximise import maximise, solve_for_beta
from pygeesel.spatial.pair_sums import Margins

Floats = NDArray[np.float64]

_MOST_CYCLES = 100
_TOLERANCE = 1e-7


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
    guess: Floats | None = None,
) -> BetaEquations:
    """Evaluate ``D' V^-1 (y - prob)`` (Panizza 2019, equation 2.2)."""
    survey = likelihood.survey
    margins = Margins.at(survey, beta)
    jacobian = margins.variance[:, None] * survey.x
    guess = np.zeros_like(jacobian) if guess is None else guess
    weights = covariance.solve(likelihood.model, alpha, margins, jacobian, guess)
    information = (survey.trials[:, None] * jacobian).T @ weights
    score = (survey.cases - survey.trials * margins.prob) @ weights
    return BetaEquations(weights, score, 0.5 * (information + information.T))


def solve_hybrid(
    likelihood: PairwiseLikelihood, covariance: ResponseCovariance, alpha: Floats, beta: Floats
) -> HybridRoot:
    """Alternate the best alpha given beta with a scoring step for beta, until beta stays put."""
    guess, last_step, share = None, np.zeros(len(beta)), 1.0
    for cycle in range(1, _MOST_CYCLES + 1):
        given_beta = replace(likelihood, survey=likelihood.survey.frozen_at(beta))
        best = maximise(given_beta, alpha, np.empty(0))
        alpha = best.point.alpha
        equations = optimal_equations(likelihood, covariance, alpha, beta, guess)
        step = solve_for_beta(equations.information, equations.score)
        size = np.abs(step).max(initial=0)
        if size < _TOLERANCE or cycle == _MOST_CYCLES:
            break
        # A secant along the last step: alpha's answer to beta can slow the cycles or swing them.
        if cycle > 1:
            carried = step @ last_step / (last_step @ last_step)
            share = float(np.clip(share / max(1 - carried, 1e-3), 0.1, 1.5))
        beta = beta + share * step / max(size, 1.0)
        guess, last_step = equations.weights, step
    return HybridRoot(alpha, beta, equations, cycle, bool(best.converged and size < _TOLERANCE))
