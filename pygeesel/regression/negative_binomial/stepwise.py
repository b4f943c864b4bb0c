"""Akaike's criterion as R's ``step`` and ``stepAIC`` show it for a negative binomial model."""

from collections.abc import Sequence

import pandas as pd

from pygeesel.inference.building.criteria import Criterion, Move
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.stepwise import Aic


class NegativeBinomialAic(Aic):
    """Every model has a theta, and none counts it. A table holds it at the current model's."""

    def value(self, analysis: GlmAnalysis) -> float:
        return super().value(analysis) - 2

    def as_in_mass(self) -> "OwnThetaAic":
        return OwnThetaAic(self.scope, self.start, self.k)


class OwnThetaAic(NegativeBinomialAic):
    """Each candidate has its own theta, so the deviances are not comparable, and not shown."""

    def table(self, current: GlmAnalysis, moves: Sequence[Move]) -> pd.DataFrame:
        return Criterion.table(self, current, moves)
