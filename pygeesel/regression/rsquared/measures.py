"""The four coefficients of determination, each a comparison of two sets of means."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pygeesel.errors import DataError
from pygeesel.families import Family
from pygeesel.families.family import log_likelihood, traits
from pygeesel.regression.rsquared.arcs import total_variation


@dataclass(frozen=True, eq=False)
class Means:
    """A model's fitted means and residual degrees of freedom. Only some types need the deviance."""

    mu: np.ndarray
    df: int
    deviance: Callable[[], float]


@dataclass(frozen=True, eq=False)
class Comparison:
    """A model against a smaller one, on ``n`` rows of positive weight.

    ``arc_weights`` weight the sums of type ``v``; ``loglik`` gives the larger model's.
    """

    family: Family
    y: np.ndarray
    weights: np.ndarray | None
    arc_weights: np.ndarray | None
    n: int
    full: Means
    base: Means
    loglik: Callable[[], float]

    def likelihoods(self) -> tuple[float, float]:
        """Return the two log-likelihoods, where they depend on an estimated dispersion."""
        base = self.base
        smaller = log_likelihood(self.family, self.y, base.mu, self.weights, None, base.deviance())
        return self.loglik(), smaller


def _likelihood_ratio(pair: Comparison) -> float:
    """Magee (1990), after Cox and Snell (1989): (2.3) of Guderzo (2019)."""
    if traits(pair.family).dispersion_in_likelihood:
        larger, smaller = pair.likelihoods()
        return -float(np.expm1(2 * (smaller - larger) / pair.n))
    return -float(np.expm1((pair.full.deviance() - pair.base.deviance()) / pair.n))


def _nagelkerke(pair: Comparison) -> float:
    """Nagelkerke (1991): (2.4)."""
    if traits(pair.family).dispersion_in_likelihood:
        smaller = pair.likelihoods()[1]
    elif traits(pair.family).is_binomial and not np.any(pair.y * (1 - pair.y)):
        smaller = -pair.base.deviance() / 2  # The saturated model gives these data probability 1.
    else:
        smaller = pair.loglik() - (pair.base.deviance() - pair.full.deviance()) / 2
    if not np.isfinite(smaller):
        raise DataError(
            "Type 'n' needs the probability of the data, which is zero: the counts are not whole "
            "numbers. Use type='v' or type='kl'."
        )
    with np.errstate(over="ignore", divide="ignore"):
        return float(_likelihood_ratio(pair) / -np.expm1(2 * smaller / pair.n))


def _kullback_leibler(pair: Comparison) -> float:
    """Cameron and Windmeijer (1997): (2.7)."""
    return 1 - pair.full.deviance() / pair.base.deviance()


def _variance_function(pair: Comparison) -> float:
    """Zhang (2017): (2.13)."""
    left, total = (
        total_variation(pair.family.variance, pair.y, means.mu, pair.arc_weights)
        for means in (pair.full, pair.base)
    )
    return 1 - left / total


MEASURES: dict[str, Callable[[Comparison], float]] = {
    "lr": _likelihood_ratio,
    "n": _nagelkerke,
    "kl": _kullback_leibler,
    "v": _variance_function,
}


def adjusted(value: float, pair: Comparison) -> float:
    """Charge the unexplained share for the degrees of freedom used: (2.2), (2.8) and (2.14)."""
    return 1 - (1 - value) * pair.base.df / pair.full.df if pair.full.df > 0 else np.nan
