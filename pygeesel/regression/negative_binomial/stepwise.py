"""Akaike's criterion as R's ``step`` shows it for a negative binomial model."""

from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.stepwise import Aic


class NegativeBinomialAic(Aic):
    """Every model has a theta, and none counts it. A table holds it at the current model's."""

    def value(self, analysis: GlmAnalysis) -> float:
        return super().value(analysis) - 2
