"""GEEs weighted by the inverse of the chance to stay in the study, as glmtoolbox's wglmgee."""

from pygeesel.marginal.dropout.api import wglmgee
from pygeesel.marginal.dropout.result import DropoutFit

__all__ = ["DropoutFit", "wglmgee"]
