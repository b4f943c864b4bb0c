"""Mean R-squared against the effect, after Figures 3.1 to 3.4 of Guderzo (2019)."""

import pandas as pd

from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure
from pygeesel.studies.family_panels import setting_panels

_STYLES = {"v": 0, "kl": 1, "lr": 2, "n": 3}
_NAMES = {
    "v": "Variance function",
    "kl": "Kullback-Leibler",
    "lr": "Likelihood ratio",
    "n": "Nagelkerke",
}
_MARKERS_ON_A_CURVE = 7


def curves_plot(table: pd.DataFrame) -> Figure:
    """Draw a panel per setting: its curves, or with noise covariates, their gain."""
    figure, panels = setting_panels(table)
    first_of_kind: dict[bool, Axes] = {}
    for panel, rows in panels:
        panel.sharey(first_of_kind.setdefault(bool(rows["noise"].iloc[0]), panel))
        if rows["noise"].iloc[0]:
            shown = rows["type"].isin(["kl", "v"])
            panel.axhline(0, color=figures.GUIDE_COLOUR, linewidth=0.8)
            _curves(panel, rows[shown] if shown.any() else rows, "gain")
            panel.set_ylabel("Mean gain in R-squared from noise")
        else:
            _curves(panel, rows if rows["adj"].all() else rows[rows["adj"].eq(False)], "rsq")
            panel.update_datalim([(0, 0), (0, 1)], updatex=False)
            panel.set_ylabel("Mean R-squared")
        panel.set_xlabel(r"Effect $\beta$")
    figures.shared_legend(figure)
    return figure


def _rank(types: pd.Series) -> pd.Series:
    return types.map(_STYLES)


def _curves(panel: Axes, rows: pd.DataFrame, column: str) -> None:
    ordered = rows.sort_values("beta").sort_values("type", key=_rank, kind="stable")
    for (type, adj), line in ordered.groupby(["type", "adj"], sort=False):
        style = figures.series_style(_STYLES[str(type)])
        if adj:
            style |= {"markerfacecolor": "white", "linewidth": 0.8}
        every = max(1, len(line) // _MARKERS_ON_A_CURVE)
        marks = (_STYLES[str(type)] * every // len(_STYLES), every)
        label = _NAMES[str(type)] + ", adjusted" * bool(adj)
        # Markers of falling size show each other where the curves coincide.
        style["markersize"] = 9 - 1.6 * _STYLES[str(type)]
        panel.plot(line["beta"], line[column], label=label, markevery=marks, **style)
