"""Alternating logistic regressions: a binary GEE whose association is modelled by odds ratios."""

from pygeesel.marginal.odds_ratios.api import alr
from pygeesel.marginal.odds_ratios.result import AlrFit

__all__ = ["AlrFit", "alr"]
