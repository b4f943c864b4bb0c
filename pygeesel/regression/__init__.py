"""Generalised linear models."""

from pygeesel.regression.api import glm
from pygeesel.regression.result import GlmFit

__all__ = ["GlmFit", "glm"]
