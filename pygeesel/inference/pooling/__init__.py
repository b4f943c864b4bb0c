"""Fits to multiply imputed data, combined by Rubin's (1987) rules."""

from pygeesel.inference.pooling.result import Pooled, pool

__all__ = ["Pooled", "pool"]
