"""What MASS adds to the summary of a glm, and its table of likelihood ratio tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pygeesel.inference.term_tests import TermTable
from pygeesel.regression.negative_binomial.analysis import NegativeBinomialAnalysis
from pygeesel.regression.printing import GlmSummary
from pygeesel.report import tables
from pygeesel.report.numbers import format_number
from pygeesel.report.printout import Block, Table, Text

_INDENTED = ("2 x log-lik.", "df")


@dataclass(frozen=True, eq=False, repr=False)
class NegativeBinomialSummary(GlmSummary):
    """What MASS's ``summary.negbin`` returns."""

    _glm: NegativeBinomialAnalysis

    @property
    def theta(self) -> float:
        """The estimate of theta."""
        return self._glm.theta.value

    @property
    def se_theta(self) -> float:
        """Its standard error."""
        return self._glm.theta.error

    def _blocks(self) -> list[Block]:
        theta, error, twice = self.theta, self.se_theta, 2 * self._glm.loglik
        places = max(0, 2 - int(np.floor(np.log10(error)))) if error > 0 else 3
        lines = [
            "",
            f"              Theta:  {_rounded(theta, places)} ",
            f"          Std. Err.:  {_rounded(error, places)} ",
            "",
            f" 2 x log-likelihood:  {_rounded(twice, 3, places)} ",
        ]
        return [*super()._blocks(), Text(lines)]


def _rounded(value: float, places: int, shown: int | None = None) -> str:
    return format_number(round(value, places), nsmall=places if shown is None else shown)


class LikelihoodRatioTable(TermTable):
    """It has columns of text, so R prints it as a data frame, and without stars."""

    def __new__(cls, *args: object, **kwargs: object) -> "LikelihoodRatioTable":
        return object.__new__(cls)

    def tidy(self) -> pd.DataFrame:
        """Return a plain frame, under broom's names where it has them."""
        names = {"Model": "term", "Resid. df": "df.residual", "LR stat.": "statistic"}
        frame = pd.DataFrame(self).rename(columns=names | {"Pr(Chi)": "p.value"})
        return frame.drop(columns="Test").reset_index(drop=True)

    def _blocks(self) -> list[Block]:
        frame = pd.DataFrame(self)
        cells = {
            "   " * (name in _INDENTED) + str(name): tables.format_column(column, na="")
            for name, column in frame.items()
        }
        lines = tables.data_frame(pd.DataFrame(cells, index=frame.index))
        return [Text(tables.heading_lines(self.heading)), Table(frame, lines, 7, na="")]
