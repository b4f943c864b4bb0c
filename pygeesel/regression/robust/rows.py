"""A GLM's deviance and its derivatives in the linear predictor, exact far into the tails.

A fit may keep its means a rounding error inside their bounds. A profile may not: it visits
coefficients that fit badly, where that would cap the deviance and flatten the likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pygeesel.families import Family
from pygeesel.families.family import predictor_range, traits
from pygeesel.families.links import UNIT_INTERVAL_LINKS

_Tail = tuple[np.ndarray, np.ndarray, np.ndarray]  # A log-probability and two derivatives.
_CANONICAL = (("log", "mu"), ("identity", "constant"))  # Where dmu/deta is the variance.
_LOG_LINK_RANGE = (-36.0, 100.0)  # From the link's floor to short of overflow in mu^4.


def _logistic_tail(eta: np.ndarray) -> _Tail:
    rest = special.expit(-eta)
    return special.log_expit(eta), rest, -rest * special.expit(eta)


def _normal_tail(eta: np.ndarray) -> _Tail:
    mills = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
    return special.log_ndtr(eta), mills, -np.clip(mills * (mills + eta), 0, 1)


def _cloglog_success(eta: np.ndarray) -> _Tail:
    hazard = np.exp(np.clip(eta, -40, 6))
    slope = hazard / np.expm1(hazard)
    value = np.log(-np.expm1(-hazard)) + np.minimum(eta + 40, 0)
    return value, slope, slope * (1 - slope - hazard)


def _cloglog_failure(eta: np.ndarray) -> _Tail:
    hazard = np.exp(np.minimum(-eta, 600))
    return -hazard, hazard, -hazard


# The log-probability of a success at eta, and of a failure at -eta.
_TAILS: dict[str, tuple[Callable[[np.ndarray], _Tail], Callable[[np.ndarray], _Tail]]] = {
    "logit": (_logistic_tail, _logistic_tail),
    "probit": (_normal_tail, _normal_tail),
    "cloglog": (_cloglog_success, _cloglog_failure),
}


class Point(NamedTuple):
    """The deviance, and each row's score and observed information for eta, at dispersion 1."""

    deviance: float
    score: np.ndarray
    information: np.ndarray


class Rows:
    """The response and positive prior weights of a GLM, as a function of the linear predictor."""

    def __init__(self, y: np.ndarray, weights: np.ndarray, family: Family) -> None:
        self.y, self.weights, self.family = y, weights, family
        self.low, self.high = predictor_range(family)
        self.bounded = self.low > -np.inf or self.high < np.inf
        self.scale_free = family.link.name in (*UNIT_INTERVAL_LINKS, "log")
        self._canonical = (family.link.name, family.variance.name) in _CANONICAL
        self._tails = _TAILS.get(family.link.name) if traits(family).is_binomial else None
        if self._tails:
            self._successes, self._failures = weights * y, weights * (1 - y)
            self._saturated = -float(weights @ (special.entr(y) + special.entr(1 - y)))

    def allows(self, eta: np.ndarray) -> bool:
        """Tell whether every row has a mean in the family's range."""
        return not self.bounded or bool(self.low < eta.min() and eta.max() < self.high)

    def at(self, eta: np.ndarray) -> Point:
        """Evaluate at an allowed ``eta``."""
        if self._tails:
            up, down = self._tails[0](eta), self._tails[1](-eta)
            fitted = float(self._successes @ up[0] + self._failures @ down[0])
            return Point(
                2 * (self._saturated - fitted),
                self._successes * up[1] - self._failures * down[1],
                -(self._successes * up[2] + self._failures * down[2]),
            )
        low, high = _LOG_LINK_RANGE
        if self.family.link.name != "log" or (low <= eta.min() and eta.max() <= high):
            return self._from_means(eta)
        # Out here a row's deviance is flat, straight or astronomical: a parabola continues it.
        inside = np.clip(eta, low, high)
        deviance, score, information = self._from_means(inside)
        beyond = eta - inside
        information = np.where(beyond == 0, information, np.maximum(information, 0))
        bend = information * beyond
        return Point(deviance + float((bend - 2 * score) @ beyond), score - bend, information)

    def _from_means(self, eta: np.ndarray) -> Point:
        link, variance = self.family.link, self.family.variance
        mu = link.linkinv(eta)
        v, residual = variance(mu), self.y - mu
        deviance = float(self.weights @ variance.unit_deviance(self.y, mu))
        if self._canonical:
            return Point(deviance, self.weights * residual, self.weights * v)
        slope = link.mu_eta(eta)
        ratio = slope / v
        bend = link.mu_eta_slope(eta) / v - ratio * ratio * variance.slope(mu)
        return Point(
            deviance,
            self.weights * residual * ratio,
            self.weights * (slope * ratio - residual * bend),
        )

    def expected_information(self, eta: np.ndarray) -> np.ndarray:
        """Return the working weights of Fisher scoring."""
        link = self.family.link
        return self.weights * link.mu_eta(eta) ** 2 / self.family.variance(link.linkinv(eta))

    def response_size(self, eta: np.ndarray) -> float:
        """Return the mean square of the response on the Pearson scale, to judge rounding by."""
        variance = self.family.variance(self.family.link.linkinv(eta))
        return float(np.mean(self.weights * self.y**2 / variance))
