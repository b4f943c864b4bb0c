"""The printout and summary of a spatial fit, laid out as R lays out a glm."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pygeesel.inference import Covariance
from pygeesel.report import tables
from pygeesel.report.numbers import format_number
from pygeesel.report.printout import Block, Printout, Table, Text
from pygeesel.simulate.lorelogram_models import PARAMETERS
from pygeesel.spatial.cautions import notes
from pygeesel.spatial.covariance import Uncertainty
from pygeesel.spatial.least_squares import akaike_weights, model_label
from pygeesel.spatial.variability import DRAWS

if TYPE_CHECKING:
    from pygeesel.spatial.result import SpatialFit

_SOURCES = {
    "simulation": f"from the bias-adjusted lorelogram and {DRAWS} simulated surveys",
    "sparse": "from the bias-adjusted lorelogram and, for its own parameters, spatial HAC",
    "hac": "by spatial HAC",
}


def fit_blocks(fit: SpatialFit) -> list[Block]:
    """What ``print(fit)`` shows."""
    alpha = fit.alpha[fit._solution.likelihood.free]
    lines = [
        *_heading(fit),
        *tables.named_vector(fit._design.names, fit._beta, 4, gap=2),
        "",
        _lorelogram_title(fit),
        *tables.named_vector(alpha.index, alpha, 4, gap=2),
        "",
        *_facts(fit),
    ]
    return [Text([*lines, *_wrapped_notes(fit, fit._default_uncertainty())])]


class SpatialSummary(Printout):
    """The summary of a spatial fit.

    Attributes
    ----------
    coefficients : DataFrame
        Estimates, standard errors, degrees of freedom where finite, and Wald tests.
    alpha : DataFrame
        The lorelogram's estimates, their bias-adjusted values, and 95% intervals.
    """

    def __init__(
        self, fit: SpatialFit, covariance: Covariance | None, uncertainty: Uncertainty | None
    ) -> None:
        self._fit, self._covariance, self._uncertainty = fit, covariance, uncertainty

    @property
    def coefficients(self) -> pd.DataFrame:
        fit, covariance = self._fit, self._covariance
        if covariance is None:
            return fit.coefficients.to_frame("Estimate")
        has_df = bool(np.isfinite(covariance.degrees()).any())
        letter = "t" if has_df else "z"
        columns = ["Estimate", "Std. Error", f"{letter} value", f"Pr(>|{letter}|)"]
        table = pd.DataFrame(fit._tests(covariance), list(fit._design.names), columns)
        if has_df:
            table.insert(2, "df", fit._padded(covariance.degrees()))
        return table

    @property
    def alpha(self) -> pd.DataFrame:
        solution, uncertainty = self._fit._solution, self._uncertainty
        table = pd.DataFrame({"Estimate": solution.alpha}, index=list(PARAMETERS))
        if uncertainty is not None:
            if uncertainty.tilt is not None:
                table["Adjusted"] = uncertainty.alpha
            table["2.5 %"], table["97.5 %"] = uncertainty.alpha_intervals().T
        return table[solution.likelihood.free]

    def _blocks(self) -> list[Block]:
        fit, table, alpha = self._fit, self.coefficients, self.alpha
        if self._covariance is None:
            lines = tables.matrix(table, 4)
        else:
            table = table.round({"df": 0})
            lines = tables.coefficient_table(
                table, estimates=[0, 1], statistics=[table.shape[1] - 2]
            )
        closing = [*_facts(fit), *self._source(), f"Number of iterations: {fit.iterations}"]
        return [
            Text(_heading(fit)),
            Table(table, lines),
            Text(["", _lorelogram_title(fit)]),
            Table(alpha, tables.matrix(alpha, 4)),
            Text(["", *closing, *_wrapped_notes(fit, self._uncertainty), ""]),
        ]

    def _source(self) -> list[str]:
        if self._uncertainty is None:
            return ["Standard errors: " + ("none" if self._covariance is None else "as given")]
        from_blocks = f"from {self._uncertainty.n_blocks} blocks"
        source = _SOURCES.get(self._uncertainty.estimator, from_blocks)
        return _wrap(f"Standard errors: Godambe, {source}")


def _heading(fit: SpatialFit) -> list[str]:
    aliased = int((~fit._kept).sum())
    title = "Coefficients:"
    if aliased:
        title += f" ({aliased} not defined because of singularities)"
    return ["", "Call:", *fit._call.lines(), "", title]


def _lorelogram_title(fit: SpatialFit) -> str:
    choice = fit._solution.choice
    label = model_label(choice.model, choice.nugget)
    if not choice.ranking:
        return f"Lorelogram: {label}"
    if choice.ranking[0].label != label:
        return f"Lorelogram: {label} (AICc chose {choice.ranking[0].label}, which failed to fit)"
    weight = akaike_weights(list(choice.ranking))[0]
    if np.isnan(weight):
        return f"Lorelogram: {label} (too few distances to choose by AICc)"
    return f"Lorelogram: {label} (chosen by AICc from {len(choice.ranking)}, weight {weight:.2f})"


def _facts(fit: SpatialFit) -> list[str]:
    survey = fit._solution.likelihood.survey
    unit = " km" if survey.sites.metric == "great_circle" else ""
    lines = []
    if fit._solution.choice.model.is_spatial:
        chosen = "" if "dmax" in fit._call.arguments else " (chosen from the empirical lorelogram)"
        lines.append(f"Practical range: {format_number(fit.practical_range, 4)}{unit}")
        lines.append(f"dmax: {format_number(fit.dmax, 4)}{unit}{chosen}")
    lines.append(
        f"{int(survey.trials.sum()):,} people at {fit.n_sites:,} sites make {fit.n_pairs:,} pairs"
    )
    if fit.n_missing:
        plural = "s" if fit.n_missing > 1 else ""
        lines.append(f"  ({fit.n_missing} observation{plural} deleted due to missingness)")
    if fit.event is not None:
        lines.append(f"The event modelled is {fit._design.response.name} = {fit.event}")
    return [*lines, f"Method: {fit.method}.  Pairwise log-likelihood: {fit.loglik:.1f}"]


def _wrapped_notes(fit: SpatialFit, uncertainty: Uncertainty | None) -> list[str]:
    lines = [line for note in notes(fit._solution, uncertainty) for line in _wrap(f"Note: {note}")]
    return ["", *lines] if lines else []


def _wrap(text: str) -> list[str]:
    return textwrap.wrap(text, 80, subsequent_indent="  ")
