"""The likelihood of theta at given means, and its maximum."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pygeesel.arrays import Floats
from pygeesel.families.variances import times_log
from pygeesel.inference.model import Model

_LAST_STEP = 2.0**-13  # MASS's. The step after one so short is of the order of its square.
_NEWTON_STEPS = 25
_LEAST = 1e-12
_POISSON_BEYOND = 1e5  # Times the mean: the variance is then Poisson's to five digits.


class Theta(NamedTuple):
    """An estimate, and its standard error from the observed information."""

    value: float
    error: float


class ThetaLikelihood:
    """Counts repeat, so the gamma functions are evaluated once for each distinct one."""

    def __init__(self, model: Model) -> None:
        self._used = model.used
        self._y, self._weights = model.outcome.y[self._used], model.weights[self._used]
        self._counts, places = np.unique(self._y, return_inverse=True)
        self._totals = np.bincount(places, self._weights)

    def at(self, theta: float, mu: Floats) -> float:
        """Return the log-likelihood."""
        return self._height(theta, mu[self._used])

    def _height(self, theta: float, mu: Floats) -> float:
        y, counts = self._y, self._counts
        if np.isinf(theta):
            ways, kernel = -special.gammaln(counts + 1), times_log(y, mu) - mu
        else:
            ways = -special.betaln(theta, counts + 1) - np.log(theta + counts)
            kernel = times_log(y, mu / (mu + theta)) - theta * np.log1p(mu / theta)
        return self._sum(ways, kernel)

    def maximum(self, mu: Floats) -> Theta:
        """Take Newton's steps from a moment estimate, as MASS does; if they stray, search."""
        mu = mu[self._used]
        most = _POISSON_BEYOND * max(1.0, np.average(mu, weights=self._weights))
        theta = 1 / max(np.average((self._y / mu - 1) ** 2, weights=self._weights), 1 / most)
        for _ in range(_NEWTON_STEPS):
            if not _LEAST < theta < most or not (information := self._information(theta, mu)) > 0:
                break
            step = self._score(theta, mu) / information
            theta += step
            if abs(step) <= min(_LAST_STEP, theta / 500):
                return Theta(float(theta), information**-0.5)
        return self._searched(mu, most)

    def _searched(self, mu: Floats, most: float) -> Theta:
        from scipy.optimize import brentq

        def slope(log_theta: float) -> float:
            return self._score(np.exp(log_theta), mu)

        grid = np.r_[np.log(_LEAST), np.arange(-7, np.log(most)), np.log(most)]
        rises = np.array([slope(point) > 0 for point in grid])
        peaks = [
            float(np.exp(brentq(slope, grid[i], grid[i + 1], xtol=1e-13)))
            for i in np.flatnonzero(rises[:-1] & ~rises[1:])
        ]
        theta = max([np.inf, *peaks], key=lambda peak: self._height(peak, mu))
        information = np.nan if np.isinf(theta) else self._information(theta, mu)
        return Theta(theta, information**-0.5 if information > 0 else np.nan)

    def _score(self, theta: float, mu: Floats) -> float:
        gammas = special.digamma(theta + self._counts) - special.digamma(theta)
        return self._sum(gammas, (mu - self._y) / (theta + mu) - np.log1p(mu / theta))

    def _information(self, theta: float, mu: Floats) -> float:
        gammas = special.polygamma(1, theta) - special.polygamma(1, theta + self._counts)
        return self._sum(gammas, -(mu**2 / theta + self._y) / (theta + mu) ** 2)

    def _sum(self, by_count: Floats, by_row: Floats) -> float:
        return float(np.sum(self._totals * by_count) + np.sum(self._weights * by_row))
