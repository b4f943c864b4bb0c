"""Variance functions, with the deviance and quasi-likelihood of each (McCullagh & Nelder 1989)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import boxcox, xlog1py

from pygeesel.errors import choose

_Rows = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Variance:
    """A variance function: a polynomial in mu, lowest power first, or else ``mu^power``.

    ``unit_deviance`` and ``quasi_likelihood`` take (y, mu), and leave out weights and dispersion.
    """

    name: str
    code: int = field(repr=False)  # Its place in the kernels' list, in _ext/family.h.
    polynomial: tuple[float, ...] = field(repr=False)
    unit_deviance: _Rows = field(repr=False, compare=False)
    quasi_likelihood: _Rows = field(repr=False, compare=False)
    bounds: tuple[float, float] = field(default=(0.0, np.inf), repr=False)
    theta: float = field(default=np.inf, repr=False)
    power: float = field(default=0.0, repr=False)

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        return mu**self.power if self.power else _horner(self.polynomial, mu)

    def slope(self, mu: np.ndarray) -> np.ndarray:
        """Return the derivative of the variance in mu."""
        if self.power:
            return self.power * mu ** (self.power - 1)
        return _horner([k * c for k, c in enumerate(self.polynomial)][1:] or [0.0], mu)

    def valid_mu(self, mu: np.ndarray) -> bool:
        """Tell whether every mean lies strictly inside the bounds."""
        return bool(np.all((mu > self.bounds[0]) & (mu < self.bounds[1])))

    def __reduce__(self) -> tuple[Callable[..., "Variance"], tuple[object]]:
        if self.power:
            return power_variance, (self.power,)
        if self.name in VARIANCES:
            return as_variance, (self.name,)
        return negative_binomial_variance, (self.theta,)


def _horner(polynomial: Sequence[float], mu: np.ndarray) -> np.ndarray:
    # In this order the binomial's comes out as mu (1 - mu), with all its digits.
    value = np.full_like(mu, polynomial[-1], dtype=float)
    for coefficient in polynomial[-2::-1]:
        value *= mu
        if coefficient:
            value += coefficient
    return value


def times_log(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return y log(x), and 0 where y is 0. SciPy's xlogy does this without vector instructions."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return y * np.log(np.where(y == 0, 1.0, x))


def _gamma_deviance(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    # A zero has infinite deviance. R's quasi() counts it as a 1 in the log, and so do we.
    return np.maximum(2 * ((y - mu) / mu - np.log(np.where(y == 0, 1, y) / mu)), 0)


VARIANCES = {
    variance.name: variance
    for variance in (
        Variance(
            "constant",
            0,
            (1.0,),
            lambda y, mu: (y - mu) ** 2,
            lambda y, mu: -0.5 * (y - mu) ** 2,
            bounds=(-np.inf, np.inf),
        ),
        Variance(
            "mu(1-mu)",
            1,
            (0.0, 1.0, -1.0),
            lambda y, mu: 2 * (times_log(y, y / mu) + times_log(1 - y, (1 - y) / (1 - mu))),
            lambda y, mu: y * np.log(mu) + (1 - y) * np.log(1 - mu),
            bounds=(0.0, 1.0),
        ),
        Variance(
            "mu",
            2,
            (0.0, 1.0),
            lambda y, mu: 2 * (times_log(y, y / mu) - (y - mu)),
            lambda y, mu: y * np.log(mu) - mu,
        ),
        Variance("mu^2", 3, (0.0, 0.0, 1.0), _gamma_deviance, lambda y, mu: -y / mu - np.log(mu)),
        Variance(
            "mu^3",
            4,
            (0.0, 0.0, 0.0, 1.0),
            lambda y, mu: (y - mu) ** 2 / (y * mu**2),
            lambda y, mu: 1 / mu - y / (2 * mu**2),
        ),
    )
}


def negative_binomial_variance(theta: float) -> Variance:
    """Return the variance ``mu + mu^2/theta``."""
    return Variance(
        "mu+mu^2/theta",
        5,
        (0.0, 1.0, 1 / theta),
        lambda y, mu: 2 * (times_log(y, y / mu) - xlog1py(y + theta, (y - mu) / (mu + theta))),
        lambda y, mu: y * np.log(mu / (mu + theta)) - theta * np.log1p(mu / theta),
        theta=theta,
    )


def power_variance(p: float) -> Variance:
    """Return Tweedie's variance ``mu^p``."""
    if p in (0, 1, 3):
        return VARIANCES["constant" if p == 0 else "mu" if p == 1 else "mu^3"]

    def deviance(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        ratio, size = np.where(y == 0, 1.0, y / mu), mu ** (2 - p)
        inside = size * (ratio * boxcox(ratio, 1 - p) - boxcox(ratio, 2 - p))
        # Under mu^2 a zero has infinite deviance. statmod counts it as 0.1 in the log.
        return 2 * np.where(y == 0, np.log(10 * mu) if p == 2 else size / (2 - p), inside)

    def quasi_likelihood(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return mu ** (1 - p) * (y / (1 - p) - mu / (2 - p))

    if p == 2:
        return replace(VARIANCES["mu^2"], code=6, unit_deviance=deviance, power=p)
    return Variance("mu^p", 6, (), deviance, quasi_likelihood, power=p)


def as_variance(name: str) -> Variance:
    """Return the variance function that R's ``quasi`` knows by that name."""
    name = name.replace(" ", "") if isinstance(name, str) else name
    return VARIANCES[choose("variance", name, VARIANCES)]
