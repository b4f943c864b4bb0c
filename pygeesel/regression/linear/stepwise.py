"""Akaike's criterion as R's ``step`` shows it for a linear model."""

from collections.abc import Sequence

import pandas as pd

from pygeesel.inference.building.criteria import Move
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.linear.term_tests import extract_aic
from pygeesel.regression.stepwise import Aic


class LmAic(Aic):
    def value(self, analysis: GlmAnalysis) -> float:
        return extract_aic(analysis, self.k)

    def table(self, current: GlmAnalysis, moves: Sequence[Move]) -> pd.DataFrame:
        table = super().table(current, moves).rename(columns={"Deviance": "RSS"})
        table.insert(0, "Sum of Sq", (table["RSS"][1:] - current.solution.deviance).abs())
        return table
