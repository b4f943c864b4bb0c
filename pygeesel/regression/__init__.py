"""Generalised linear models."""

from pygeesel.regression.fit import GlmFit
from pygeesel.regression.fitting import glm

__all__ = ["GlmFit", "glm"]
