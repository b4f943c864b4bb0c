"""A fit, with the covariance, level and scale that the options ask for, in every output."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.cli.command import warnings_so_far
from pygeesel.cli.description import Description
from pygeesel.cli.inputs import Data
from pygeesel.errors import FitError, warn
from pygeesel.inference.cautions import few_clusters
from pygeesel.inference.fit import any_analysis
from pygeesel.inference.plots import measure
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.patterns import patterns_of
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.report.document import Grid, Prose, Section, facts
from pygeesel.report.printout import text_of
from pygeesel.report.tables import matrix

_CAPTIONS = {
    "coefficients": "The estimates and intervals of the table.",
    "diagnostics": "Residuals and influence.",
    "correlation": "The working correlation beside that of the residuals.",
    "lorelogram": "The log odds ratio of two responses against their distance.",
    "residuals": "The residual at each site.",
}


class Outline(NamedTuple):
    """What a report says of one kind of model."""

    title: str
    facts: dict[str, object]
    plots: list[str]


def _outline(fit: Any) -> Outline:
    analysis = any_analysis(fit)
    if isinstance(analysis, GlmAnalysis):
        rows = {
            "Dispersion": fit.dispersion,
            "Deviance": f"{fit.deviance:.2f} on {fit.df_residual} df",
        }
        rows["AIC"] = f"{fit.aic:.2f}" if np.isfinite(fit.aic) else None
        return Outline("Generalized linear model", rows, ["diagnostics"])
    if isinstance(analysis, GeeAnalysis):
        rows = {"Working correlation": fit.corstr, "Estimator": fit.estimator, "Scale": fit.scale}
        rows["Correlation"] = (
            analysis.solution.alpha[0] if len(analysis.solution.alpha) == 1 else None
        )
        return Outline("GEE", rows, ["diagnostics", "correlation"])
    rows = {"Lorelogram": fit.model, "Method": fit.method, "Sites": fit.n_sites}
    rows |= {"Largest distance in a pair": fit.dmax, "Practical range": fit.practical_range}
    return Outline("Spatial logistic model", rows, ["lorelogram", "residuals"])


def _with_enough_digits(table: pd.DataFrame) -> pd.DataFrame:
    """Spell an estimate and its ends in full where four digits would not tell them apart."""
    if not str(table.columns[-1 if table.shape[1] < 3 else 2]).startswith("Lower"):
        return table
    shown = table.astype(object)
    for row, (value, low, high) in enumerate(table.iloc[:, 1:4].to_numpy()):
        if 0 < high - low < abs(value) / 100:
            decimals = max(0, 1 - math.floor(math.log10(high - low)))
            shown.iloc[row, 1:4] = [f"{number:.{decimals}f}" for number in (value, low, high)]
    return shown


@dataclass(frozen=True, eq=False)
class FitView:
    """``level`` is None unless intervals were asked for. ``covariance`` has vcov and cluster."""

    fit: Any
    level: float | None
    ratios: bool
    covariance: dict[str, Any]
    has_errors: bool = True

    @cached_property
    def table(self) -> pd.DataFrame:
        if not self.has_errors and self.level is None:
            return self.fit.coefficients.rename_axis("term").reset_index(name="estimate")
        return self._tidy(self.level is not None)

    def _tidy(self, with_intervals: bool) -> pd.DataFrame:
        return self.fit.tidy(with_intervals, self.level or 0.95, self.ratios, **self.covariance)

    @property
    def settings(self) -> dict[str, Any]:
        """The options, as keys of the JSON."""
        shown = {"level": self.level, "exponentiated": self.ratios}
        return {"vcov": None, "cluster": None, **self.covariance, **shown}

    def summary(self) -> str:
        return text_of(self.fit.summary(**self.covariance)).rstrip("\n")

    def interval_lines(self) -> list[str]:
        if self.level is None:
            return []
        ends = self.table.set_index("term")[["estimate", "conf.low", "conf.high"]]
        ends.columns = pd.Index(["exp(Estimate)" if self.ratios else "Estimate", "Lower", "Upper"])
        return ["", f"{100 * self.level:g}% confidence intervals:", *matrix(ends, 4)]

    def figure(self, kind: str | None) -> Any:
        if kind is None:
            return self.fit.plot()
        options = {"level": self.level or 0.95, "exponentiate": self.ratios, **self.covariance}
        return self.fit.plot(kind, **options)

    def figures(self) -> list[tuple[str, Callable[[], Any]]]:
        kinds = ["coefficients"] * self.has_errors + self.outline.plots
        return [(_CAPTIONS[kind], partial(self.figure, kind)) for kind in kinds]

    @cached_property
    def outline(self) -> Outline:
        return _outline(self.fit)

    def sections(self, data: Data, keywords: dict[str, Any]) -> list[Section]:
        """The model, its coefficients and its data. ``keywords`` are those it was fitted with."""
        about_data = self._data_sections(data, keywords.get("subset"))
        warnings_so_far().extend(self._hints())
        return [self._model_section(keywords), self._coefficient_section(), *about_data]

    def _data_sections(self, data: Data, subset: str | None) -> list[Section]:
        analysis, patterns = any_analysis(self.fit), None
        design = analysis.model.design
        if isinstance(analysis, GeeAnalysis):
            patterns = patterns_of(design, analysis.grouping)
        found = Description(data, data.used, patterns, "waves" in design.extras)
        used = f"The fit uses {self.fit.nobs:,} rows{f', where {subset}' if subset else ''}."
        if self.fit.n_missing:
            used += f" It leaves out {self.fit.n_missing:,} for a missing value."
        used += " The table describes the model's columns, over all the rows of the file."
        return [
            Section("Data", found.column_parts(used)),
            Section("Clusters in the fit", list(found.cluster_parts())),
        ]

    def _model_section(self, keywords: dict[str, Any]) -> Section:
        fit, ids = self.fit, keywords.get("id", self.covariance.get("cluster"))
        rows = {
            "Formula": fit.formula,
            "Family": f"{fit.family.name}, with the {fit.family.link.name} link",
            "Event": fit.event,
            **{name.capitalize(): keywords.get(name) for name in ("weights", "offset", "waves")},
            "Clusters": ids if isinstance(ids, str | None) else " and ".join(ids),
            **self.outline.facts,
            "Converged": fit.converged,
        }
        return Section("Model", [facts("Model", rows)])

    @cached_property
    def coefficients(self) -> Grid:
        """The table of a report, which has intervals wherever they can be had."""
        table, percent = self.table, f"{100 * (self.level or 0.95):g}%"
        if self.has_errors and self.level is None:
            try:
                table = self._tidy(True)
            except FitError as error:
                warn(f"The report has no intervals. {error}")
        headings = {
            "term": "Term",
            "estimate": measure(any_analysis(self.fit).model, True) if self.ratios else "Estimate",
            "conf.low": f"Lower {percent}",
            "conf.high": f"Upper {percent}",
            "std.error": "Std. error of log" if self.ratios else "Std. error",
            "p.value": "p-value",
        }
        shown = table[[name for name in headings if name in table]].rename(columns=headings)
        return Grid("Coefficients", shown, _with_enough_digits(shown))

    def _hints(self) -> list[str]:
        """What the printout says at its foot without a warning."""
        analysis = any_analysis(self.fit)
        if not self.has_errors:
            return []
        lines = few_clusters(analysis, analysis.estimates(**self.covariance).covariance)
        return [" ".join(lines)] * bool(lines)

    def _coefficient_section(self) -> Section:
        if not self.has_errors:
            return Section("Coefficients", [self.coefficients])
        analysis = any_analysis(self.fit)
        covariance = analysis.estimates(**self.covariance).covariance
        is_profile = isinstance(analysis, GlmAnalysis) and not self.covariance
        law = "normal" if np.isinf(covariance.degrees(covariance.root)).all() else "t"
        method = "from the profile likelihood" if is_profile else "Wald's"
        note = f"Standard errors: {covariance.name}. The p-values are those of Wald tests on the "
        note += f"{law} distribution, and the intervals are {method}."
        if not analysis.model.kept.all():
            note += " NA marks a column that is aliased with those above it."
        return Section("Coefficients", [self.coefficients, Prose(note)])
