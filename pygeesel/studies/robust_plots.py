"""Coverage against sample size, for the robust likelihood study."""

import math
from typing import Any

import pandas as pd

from pygeesel.report import figures
from pygeesel.report.figures import Figure
from pygeesel.studies.family_panels import setting_panels

_METHOD_NAMES = {"small_sample": "Robust, HC3 and F", "plain": "Robust, plain", "naive": "Naive"}
_NOMINAL: dict[str, Any] = {
    "color": figures.GUIDE_COLOUR,
    "linewidth": 0.8,
    "label": "Nominal level",
}
_TYPE_NAMES = {"lr": "likelihood-ratio", "score": "score", "wald": "Wald"}


def coverage_plot(table: pd.DataFrame) -> Figure:
    """Draw a panel per setting, for the first type in the table; bars are two standard errors."""
    types = table["type"].unique()[:1]
    figure, panels = setting_panels(table[table["type"].isin(types)])
    label = f"Coverage (%), ± 2 SE,\nof {_TYPE_NAMES[types[0]]} intervals"
    sizes, series = sorted(set(table["n"])), []
    for panel, rows in panels:
        panel.sharey(panels[0][0])
        panel.axhline(100 * rows["level"].iloc[0], **_NOMINAL)
        for number, (method, name) in enumerate(_METHOD_NAMES.items()):
            line = rows[rows["method"] == method].sort_values("n")
            if len(line):
                style = figures.series_style(number)
                share, margin = 100 * line["coverage"], 200 * line["mc_se"]
                bars = panel.errorbar(line["n"], share, margin, label=name, markersize=4, **style)
                series.append((panel, bars.get_children(), number))
        panel.set(xscale="log", xlabel="Sample size", ylabel=label)
        panel.set_xticks(sizes, _tick_labels(sizes))
        panel.minorticks_off()
        panel.margins(x=0.09)
    first = panels[0][0]
    first.set_ylim(max(first.get_ylim()[0], 0), 101)
    for panel, artists, number in series:
        figures.set_apart(panel, artists, number, len(_METHOD_NAMES), 5)
    figures.shared_legend(figure)
    return figure


def _tick_labels(sizes: list[int]) -> list[str]:
    """A size too close to the last one written, on the log scale, goes without."""
    labels, last = [], -math.inf
    for size in sizes:
        has_room = math.log(size) - last >= 0.11 * math.log(sizes[-1] / sizes[0])
        labels.append(f"{size:,}" if has_room else "")
        last = math.log(size) if has_room else last
    return labels
