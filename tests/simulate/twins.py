"""Plain versions of what the kernels compute, from SciPy's own functions."""

import numpy as np
from scipy import special, stats


def both_below(h, k, r):
    """The bivariate normal probability by Owen's (1956) T function, for h and k other than 0."""
    root = np.sqrt((1 - r) * (1 + r))
    t_terms = special.owens_t(h, (k - r * h) / (h * root))
    t_terms += special.owens_t(k, (h - r * k) / (k * root))
    return (special.ndtr(h) + special.ndtr(k)) / 2 - t_terms - (h * k < 0) / 2


def count_correlation(first, second, r):
    """The Pearson correlation of two SciPy count distributions joined by a normal copula."""
    h, k = cuts(first)[:, None], cuts(second)
    covariance = both_below(h, k, r) - special.ndtr(h) * special.ndtr(k)
    return covariance.sum() / (first.std() * second.std())


def cuts(distribution):
    tails = distribution.sf(np.arange(2000))
    return stats.norm.isf(tails[(tails > 1e-14) & (tails < 1 - 1e-14)]) + 1e-13


def standard_scores(y, mean, corr, variance):
    """How many Monte Carlo standard errors the means and all second moments are off."""
    z = (y - mean) / np.sqrt(variance)
    i, j = np.tril_indices(z.shape[1])
    errors = np.column_stack([z, z[:, i] * z[:, j] - np.asarray(corr)[i, j]])
    return np.abs(errors.mean(axis=0)) / (errors.std(axis=0) / np.sqrt(len(y)) + 1e-12)


def assert_moments(y, mean, corr, variance):
    assert standard_scores(y, mean, corr, variance).max() < 4.5


def ar1(alpha, order):
    return alpha ** np.abs(np.subtract.outer(np.arange(order), np.arange(order)))


def equal_correlations(alpha, order):
    return alpha + (1 - alpha) * np.eye(order)
