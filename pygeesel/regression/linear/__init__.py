"""Linear models: the Gaussian glm, with the tables and the t intervals of R's ``lm``."""

from pygeesel.regression.linear.api import lm
from pygeesel.regression.linear.result import LmFit

__all__ = ["LmFit", "lm"]
