"""Correlated binary, count and normal responses that have the stated correlation."""

from pygeesel.simulate.generators import beta_binomial, binary, counts, normal, spatial_binary

__all__ = ["beta_binomial", "binary", "counts", "normal", "spatial_binary"]
