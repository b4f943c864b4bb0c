"""Negative binomial regression, with theta estimated."""

from pygeesel.regression.negative_binomial.api import glm_nb
from pygeesel.regression.negative_binomial.result import NegativeBinomialFit

__all__ = ["NegativeBinomialFit", "glm_nb"]
