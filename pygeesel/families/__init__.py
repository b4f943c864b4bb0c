"""Links, variance functions and the families made from them."""

from pygeesel.families.family import (
    Family,
    Gamma,
    binomial,
    gaussian,
    inverse_gaussian,
    negative_binomial,
    poisson,
    quasi,
    quasibinomial,
    quasipoisson,
    tweedie,
)
from pygeesel.families.spelling import FamilyLike, as_family

__all__ = [
    "Family",
    "FamilyLike",
    "Gamma",
    "as_family",
    "binomial",
    "gaussian",
    "inverse_gaussian",
    "negative_binomial",
    "poisson",
    "quasi",
    "quasibinomial",
    "quasipoisson",
    "tweedie",
]
