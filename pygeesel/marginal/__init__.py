"""Generalized estimating equations, as R's gee and geepack fit them."""

from pygeesel.marginal.api import gee, geeglm
from pygeesel.marginal.result import GeeFit

__all__ = ["GeeFit", "gee", "geeglm"]
