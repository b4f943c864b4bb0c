"""The printout and summary of a spatial fit, laid out as R lays out a glm."""

import textwrap

import numpy as np
import pandas as pd

from pygeesel.errors import wording
from pygeesel.inference.analysis import Caution
from pygeesel.inference.call import Call
from pygeesel.inference.cautions import cautions
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.report import tables
from pygeesel.report.numbers import format_number
from pygeesel.report.printout import Block, Printout, Table, Text, deleted_rows
from pygeesel.simulate.lorelogram_models import PARAMETERS
from pygeesel.spatial.analysis import SpatialAnalysis
from pygeesel.spatial.cautions import hybrid_advice
from pygeesel.spatial.least_squares import akaike_weights, model_label
from pygeesel.spatial.variability import DRAWS

_SOURCES = {
    "scales": "from dependence at every scale, fitted by REML",
    "simulation": f"from the bias-adjusted lorelogram and {DRAWS} simulated surveys",
    "sparse": "from the bias-adjusted lorelogram",
    "sparse-hac": "from the bias-adjusted lorelogram and, for its own parameters, spatial HAC",
    "hac": "by spatial HAC",
}


def fit_blocks(spatial: SpatialAnalysis, call: Call) -> list[Block]:
    """What ``print(fit)`` shows."""
    alpha = pd.Series(spatial.solution.alpha, PARAMETERS)[spatial.solution.likelihood.free]
    lines = [
        *_heading(spatial, call),
        *tables.named_vector(spatial.model.design.names, spatial.beta, 4, gap=2),
        "",
        _lorelogram_title(spatial),
        *tables.named_vector(alpha.index, alpha, 4, gap=2),
        "",
        *_facts(spatial, call),
    ]
    return [Text([*lines, *_notes(cautions(spatial, None))])]


class SpatialSummary(Printout):
    """The summary of a spatial fit.

    Attributes
    ----------
    coefficients : DataFrame
        Estimates, standard errors, degrees of freedom where finite, and Wald tests.
    alpha : DataFrame
        The lorelogram's estimates, their bias-adjusted values, and 95% intervals.
    """

    def __init__(self, spatial: SpatialAnalysis, call: Call, vcov: CovarianceChoice) -> None:
        self._spatial, self._call, self._type = spatial, call, "none"
        self._table = pd.DataFrame({"Estimate": spatial.beta}, list(spatial.model.design.names))
        if vcov is not None or spatial.se != "none":
            estimates = spatial.estimates(vcov)
            self._table, self._type = estimates.tests(), estimates.covariance.name
            if np.isfinite(df := estimates.degrees).any():
                self._table.insert(2, "df", df)
        known = self._type not in ("none", "given")
        self._uncertainty = spatial.uncertainty(self._type) if known else None

    @property
    def coefficients(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def alpha(self) -> pd.DataFrame:
        solution, uncertainty = self._spatial.solution, self._uncertainty
        table = pd.DataFrame({"Estimate": solution.alpha}, index=list(PARAMETERS))
        if uncertainty is not None:
            if uncertainty.tilt is not None:
                table["Adjusted"] = uncertainty.alpha
            table["2.5 %"], table["97.5 %"] = uncertainty.alpha_intervals().T
        return table[solution.likelihood.free]

    def _blocks(self) -> list[Block]:
        spatial, table, alpha = self._spatial, self.coefficients, self.alpha
        if self._type == "none":
            lines = tables.matrix(table, 4)
        else:
            table = table.round({"df": 0})
            lines = tables.coefficient_table(
                table, estimates=[0, 1], statistics=[table.shape[1] - 2]
            )
        closing = [*_facts(spatial, self._call), *self._source()]
        closing.append(f"Number of iterations: {spatial.iteration.iterations}")
        notes = cautions(spatial, self._type)
        if self._uncertainty is not None:
            notes += hybrid_advice(spatial.solution, list(table.index[spatial.model.kept]))
        return [
            Text(_heading(spatial, self._call)),
            Table(table, lines),
            Text(["", _lorelogram_title(spatial)]),
            Table(alpha, tables.matrix(alpha, 4)),
            Text(["", *closing, *_notes(notes), ""]),
        ]

    def _source(self) -> list[str]:
        if self._uncertainty is None:
            return ["Standard errors: " + ("none" if self._type == "none" else "as given")]
        from_blocks = f"from {self._uncertainty.n_blocks} blocks"
        source = _SOURCES.get(self._uncertainty.estimator, from_blocks)
        return _wrap(f"Standard errors: Godambe, {source}")


def _heading(spatial: SpatialAnalysis, call: Call) -> list[str]:
    aliased = int((~spatial.model.kept).sum())
    title = "Coefficients:"
    if aliased:
        title += f" ({aliased} not defined because of singularities)"
    return ["", "Call:", *call.lines(), "", title]


def _lorelogram_title(spatial: SpatialAnalysis) -> str:
    choice = spatial.solution.choice
    label = model_label(choice.model, choice.nugget)
    if not choice.ranking:
        return f"Lorelogram: {label}"
    if choice.ranking[0].label != label:
        return f"Lorelogram: {label} (AICc chose {choice.ranking[0].label}, which failed to fit)"
    if choice.rule == "auto":
        return f"Lorelogram: {label} (the default shape)"
    weight = akaike_weights(list(choice.ranking))[0]
    if np.isnan(weight):
        return f"Lorelogram: {label} (too few distances to choose by AICc)"
    return f"Lorelogram: {label} (chosen by AICc from {len(choice.ranking)}, weight {weight:.2f})"


def _facts(spatial: SpatialAnalysis, call: Call) -> list[str]:
    solution, choice, design = spatial.solution, spatial.solution.choice, spatial.model.design
    survey, pairs, lines = solution.likelihood.survey, solution.likelihood.n_pairs, []
    unit = survey.sites.unit
    if choice.model.is_spatial:
        chosen = "" if "dmax" in call.arguments else " (chosen from the empirical lorelogram)"
        practical = choice.model.practical_range(solution.alpha)
        lines.append(f"Practical range: {format_number(practical, 4)}{unit}")
        lines.append(f"dmax: {format_number(float(choice.dmax), 4)}{unit}{chosen}")
    people, loglik = int(survey.trials.sum()), solution.root.point.loglik
    lines.append(f"{people:,} people at {len(survey.sites):,} sites make {pairs:,} pairs")
    lines += deleted_rows(design.n_missing)
    if (event := spatial.model.outcome.event) is not None:
        lines.append(f"The event modelled is {design.response.name} = {event}")
    return [*lines, f"Method: {solution.method}.  Pairwise log-likelihood: {loglik:.1f}"]


def _notes(found: list[Caution]) -> list[str]:
    lines = [line for caution in found for line in _wrap(f"Note: {caution.text}")]
    return ["", *lines] if lines else []


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(wording.get()(text), 80, subsequent_indent="  ")
