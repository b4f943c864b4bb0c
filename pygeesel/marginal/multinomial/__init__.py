"""GEEs for ordinal and nominal responses, with local odds ratios: R's multgee."""

from pygeesel.marginal.multinomial.api import intrinsic_pars, nomLORgee, ordLORgee
from pygeesel.marginal.multinomial.result import MultinomialFit

__all__ = ["MultinomialFit", "intrinsic_pars", "nomLORgee", "ordLORgee"]
