"""Coverage against sample size, for the robust likelihood study."""

import pandas as pd

from pygeesel.report import figures
from pygeesel.report.figures import Figure
from pygeesel.studies.family_panels import setting_panels, shared_legend

_METHOD_NAMES = {"small_sample": "Robust, HC3 and F", "plain": "Robust, plain", "naive": "Naive"}
_TYPE_NAMES = {"lr": "likelihood-ratio", "score": "score", "wald": "Wald"}


def coverage_plot(table: pd.DataFrame) -> Figure:
    """Draw a panel per setting, for the first type in the table; bars are two standard errors."""
    types = table["type"].unique()[:1]
    figure, panels = setting_panels(table[table["type"].isin(types)])
    for panel, rows in panels:
        panel.sharey(panels[0][0])
        panel.axhline(rows["level"].iloc[0], color=figures.GUIDE_COLOUR, linewidth=0.8)
        for number, (method, name) in enumerate(_METHOD_NAMES.items()):
            line = rows[rows["method"] == method].sort_values("n")
            if len(line):
                style = figures.series_style(number)
                panel.errorbar(line["n"], line["coverage"], 2 * line["mc_se"], label=name, **style)
        sizes = sorted(set(rows["n"]))
        panel.set(xscale="log", xlabel="Sample size")
        panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
        panel.minorticks_off()
    figure.supylabel(f"Coverage of {_TYPE_NAMES[types[0]]} intervals", fontsize="medium")
    shared_legend(figure)
    return figure
