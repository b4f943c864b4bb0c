"""A fit, with the covariance, level and scale that the options ask for, in every output."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.cli.description import Description
from pygeesel.cli.documents import Document, fit_document
from pygeesel.cli.fit_options import FitOptions
from pygeesel.cli.inputs import Data
from pygeesel.cli.outlines import method_of, outline_of
from pygeesel.cli.reports import Report
from pygeesel.errors import FitError, warn
from pygeesel.inference.cautions import few_clusters
from pygeesel.inference.fit import any_analysis
from pygeesel.inference.plots import measure
from pygeesel.marginal.patterns import patterns_of
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.firth.method import has_objective
from pygeesel.report.document import Grid, Prose, Section, facts
from pygeesel.report.printout import text_of
from pygeesel.report.tables import matrix

_CAPTIONS = {
    "coefficients": "The estimates and intervals of the table.",
    "diagnostics": "Residuals and influence.",
    "correlation": "The working correlation beside that of the residuals.",
    "probabilities": "Each category's observed and fitted share, by visit.",
    "association": "The working local odds ratios against the observed ones.",
    "weights": "The weights for dropout, by visit.",
    "lorelogram": "The log odds ratio of two responses against their distance.",
    "residuals": "The residual at each site.",
}
_NAMED = ("weights", "offset", "waves", "repeated", "subcluster")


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


def _grid(name: str, tidy: pd.DataFrame, level: float, ratio: str | None = None) -> Grid:
    """A tidy table for a report. ``ratio`` names the estimates if they were exponentiated."""
    headings = {
        "term": "Term",
        "estimate": ratio or "Estimate",
        "conf.low": f"Lower {100 * level:g}%",
        "conf.high": f"Upper {100 * level:g}%",
        "std.error": "Std. error of log" if ratio else "Std. error",
        "p.value": "p-value",
    }
    shown = tidy[[column for column in headings if column in tidy]].rename(columns=headings)
    return Grid(name, shown, _with_enough_digits(shown))


def _columns(given: Any) -> str | None:
    return given if isinstance(given, str | None) else " and ".join(given)


class FitView:
    """``keywords`` are those that the fit was made with."""

    def __init__(self, fit: Any, options: FitOptions, data: Data, keywords: dict[str, Any]) -> None:
        self.fit, self.options, self.data, self.keywords = fit, options, data, keywords
        self.outline, self.level = outline_of(fit), options.level or 0.95
        self.has_errors = keywords.get("se") != "none"

    def lines(self) -> list[str]:
        return [self.summary, *self.interval_lines()]

    def document(self) -> Document:
        shown = {"level": self.options.level, "exponentiated": self.options.ratios}
        settings = {"vcov": None, "cluster": None, **self.options.covariance, **shown}
        own = self.outline.keys(self.fit, self.level)
        return fit_document(self.fit, self.table) | own | settings

    def main_table(self) -> pd.DataFrame:
        return self.table

    def main_figure(self) -> Any:
        kind = self.options.plot_kind or ("coefficients" if self.data.is_folder else None)
        return self.fit.plot() if kind is None else self._figure(kind)

    def report(self, last: Sequence[Section]) -> Report:
        """The model, its coefficients and its data, and then the ``last`` sections."""
        kinds = ["coefficients"] * self.has_errors
        kinds += () if self.data.is_folder else self.outline.plots
        tables = self.outline.tables(self.fit, self.level).items()
        sections = [self._model_section(), self._coefficient_section()]
        sections += [Section(name, [_grid(name, tidy, self.level)]) for name, tidy in tables]
        return Report(
            f"{self.outline.title}: {self.fit.formula}",
            [*sections, *self._data_sections(), *last],
            self._coefficients,
            self.data,
            [(_CAPTIONS[kind], partial(self._figure, kind)) for kind in kinds],
            self.summary,
            hints=self._hints(),
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        if not self.has_errors and self.options.level is None:
            return self.fit.coefficients.rename_axis("term").reset_index(name="estimate")
        return self._tidy(self.options.level is not None)

    @cached_property
    def summary(self) -> str:
        return text_of(self.fit.summary(**self.options.covariance)).rstrip("\n")

    def interval_lines(self) -> list[str]:
        if self.options.level is None:
            return []
        ends = self.table.set_index("term")[["estimate", "conf.low", "conf.high"]]
        first = "exp(Estimate)" if self.options.ratios else "Estimate"
        ends.columns = pd.Index([first, "Lower", "Upper"])
        return ["", f"{100 * self.level:g}% confidence intervals:", *matrix(ends, 4)]

    @cached_property
    def _covariance(self) -> dict[str, Any]:
        """That of the intervals. A profile takes many passes, so on a folder it is on request."""
        is_glm = isinstance(any_analysis(self.fit), GlmAnalysis)
        is_spared = is_glm and self.data.is_folder and self.options.level is None
        return self.options.covariance or ({"vcov": "model"} if is_spared else {})

    def _tidy(self, with_intervals: bool) -> pd.DataFrame:
        return self.fit.tidy(with_intervals, self.level, self.options.ratios, **self._covariance)

    def _figure(self, kind: str) -> Any:
        ratios = self.options.ratios
        return self.fit.plot(kind, level=self.level, exponentiate=ratios, **self._covariance)

    def _data_sections(self) -> list[Section]:
        fit, data, subset = self.fit, self.data, self.keywords.get("subset")
        used = f"The fit uses {fit.nobs:,} rows{f', where {subset}' if subset else ''}."
        if fit.n_missing:
            used += f" It leaves out {fit.n_missing:,} for a missing value."
        if data.is_folder:
            used += f" They are in {fit.n_clusters:,} clusters." if "id" in self.keywords else ""
            return [Section("Data", [Prose(f"{data.name} is a folder of Parquet files. {used}")])]
        analysis: Any = any_analysis(fit)
        patterns = None
        if "id" in self.keywords:
            design = analysis.model.design
            waves = design.extras.get("waves", design.extras.get("repeated", ()))
            design = replace(design, extras={"waves": waves})
            patterns = patterns_of(design, analysis.grouping)
        has_waves = "waves" in self.keywords or "repeated" in self.keywords
        found = Description(data, data.used, patterns, has_waves)
        used += " The table describes the model's columns, over all the rows of the file."
        return [
            Section("Data", found.column_parts(used)),
            Section("Clusters in the fit", list(found.cluster_parts())),
        ]

    def _model_section(self) -> Section:
        fit, keywords = self.fit, self.keywords
        rows = {
            "Formula": fit.formula,
            "Family": f"{fit.family.name}, with the {fit.family.link.name} link",
            "Event": fit.event,
            **{name.capitalize(): _columns(keywords.get(name)) for name in _NAMED},
            "Clusters": _columns(keywords.get("id", self.options.covariance.get("cluster"))),
            **self.outline.facts(fit),
            "Converged": fit.converged,
        }
        return Section("Model", [facts("Model", rows)])

    @cached_property
    def _coefficients(self) -> Grid:
        """The table of a report, which has intervals wherever they can be had."""
        table = self.table
        if self.has_errors and self.options.level is None:
            try:
                table = self._tidy(True)
            except FitError as error:
                warn(f"The report has no intervals. {error}")
        ratio = measure(any_analysis(self.fit).model, True) if self.options.ratios else None
        return _grid("Coefficients", table, self.level, ratio)

    def _hints(self) -> list[str]:
        """What the printout says at its foot without a warning."""
        analysis = any_analysis(self.fit)
        if not self.has_errors:
            return []
        lines = few_clusters(analysis, analysis.estimates(**self.options.covariance).covariance)
        return [" ".join(lines)] * bool(lines)

    def _coefficient_section(self) -> Section:
        if not self.has_errors:
            return Section("Coefficients", [self._coefficients])
        analysis = any_analysis(self.fit)
        covariance = analysis.estimates(**self.options.covariance).covariance
        method = "Wald's"
        if isinstance(analysis, GlmAnalysis) and not self._covariance:
            if not method_of(self.fit):
                method = "from the profile likelihood"
            elif has_objective(self.fit.family):
                method = "from the penalised profile likelihood"
        law = "normal" if np.isinf(covariance.degrees(covariance.root)).all() else "t"
        note = f"Standard errors: {covariance.name}. The p-values are those of Wald tests on the "
        note += f"{law} distribution, and the intervals are {method}."
        if not analysis.model.kept.all():
            note += " NA marks a column that is aliased with those above it."
        return Section("Coefficients", [self._coefficients, Prose(note)])
