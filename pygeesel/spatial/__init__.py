"""Marginal logistic regression for spatially dependent binary data (Panizza 2019)."""

from pygeesel.spatial.api import spatial_logit
from pygeesel.spatial.lorelograms import Lorelogram, lorelogram
from pygeesel.spatial.result import SpatialFit

__all__ = ["Lorelogram", "SpatialFit", "lorelogram", "spatial_logit"]
