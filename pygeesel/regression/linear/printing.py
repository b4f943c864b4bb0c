"""The printouts of a linear model and of its summary, laid out as R's are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pygeesel.inference.call import Call
from pygeesel.regression.linear.analysis import FStatistic, LmAnalysis
from pygeesel.regression.printing import DIGITS, QUARTILES, GlmSummary, coefficient_blocks
from pygeesel.report import tables
from pygeesel.report.numbers import format_number, format_pvalues, signif, zapsmall
from pygeesel.report.printout import Block, Text, deleted_rows


def fit_blocks(lm: LmAnalysis, call: Call) -> list[Block]:
    """R's ``print.lm``."""
    ending = [Text([""])] if len(lm.beta) else []
    return [Text(["", "Call:", *call.lines(), ""]), *coefficient_blocks(lm), *ending]


@dataclass(frozen=True, eq=False, repr=False)
class LmSummary(GlmSummary):
    """What R's ``summary.lm`` returns."""

    _glm: LmAnalysis

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return float(np.sqrt(self._glm.dispersion))

    @property
    def r_squared(self) -> float:
        """The share of the sum of squares that the terms explain."""
        return self._glm.r_squared

    @property
    def adj_r_squared(self) -> float:
        """That share, adjusted for the number of coefficients."""
        return self._glm.adj_r_squared

    @property
    def fstatistic(self) -> FStatistic | None:
        """The test of all the terms, which takes the variance to be constant."""
        return self._glm.f_statistic

    @property
    def residuals(self) -> pd.Series:
        """The residuals, times the square roots of the weights."""
        return self._glm.model.by_row(self._glm.residuals("pearson"))

    def _residual_lines(self) -> list[str]:
        model, values = self._glm.model, self.residuals
        title = "Weighted Residuals:" if np.ptp(model.weights) else "Residuals:"
        if model.df_residual > 5:
            quantiles = zapsmall(np.quantile(values, [0, 0.25, 0.5, 0.75, 1]), DIGITS + 1)
            lines = tables.named_vector(QUARTILES, quantiles, DIGITS)
        elif model.df_residual:
            lines = tables.named_vector(values.index, values, DIGITS)
        else:
            lines = [f"ALL {model.rank} residuals are 0: no residual degrees of freedom!"]
        return [title, *lines, ""]

    def _footer(self) -> list[str]:
        model, sigma = self._glm.model, format_number(float(signif(self.sigma, DIGITS)))
        lines = [
            "",
            f"Residual standard error: {sigma.replace('NA', 'NaN')} on {model.df_residual} "
            "degrees of freedom",
            *deleted_rows(model.design.n_missing),
        ]
        if (test := self.fstatistic) is None:
            return lines
        note = "" if self._estimates.covariance.name == "model" else " (not robust)"
        return [
            *lines,
            f"Multiple R-squared:  {_short(self.r_squared)},\t"
            f"Adjusted R-squared:  {_short(self.adj_r_squared)} ",
            f"F-statistic: {_short(test.value)} on {test.numdf} and {test.dendf} DF,  "
            f"p-value: {format_pvalues([test.p_value], DIGITS)[0]}{note}",
        ]


def _short(value: float) -> str:
    """R's ``formatC``, which pads to one more place than it has digits."""
    text = f"{value:.{DIGITS}g}".replace("nan", "NaN").replace("inf", "Inf")
    return text.rjust(DIGITS + 1)
