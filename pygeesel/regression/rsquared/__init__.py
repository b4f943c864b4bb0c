"""Coefficients of determination for generalised linear models."""

from pygeesel.regression.rsquared.api import rsq, rsq_table

__all__ = ["rsq", "rsq_table"]
