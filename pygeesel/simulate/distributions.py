"""Marginal distributions, with one set of parameters for each response."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pygeesel.arrays import Floats, Integers, Mask
from pygeesel.errors import DataError

_TINY = np.finfo(np.float64).tiny


class Distribution(ABC):
    """A family of distributions, and an array of equal length for each of its parameters."""

    def __init__(self, *parameters: ArrayLike) -> None:
        self.parameters = np.empty((len(parameters), np.size(parameters[0])))
        for row, values in zip(self.parameters, parameters, strict=True):
            row[:] = values

    def __len__(self) -> int:
        return int(self.parameters.shape[1])

    def take(self, rows: slice | Integers | Mask) -> Self:
        """Return the distributions of some of the responses."""
        return type(self)(*self.parameters[:, rows])

    @abstractmethod
    def quantile(self, z: Floats) -> Floats:
        """Map standard normal values, a column for each response, to the responses' scale."""

    @abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> Floats | None:
        """Draw independent responses, or return None if only inversion can."""

    def profile(self, z: Floats) -> Floats:
        """Return a smooth function of ``z`` that is shaped like the quantile function."""
        return self.quantile(z)


def _by_tail(
    z: Floats, lower: Callable[..., ArrayLike], upper: Callable[..., ArrayLike], *parameters: Floats
) -> Floats:
    """Invert from the nearer end, where the probability has all its digits."""
    z, *columns = np.broadcast_arrays(z, *parameters)
    values, tail, left = np.empty(z.shape), special.ndtr(-np.abs(z)), z < 0
    for side, invert in ((left, lower), (~left, upper)):
        values[side] = invert(*(column[side] for column in columns), tail[side])
    return values


def _snap(values: Floats, to: Floats | float) -> Floats:
    """Move values that are ``to`` but for rounding onto it.

    NumPy's generators change their method at round values, on which fitted parameters often land.
    Their last bit differs between processors, and must not choose the method.
    """
    return np.where(np.abs(values - to) <= 1e-13 * values, to, values)


class Normal(Distribution):
    """Standard normal responses. The one parameter only gives their number."""

    def quantile(self, z: Floats) -> Floats:
        return z

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal((size, len(self)))


class Gamma(Distribution):
    """Gamma responses of mean 1, by their shape (one over the variance)."""

    def quantile(self, z: Floats) -> Floats:
        (shape,) = self.parameters
        values = _by_tail(z, special.gammaincinv, special.gammainccinv, shape)
        return np.maximum(values / shape, _TINY)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        (shape,) = self.parameters
        return np.maximum(rng.standard_gamma(_snap(shape, 1), (size, len(self))) / shape, _TINY)


class InverseGaussian(Distribution):
    """Inverse Gaussian responses of mean 1, by their shape (one over the variance)."""

    def quantile(self, z: Floats) -> Floats:
        # With w = (y - 1) sqrt(shape / y) and v = sqrt(w^2 + 4 shape), the density of w is
        # phi(w) (1 - w / v), and its tails are exp(-w^2 / 2) (erfcx(|w|') +- erfcx(v')) / 2, where
        # a prime divides by sqrt(2). Newton's method on their logarithm takes a few steps.
        (shape,) = self.parameters
        side = np.where(z < 0, -1.0, 1.0)
        goal = special.log_ndtr(-np.abs(z))
        log_y = 2 * np.arcsinh(z / (2 * np.sqrt(shape))) - np.log1p(1 / shape) / 2
        for _ in range(100):
            w, v = 2 * np.sqrt(shape) * np.sinh(log_y / 2), 2 * np.sqrt(shape) * np.cosh(log_y / 2)
            scaled = special.erfcx(side * w / np.sqrt(2)) - side * special.erfcx(v / np.sqrt(2))
            slope = -side * np.sqrt(2 * shape / np.pi) * np.exp(-log_y / 2) / scaled
            step = np.clip((np.log(scaled / 2) - w * w / 2 - goal) / slope, -2, 2)
            log_y = log_y - step
            if np.abs(step).max(initial=0) < 1e-7:
                break
        return np.exp(log_y)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        return np.maximum(rng.wald(1.0, self.parameters[0], (size, len(self))), _TINY)


class CompoundPoisson(Distribution):
    """Sums of a Poisson number of gamma amounts, of mean 1, by that number's mean and the shape."""

    def quantile(self, z: Floats) -> Floats:
        raise DataError(
            "Correlated Tweedie responses cannot be simulated. Simulate from a glm, or from a fit "
            "with corstr='independence'."
        )

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        rate, shape = self.parameters
        counts = rng.poisson(np.minimum(rate, 1e15), (size, len(self)))
        return rng.standard_gamma(counts * shape) / (np.minimum(rate, 1e15) * shape)


class Beta(Distribution):
    """Beta responses, by their two shapes."""

    def quantile(self, z: Floats) -> Floats:
        def upper(a: Floats, b: Floats, tail: Floats) -> Floats:
            return np.asarray(1 - special.betaincinv(b, a, tail))

        return _by_tail(z, special.betaincinv, upper, *self.parameters)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        a, b = _snap(self.parameters, 1)
        return rng.beta(a, b, (size, len(self)))


class Counts(Distribution):
    """Counts, by their mean, their number of trials and a spread.

    With infinite trials they are negative binomial with spread ``1 / theta``, and Poisson at zero.
    Otherwise they are beta-binomial with spread ``rho / (1 - rho)``, and binomial at zero. That
    spread may be a little below zero, for underdispersion (Prentice 1986).
    """

    def variance(self) -> Floats:
        """Return each count's variance."""
        mean, trials, spread = self.parameters
        bounded = np.isfinite(trials)
        n = np.where(bounded, np.maximum(trials, 1), 1.0)
        of_trials = (n - mean) / n * (1 + n * spread) / (1 + spread)
        return np.asarray(mean * np.where(bounded, of_trials, 1 + spread * mean))

    def sample(self, size: int, rng: np.random.Generator) -> Floats | None:
        mean, trials, spread = self.parameters
        shape, mixed, bounded = (size, len(self)), spread > 0, np.isfinite(trials)
        if (spread < 0).any() or bounded.any() != bounded.all():
            return None
        expected = mean / np.maximum(trials, 1) if bounded.any() else mean
        mixed &= (expected > 0) & (mean < trials)
        precision, centre = 1 / spread[mixed], np.tile(expected[mixed], (size, 1))
        # A binomial's method turns on a chance of one half, on its mean and on its mode.
        for parts in (2 * np.maximum(trials, 1), trials + 1) if bounded.any() else (1.0,):
            expected = _snap(expected, np.rint(expected * parts) / parts)
        rate = np.tile(expected, (size, 1))
        if bounded.any():
            a, b = _snap(centre * precision, 1), _snap((1 - centre) * precision, 1)
            rate[:, mixed] = rng.beta(a, b)
            return rng.binomial(trials.astype(np.int64), rate, shape).astype(np.float64)
        rate[:, mixed] = centre * rng.standard_gamma(_snap(precision, 1), centre.shape) / precision
        return rng.poisson(rate, shape).astype(np.float64)

    def profile(self, z: Floats) -> Floats:
        # For counts too spread out to tabulate: a continuous law with their mean and variance.
        mean, trials, spread = self.parameters
        z, variance = np.broadcast_to(z, (len(z), len(self))), self.variance()
        share = mean / trials
        values = mean + np.sqrt(variance) * z + (1 - 2 * share) * (z * z - 1) / 6
        if (gamma := (spread > 0) & np.isinf(trials)).any():
            shape = mean[gamma] ** 2 / variance[gamma]
            values[:, gamma] = mean[gamma] * Gamma(shape).quantile(z[:, gamma])
        if (beta := (spread > 0) & np.isfinite(trials)).any():
            n, p = trials[beta], share[beta]
            total = n * n * p * (1 - p) / variance[beta] - 1
            values[:, beta] = n * Beta(p * total, (1 - p) * total).quantile(z[:, beta])
        return np.asarray(values)

    def quantile(self, z: Floats) -> Floats:
        # Only for counts too spread out to tabulate, where rounding the profile changes little.
        mean, trials, spread = self.parameters
        values = np.empty(z.shape)
        skewed = (spread * mean > 1e-3) & np.isinf(trials)
        values[:, ~skewed] = np.rint(self.take(~skewed).profile(z[:, ~skewed]))
        if skewed.any():
            from scipy.stats import nbinom

            theta = 1 / spread[skewed]
            values[:, skewed] = _by_tail(
                z[:, skewed],
                lambda n, p, tail: nbinom.ppf(tail, n, p),
                lambda n, p, tail: nbinom.isf(tail, n, p),
                theta,
                theta / (theta + mean[skewed]),
            )
        return np.clip(values, 0, trials)


def bernoulli(prob: Floats) -> Counts:
    """Return binary responses with these probabilities."""
    return Counts(prob, 1.0, 0.0)
