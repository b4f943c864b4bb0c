"""A spatial coverage study as Panizza's (2019) tables, and as a figure."""

import textwrap

import pandas as pd

from pygeesel.report.figures import GUIDE_COLOUR, Figure, series_style, shared_legend
from pygeesel.studies.facets import describe, panel_grid, split, varying
from pygeesel.studies.titles import title

_SETTINGS = ("layout", "side", "rows_per_site", "sill", "range", "model", "dmax", "method")
_TERMS = {"(Intercept)": "Intercept", "x2": "Covariate"}
_ERRORS = {"scales": "All scales", "hac": "HAC", "sparse-hac": "Sparse HAC"}


def digest_coverage(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """A table per setting, term by term."""
    tables = []
    for _, rows in split(_labelled(table), _SETTINGS):
        shown = pd.concat([part for _, part in split(rows, ["term"])])
        shown = shown.assign(coverage=100 * shown["coverage"], mc_se=100 * shown["mc_se"])
        digits = {"bias": 3, "sd": 3, "median_se": 3, "coverage": 1, "mc_se": 1}
        shown = shown[["term", "se", *digits, "used", "boundary"]].round(digits)
        setting = describe(rows, [name for name in _SETTINGS if rows[name].notna().all()])
        level = f"Coverage of {100 * rows['level'].iloc[0]:g}% intervals, in percent"
        tables.append((f"{textwrap.fill(setting, 80)}\n{level}", shown))
    return tables


def plot_coverage(table: pd.DataFrame) -> Figure:
    """A panel per setting: each term's coverage under each kind of standard error."""
    table = _labelled(table)
    groups, kinds = split(table, _SETTINGS), table["se"].unique().tolist()
    terms = table["term"].unique().tolist()
    figure, panels = panel_grid(len(groups), (max(4.4, 0.9 * len(kinds)), 3.4), "rows_per_site=5")
    lowest = 100 * min((table["coverage"] - 2 * table["mc_se"].fillna(0)).min(), 0.8)
    names = varying(table, _SETTINGS) or ["layout", "side", "rows_per_site", "range"]
    ticks = [textwrap.fill(_ERRORS.get(kind, kind.capitalize()), 10) for kind in kinds]
    for panel, (_, rows) in zip(panels, groups, strict=True):
        panel.axhline(
            100 * rows["level"].iloc[0], color=GUIDE_COLOUR, linewidth=0.8, label="Nominal level"
        )
        for index, term in enumerate(terms):
            points = rows[rows["term"] == term]
            places = points["se"].map(kinds.index) + 0.12 * (index - (len(terms) - 1) / 2)
            style = series_style(index)
            style.update(linestyle="none", markersize=4, label=_TERMS.get(term, term.capitalize()))
            panel.errorbar(places, 100 * points["coverage"], 200 * points["mc_se"], **style)
        panel.set_xticks(range(len(kinds)), ticks, fontsize="small")
        panel.set_xlim(-0.5, len(kinds) - 0.5)
        panel.set(
            xlabel="Kind of standard error", ylabel="Coverage (%), ± 2 SE", ylim=(lowest - 2, 101)
        )
        panel.set_title(title(rows.iloc[0], names), fontsize="medium")
    shared_legend(figure)
    return figure


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    table = table.dropna(subset="term")
    counted = table["blocks"].astype(int).astype(str) + " blocks"
    return table.assign(se=table["se"].where(table["blocks"] == 0, counted))
