"""Likelihood inference for a GLM whose variance function may be wrong."""

from pygeesel.regression.robust.api import robust_likelihood
from pygeesel.regression.robust.misleading import bump, misleading_evidence
from pygeesel.regression.robust.result import RobustLikelihood

__all__ = ["RobustLikelihood", "bump", "misleading_evidence", "robust_likelihood"]
