"""Log-likelihoods at the fitted means, with the conventions behind R's ``logLik`` and ``AIC``.

Each takes (y, mu, weights, trials, deviance, theta), on rows of positive weight. Where there is a
dispersion, it is the deviance over the rows (Gaussian) or over the sum of the weights.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from pygeesel.families.variances import times_log

_A = np.ndarray
LogLikelihood = Callable[[_A, _A, _A, _A | None, float, float], float]


def gaussian(y: _A, mu: _A, weights: _A, trials: _A | None, deviance: float, theta: float) -> float:
    n = len(y)
    return float(np.log(weights).sum() - n * (np.log(2 * np.pi * deviance / n) + 1)) / 2


def binomial(y: _A, mu: _A, weights: _A, trials: _A | None, deviance: float, theta: float) -> float:
    # Without counts from cbind(), the weights are the numbers of trials.
    size = trials if trials is not None and np.any(trials > 1) else weights
    successes, total = np.round(size * y), np.round(size)
    density = xlogy(successes, mu) + xlog1py(total - successes, -mu)
    if np.any(total > 1):
        density += gammaln(total + 1) - gammaln(successes + 1) - gammaln(total - successes + 1)
    return float(np.sum(weights / size * density))


def poisson(y: _A, mu: _A, weights: _A, trials: _A | None, deviance: float, theta: float) -> float:
    counts = np.round(y)
    if (counts != y).any() and np.any(np.abs(y - counts) > 1e-7 * np.maximum(1, y)):
        return -np.inf
    if (largest := counts.max()) < len(y):  # Counts repeat, and the log-gamma function is slow.
        log_factorials = gammaln(np.arange(largest + 1) + 1)[counts.astype(np.intp)]
    else:
        log_factorials = gammaln(counts + 1)
    return float(np.sum(weights * (times_log(y, mu) - mu - log_factorials)))


def gamma(y: _A, mu: _A, weights: _A, trials: _A | None, deviance: float, theta: float) -> float:
    total = weights.sum()
    shape = total / np.float64(deviance)
    # At this shape the terms in y/mu add up to a constant, which spares their cancellation.
    return float(total * (_stirling_gap(shape) - 0.5) - np.sum(weights * np.log(y)))


def _stirling_gap(shape: float) -> float:
    """Return shape log(shape) - shape - log Gamma(shape)."""
    if shape > 1e4:
        return float(0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape))
    return float(shape * np.log(shape) - shape - gammaln(shape))


def inverse_gaussian(
    y: _A, mu: _A, weights: _A, trials: _A | None, deviance: float, theta: float
) -> float:
    total = weights.sum()
    spread = total * (1 + np.log(2 * np.pi * deviance / total))
    return -float(spread + 3 * np.sum(weights * np.log(y))) / 2


def negative_binomial(
    y: _A, mu: _A, weights: _A, trials: _A | None, deviance: float, theta: float
) -> float:
    ways = gammaln(y + theta) - gammaln(theta) - gammaln(y + 1)
    kernel = xlogy(y, mu / (mu + theta)) - theta * np.log1p(mu / theta)
    return float(np.sum(weights * (ways + kernel)))
