"""A selection as text, and as a section of a report."""

from __future__ import annotations

import re

import pandas as pd

from pygeesel.cli.fit_view import FitView
from pygeesel.inference.cautions import few_clusters
from pygeesel.inference.fit import any_analysis
from pygeesel.report.document import Grid, Part, Prose, Section
from pygeesel.report.printout import Table, blocks_of, text_of
from pygeesel.report.tables import coefficient_table, named_vector
from pygeesel.selection import Selection


def selection_lines(
    selection: Selection, view: FitView, shares: pd.Series[float] | None
) -> list[str]:
    """The criteria, then the chosen fit's coefficients."""
    analysis = any_analysis(selection.fit)
    estimates = analysis.estimates(**view.covariance)
    table, after = estimates.summary(), [f"Covariance: {estimates.covariance.name}"]
    if not view.covariance:
        table = table.rename(columns={"Std. Error": "Robust S.E."})
        after = few_clusters(analysis, estimates.covariance)
    lines = [text_of(selection), f"\nCoefficients under {selection.best}:"]
    lines += [*coefficient_table(table), *after, *view.interval_lines()]
    if shares is not None:
        lines += [f"\n{shares.name}:", *named_vector(shares.index, shares, 3)]
    return lines


def criteria_section(selection: Selection, shares: pd.Series[float] | None) -> Section:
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
