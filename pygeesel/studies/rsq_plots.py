"""Mean R-squared against the effect, after Figures 3.1 to 3.4 of Guderzo (2019)."""

import pandas as pd

from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure
from pygeesel.studies.family_panels import setting_panels, shared_legend

_STYLES = {"v": 0, "kl": 1, "lr": 2, "n": 3}
_MARKERS_ON_A_CURVE = 7


def curves_plot(table: pd.DataFrame) -> Figure:
    """Draw a panel per setting: its curves, or with noise covariates, their gain."""
    figure, panels = setting_panels(table)
    for panel, rows in panels:
        if rows["noise"].iloc[0]:
            shown = rows["type"].isin(["kl", "v"])
            panel.axhline(0, color=figures.GUIDE_COLOUR, linewidth=0.8)
            _curves(panel, rows[shown] if shown.any() else rows, "gain")
            panel.set_ylabel("Mean gain in R-squared from noise")
        else:
            _curves(panel, rows if rows["adj"].all() else rows[rows["adj"].eq(False)], "rsq")
            panel.set(ylabel="Mean R-squared", ylim=(-0.05, 1.05))
        panel.set_xlabel(r"Effect $\beta$")
    shared_legend(figure)
    return figure


def _curves(panel: Axes, rows: pd.DataFrame, column: str) -> None:
    for (type, adj), line in rows.sort_values("beta").groupby(["type", "adj"]):
        style = figures.series_style(_STYLES[str(type)])
        if adj:
            style |= {"markerfacecolor": "white", "linewidth": 0.8}
        every = max(1, len(line) // _MARKERS_ON_A_CURVE)
        marks = (_STYLES[str(type)] * every // len(_STYLES), every)
        label = f"{type}, adjusted" if adj else type
        panel.plot(line["beta"], line[column], label=label, markevery=marks, **style)
