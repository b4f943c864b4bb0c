"""Coefficients of determination for generalised linear models."""

from pygeesel.regression.rsquared.functions import rsq, rsq_table

__all__ = ["rsq", "rsq_table"]
