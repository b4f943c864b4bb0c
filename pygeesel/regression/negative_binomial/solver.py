"""Fit the coefficients at a theta, and theta at the means, in turn (Venables and Ripley 2002)."""

from dataclasses import replace

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.families import negative_binomial, poisson
from pygeesel.inference.model import Model
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.negative_binomial.theta import Theta, ThetaLikelihood


def alternate(
    model: Model, start: Floats | None, first: float | None, epsilon: float, maxit: int
) -> tuple[GlmAnalysis, Theta, int, bool]:
    """Maximise the likelihood, beginning with a fit at the theta ``first``, or a Poisson fit.

    Return the last fit, its theta, the number of rounds, and whether they settled.
    As in MASS, whose digits this gives, each theta comes from the means of the round before.
    """
    link, likelihood = model.family.link.name, ThetaLikelihood(model)

    def fit_at(theta: float, beta: Floats | None) -> GlmAnalysis:
        family = poisson(link) if np.isinf(theta) else negative_binomial(theta, link)
        return GlmAnalysis.of(replace(model, family=family), beta, epsilon, maxit)

    glm = fit_at(first or np.inf, start)
    theta = following = likelihood.maximum(glm.mu)
    height, unit = likelihood.at(theta.value, glm.mu), np.sqrt(2 * max(1, glm.model.df_residual))
    rounds, settled = 0, False
    while rounds < maxit and not settled:
        rounds, theta = rounds + 1, following
        following = likelihood.maximum(glm.mu) if rounds > 1 else theta
        glm = fit_at(theta.value, glm.solution.beta)
        previous, height = height, likelihood.at(following.value, glm.mu)
        move = 0.0 if following.value == theta.value else abs(following.value - theta.value)
        # Where theta is ill determined, rounding alone moves it in proportion to its variance.
        move /= np.fmax(1, following.error**2 / 1000)
        settled = abs(height - previous) / unit + move <= epsilon
    return glm, following._replace(value=theta.value), rounds, bool(settled)
