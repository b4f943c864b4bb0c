"""Marginal logistic regression for spatially dependent binary data (Panizza 2019)."""

from pygeesel.spatial.fit import SpatialFit
from pygeesel.spatial.fitting import spatial_logit
from pygeesel.spatial.lorelograms import Lorelogram, lorelogram

__all__ = ["Lorelogram", "SpatialFit", "lorelogram", "spatial_logit"]
