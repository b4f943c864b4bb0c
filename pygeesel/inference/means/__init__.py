"""Estimated marginal means and trends, and their contrasts (Searle, Speed and Milliken 1980)."""

from pygeesel.inference.means.api import emmeans, emtrends
from pygeesel.inference.means.result import Means

__all__ = ["Means", "emmeans", "emtrends"]
