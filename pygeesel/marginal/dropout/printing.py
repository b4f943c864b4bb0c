"""The printouts of a weighted GEE, in the layout of glmtoolbox."""

import numpy as np
import pandas as pd

from pygeesel.algebra.leverage import effective_number
from pygeesel.errors import wording
from pygeesel.inference.call import Call
from pygeesel.inference.cautions import cautions, few_clusters
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.marginal.dropout.analysis import DropoutAnalysis
from pygeesel.marginal.dropout.weights import Weighting
from pygeesel.marginal.printing import vector
from pygeesel.report import tables
from pygeesel.report.numbers import format_number
from pygeesel.report.printout import Block, Printout, Table, Text

_RULE = "*" * 61
_MOST_VISITS = 12
_PERCENTS = (0, 5, 10, 25, 50, 75, 90, 95, 100)


class DropoutSummary(Printout):
    """The summary of a ``wglmgee`` fit.

    Attributes
    ----------
    coefficients, dropout : DataFrame
        The tables of the mean, and of the model for staying, which is empty if nobody left.
    patterns : DataFrame
        The number and percentage of the clusters that were last observed at each visit.
    weights : Series
        Quantiles of the weights: those of the observed visits, or of the clusters.
    """

    def __init__(self, gee: DropoutAnalysis, vcov: CovarianceChoice) -> None:
        self._gee, self._estimates = gee, gee.estimates(vcov)
        self._table = _renamed(self._estimates.tests(quiet=True))

    @property
    def coefficients(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def dropout(self) -> pd.DataFrame:
        if (glm := self._gee.weighting.glm) is None:
            return pd.DataFrame(columns=["Estimate", "Std.Error", "z-value", "Pr(>|z|)"])
        return _renamed(glm.estimates().tests(quiet=True))

    @property
    def patterns(self) -> pd.DataFrame:
        reached = self._gee.weighting.schedule.reached
        counts, visits = -np.diff(reached, append=0), np.arange(len(reached)) + 1
        table = {"Freq": counts, "%": 100 * counts / reached[0]}
        return pd.DataFrame(table, pd.Index(visits, name="last visit"))

    @property
    def weights(self) -> pd.Series:
        labels = ["Min", *(f"{percent}%" for percent in _PERCENTS[1:-1]), "Max"]
        return pd.Series(np.percentile(self._gee.weighting.units, _PERCENTS), labels)

    def _blocks(self) -> list[Block]:
        gee, covariance, weighting = self._gee, self._estimates.covariance, self._gee.weighting
        blocks: list[Block] = [Text(["", "Clusters by dropout time"]), _patterns(self.patterns)]
        if weighting.glm is not None:
            heading = [_RULE, "Missingness model, for the log odds of staying", "Coefficients"]
            blocks += [Text(heading), _coefficients(self.dropout)]
        after = ["", f"Dispersion: {format_number(gee.dispersion, 6)}"]
        if covariance.name != "robust":
            after.append(f"Covariance: {covariance.name}")
            if covariance.df != np.inf:
                after[-1] += f"; t tests on {covariance.df} degrees of freedom"
        matrix = gee.correlation()[:_MOST_VISITS, :_MOST_VISITS]
        labels = [f"[{visit + 1}]" for visit in range(len(matrix))]
        shown = pd.DataFrame(matrix.round(3), labels, labels)
        cut = f" of the first {len(matrix)} visits" * (len(matrix) < weighting.schedule.n_visits)
        return [
            *blocks,
            Text([_RULE, _title(weighting), "Weights"]),
            vector(self.weights.round(2)),
            Text([_effective(weighting), "", *_model_lines(gee), _RULE, "Coefficients"]),
            _coefficients(self._table),
            Text([*after, _RULE, f"Working correlation{cut}"]),
            Table(shown, tables.matrix(shown.rename(columns=lambda name: f"{name} ")), 3),
            Text(_closing_lines(gee, covariance.name)),
        ]


def fit_blocks(gee: DropoutAnalysis, call: Call) -> list[Block]:
    """The short printout of a fit."""
    schedule = gee.weighting.schedule
    sizes = [
        f"       Number of clusters:  {len(schedule.rows)}",
        f"   Number of observations:  {gee.model.nobs} of {schedule.rows.size} planned",
    ]
    heading = ["", _title(gee.weighting), "", "Call:", *call.lines(), ""]
    return [
        Text([*heading, *_model_lines(gee), *sizes, "", "Coefficients:"]),
        vector(pd.Series(gee.beta, list(gee.model.design.names))),
        Text(_closing_lines(gee, "robust")),
    ]


def _renamed(tests: pd.DataFrame) -> pd.DataFrame:
    names = {"Std. Error": "Std.Error", "z value": "z-value", "t value": "t-value"}
    return tests.rename(columns=names)


def _coefficients(table: pd.DataFrame) -> Table:
    return Table(table, tables.coefficient_table(table, 5, legend=False), 5)


def _patterns(counts: pd.DataFrame) -> Table:
    visits, counts = len(counts), counts[counts["Freq"] > 0].round(1)
    if visits > _MOST_VISITS:
        counts = counts.reset_index()
        return Table(counts, tables.data_frame(counts, row_names=False), row_names=False)
    marks = np.where(np.arange(visits) < counts.index.to_numpy()[:, None], "X", ".")
    frame = pd.DataFrame(marks, counts.index, ["Time 1", *map(str, range(2, visits + 1))])
    frame = frame.join(counts)
    return Table(frame, tables.data_frame(frame, row_names=False), row_names=False)


def _title(weighting: Weighting) -> str:
    return f"{weighting.level[:-1].capitalize()}-specific Weighted GEE"


def _effective(weighting: Weighting) -> str:
    units = weighting.units
    return (
        f"With these weights, the {len(units):,} {weighting.level} count as "
        f"{float(effective_number(units)):,.0f} of equal weight."
    )


def _model_lines(gee: DropoutAnalysis) -> list[str]:
    family, structure = gee.model.family, gee.solution.structure
    order = "" if structure.order is None else f"({structure.order})"
    return [
        f"        Variance function:  {family.name}",
        f"            Link function:  {family.link.name}",
        f"    Correlation structure:  {structure.name}{order}",
    ]


def _closing_lines(gee: DropoutAnalysis, type: str) -> list[str]:
    design, lines = gee.model.design, []
    if design.response.kind in ("factor", "text"):
        lines.append(f"The event is {design.response.name} = {gee.model.outcome.event}.")
    for caution in cautions(gee, type):
        lines += (caution.brief or caution.text).split("\n")
    if type == "robust":
        own = wording.get()(gee.shortness.brief).split("\n") if gee.shortness else None
        lines += own or few_clusters(gee, gee.sandwich)
    return ["", *lines] if lines else []
