"""From the J - 1 linear predictors of a row to its J probabilities (Agresti 2013).

Arrays have a line for each predictor or category, and a column for each row of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pygeesel._ext import multinomial as kernels
from pygeesel.arrays import Floats
from pygeesel.families import Family
from pygeesel.families.links import LINKS
from pygeesel.families.variances import VARIANCES
from pygeesel.runtime import vector_level

SMALLEST = 1e-100  # The floor of a probability. The product of three is still a number.


def _normal(eta: Floats) -> tuple[Floats, Floats]:
    return special.ndtr(-np.abs(eta)), np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi)


def _gumbel(eta: Floats) -> tuple[Floats, Floats]:
    hazard = np.exp(np.minimum(eta, 700))
    above = np.exp(-hazard)
    return np.where(eta < 0, -np.expm1(-hazard), above), hazard * above


def _cauchy(eta: Floats) -> tuple[Floats, Floats]:
    return np.arctan2(1, np.abs(eta)) / np.pi, 1 / (np.pi * (1 + eta * eta))


# Each gives the tail on the side of eta's sign, and the density. The kernel has the logit's.
_DISTRIBUTIONS = {"probit": _normal, "cloglog": _gumbel, "cauchit": _cauchy}
ORDINAL_LINKS = ("logit", *_DISTRIBUTIONS, "acl")
_KINDS = {"acl": "adjacent-category", "bcl": "baseline-category"}


@dataclass(frozen=True, repr=False)
class CategoryFamily(Family):
    """Cumulative links, or the logits of adjacent categories, or of each against the last."""

    @property
    def spelling(self) -> str:
        """multgee's name for the link."""
        return next((key for key, kind in _KINDS.items() if kind == self.name), self.link.name)

    @property
    def code(self) -> int:
        """The kind of link, as the kernels take it."""
        codes = {"acl": kernels.ADJACENT, "bcl": kernels.BASELINE}
        return codes.get(self.spelling, kernels.CUMULATIVE)

    @property
    def fixed_dispersion(self) -> bool:
        return True

    @property
    def has_likelihood(self) -> bool:
        return False

    @property
    def is_cumulative(self) -> bool:
        return self.name == "cumulative"

    @property
    def is_ordinal(self) -> bool:
        return self.name != _KINDS["bcl"]

    def __repr__(self) -> str:
        return f"{self.name} {self.link.name}"

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[str]]:
        return category_family, (self.spelling,)

    def curves(self, eta: Floats) -> tuple[Floats, Floats | None]:
        """Return the probabilities and, for a cumulative link, the densities."""
        eta, prob = np.ascontiguousarray(eta), np.empty((len(eta) + 1, eta.shape[1]))
        if self.link.name == "logit":
            density = to_fill = np.empty_like(eta) if self.is_cumulative else None
        else:
            (prob[:-1], density), to_fill = _DISTRIBUTIONS[self.link.name](eta), None
        kernels.curves(vector_level(), self.code, eta, SMALLEST, prob, to_fill)
        return prob, density

    def log_odds(self, count: int) -> Floats:
        """Return the matrix that turns the logits into those against the last category."""
        matrix = np.triu(np.ones((count, count - 1)))
        return matrix if self.is_ordinal else np.eye(count, count - 1)

    def jacobian(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities, and their derivatives by category, predictor and row."""
        prob, density = self.curves(eta)
        shape = len(prob), len(eta)
        if density is not None:
            return prob, (np.eye(*shape) - np.eye(*shape, -1))[..., None] * density
        odds = self.log_odds(len(prob))
        return prob, prob[:, None] * (odds[..., None] - odds.T @ prob)

    def predictors(self, shares: Floats) -> Floats:
        """Return the predictors of one set of probabilities."""
        if self.is_cumulative:
            return self.link.linkfun(shares.cumsum()[:-1])
        return np.log(shares[:-1] / (shares[1:] if self.is_ordinal else shares[-1]))


def category_family(link: str) -> CategoryFamily:
    """Return the family of one of ``ORDINAL_LINKS``, or of ``"bcl"`` for a nominal response."""
    variance = replace(VARIANCES["mu(1-mu)"], name="multinomial")
    kind = _KINDS.get(link, "cumulative")
    return CategoryFamily(kind, LINKS["logit" if link in _KINDS else link], variance)
