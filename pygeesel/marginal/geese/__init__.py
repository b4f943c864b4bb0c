"""GEEs with a model for the scale and for the correlation, as geepack's geese fits them."""

from pygeesel.marginal.geese.api import geese
from pygeesel.marginal.geese.result import GeeseFit

__all__ = ["GeeseFit", "geese"]
