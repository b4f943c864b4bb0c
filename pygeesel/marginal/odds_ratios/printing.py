"""The printouts of ``alr``."""

import numpy as np
import pandas as pd

from pygeesel.inference.call import Call
from pygeesel.inference.covariance import CovarianceChoice, two_sided_p
from pygeesel.marginal.odds_ratios.analysis import AlrAnalysis
from pygeesel.marginal.printing import GeeSummary, closing_lines, vector
from pygeesel.report import tables
from pygeesel.report.printout import Block, Table, Text


def association_table(alr: AlrAnalysis) -> pd.DataFrame:
    """Return the log odds ratios with their standard errors and z tests."""
    values, errors = alr.association.values, alr.association.errors
    return pd.DataFrame(
        np.column_stack([values, errors, values / errors, two_sided_p(values / errors)]),
        list(alr.solution.structure.design.labels),
        ["Estimate", "Std. Error", "z value", "Pr(>|z|)"],
    )


def fit_blocks(alr: AlrAnalysis, call: Call) -> list[Block]:
    return [
        _heading(call),
        vector(pd.Series(alr.beta, list(alr.model.design.names))),
        _association_heading(alr),
        vector(association_table(alr)["Estimate"]),
        _closing(alr, None),
    ]


class AlrSummary(GeeSummary):
    """The summary of an ``alr`` fit.

    Attributes
    ----------
    coefficients, alpha : DataFrame
        The coefficients and the log odds ratios, with their standard errors and tests.
    """

    def __init__(self, alr: AlrAnalysis, call: Call, vcov: CovarianceChoice) -> None:
        self._alr = alr
        super().__init__(alr, call, vcov)

    @property
    def alpha(self) -> pd.DataFrame:
        return association_table(self._alr)

    def _default_table(self) -> pd.DataFrame:
        return self._alr.estimates().tests(quiet=True)

    def _blocks(self) -> list[Block]:
        plain, alpha = Table(self._table, tables.coefficient_table(self._table)), self.alpha
        kept = ["The log odds ratios keep the plain sandwich."] * (self._type != "robust")
        return [
            _heading(self._call),
            *(self._chosen_table() or [plain]),
            _association_heading(self._alr),
            Table(alpha, tables.coefficient_table(alpha)),
            Text(kept),
            _closing(self._alr, self._type),
        ]


def _heading(call: Call) -> Text:
    title = "Alternating logistic regressions"
    return Text(["", title, "", "Call:", *call.lines(), "", "Coefficients:"])


def _association_heading(alr: AlrAnalysis) -> Text:
    return Text(["", f"Log odds ratios within clusters ({alr.solution.structure.design.name}):"])


def _closing(alr: AlrAnalysis, type: str | None) -> Text:
    clusters = alr.grouping.clusters
    sizes = (
        f"{clusters.n_rows:,} rows in {clusters.count:,} clusters of at most {clusters.largest:,}"
    )
    iterations = f"Number of iterations: {alr.solution.iterations}"
    return Text(["", sizes, iterations, *closing_lines(alr, type)])
