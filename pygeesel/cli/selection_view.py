"""A selection and the fit that it chose, in every output."""

from __future__ import annotations

import re
import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pygeesel.cli.documents import Document, selection_document
from pygeesel.cli.fit_view import FitView
from pygeesel.cli.outlines import SLOPES, favoured
from pygeesel.cli.reports import Report
from pygeesel.inference.cautions import few_clusters
from pygeesel.inference.fit import any_analysis
from pygeesel.report.document import Grid, Part, Prose, Section
from pygeesel.report.printout import Table, blocks_of, text_of
from pygeesel.report.tables import coefficient_table, named_vector
from pygeesel.selection import Selection

_CAPTION = "Where each candidate lies between each criterion's best and worst value."


class SelectionView(FitView):
    """``resamples`` and ``seed`` are for its stability. ``around`` opens and closes the text."""

    def __init__(
        self,
        selection: Selection,
        *common: Any,
        resamples: int | None = None,
        seed: int | None = None,
        around: Sequence[str] = (),
    ) -> None:
        super().__init__(selection.fit, *common)
        self.selection, self.around = selection, around
        self.shares: pd.Series[float] | None = None
        self.drawn: list[str] = []
        if resamples is not None:
            if seed is None:
                self.drawn = ["--seed", str(seed := secrets.randbelow(10**9))]
            name = f"Share of {resamples:,} resamples in which {selection.criterion} chose each"
            self.shares = selection.stability(resamples, seed=seed).rename(name)

    def lines(self) -> list[str]:
        """The criteria, then the chosen fit's coefficients."""
        analysis, shares = any_analysis(self.fit), self.shares
        estimates = analysis.estimates(**self.options.covariance)
        table, after = estimates.summary(), [f"Covariance: {estimates.covariance.name}"]
        if not self.options.covariance:
            table = table.rename(columns={"Std. Error": "Robust S.E."})
            after = few_clusters(analysis, estimates.covariance)
        lines = [text_of(self.selection), f"\nCoefficients under {self.selection.best}:"]
        lines += [*coefficient_table(table), *self._direction(), *after, *self.interval_lines()]
        if shares is not None:
            lines += [f"\n{shares.name}:", *named_vector(shares.index, shares, 3)]
        return [*self.around[:1], *lines, *self.around[1:]]

    def _direction(self) -> list[str]:
        return [f"{SLOPES} {favoured(self.fit)}."] if hasattr(self.fit, "categories") else []

    def document(self) -> Document:
        return selection_document(self.selection, self.shares) | super().document()

    def main_table(self) -> pd.DataFrame:
        return self.selection.table.rename_axis("criterion").reset_index()

    def main_figure(self) -> Any:
        is_criteria = self.options.plot_kind in (None, "criteria")
        return self.selection.plot() if is_criteria else super().main_figure()

    def report(self, last: Sequence[Section]) -> Report:
        report = super().report(last)
        return replace(
            report,
            title=f"Working correlation for {self.fit.formula}",
            sections=[_criteria_section(self.selection, self.shares), *report.sections],
            figures=[(_CAPTION, self.selection.plot), *report.figures],
            drawn=self.drawn,
        )


def _criteria_section(selection: Selection, shares: pd.Series[float] | None) -> Section:
    """The table of criteria, under the verdict and above its footnotes."""
    _, marked, legend, closing = blocks_of(selection)
    assert isinstance(marked, Table)
    frames = [f.rename_axis("Criterion").reset_index() for f in (selection.table, marked.frame)]
    *notes, verdict = re.sub(r"\n  ", " ", "\n".join(closing.lines)).split("\n")
    parts: list[Part] = [Prose(f"{verdict}."), Grid("Criteria", *frames)]
    parts += map(Prose, filter(None, ["; ".join(legend.lines[1:]) + ".", *notes]))
    if shares is not None:
        table = shares.rename_axis("Candidate").reset_index(name="Share")
        parts += [Prose(f"{shares.name}:"), Grid("Stability", table)]
    return Section("Criteria", parts)
