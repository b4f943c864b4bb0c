"""Generalized estimating equations, as R's gee and geepack fit them."""

from pygeesel.marginal.fit import GeeFit
from pygeesel.marginal.functions import gee, geeglm

__all__ = ["GeeFit", "gee", "geeglm"]
