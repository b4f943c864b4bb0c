"""The plot of criteria by candidate."""

import numpy as np
import pandas as pd

from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure

_INFINITE_AT = 1.15
_LANE_INCHES = 0.09  # A little more than a marker's height.


def criteria_plot(table: pd.DataFrame, criterion: str, ax: Axes | None) -> Figure | Axes:
    """Place the candidates between each criterion's best and worst value."""
    finite = table.where(np.isfinite(table))
    gaps = finite.sub(finite.min(axis=1), axis=0)
    places = gaps.div(gaps.max(axis=1).where(lambda widest: widest > 0, 1), axis=0)
    places = places.mask(np.isinf(table), _INFINITE_AT)
    rows, count = np.arange(len(table)), table.shape[1]
    band = max(0.25, _LANE_INCHES * (count + 0.5))
    axes = figures.axes_or_new(ax, (6.4, 0.9 + 0.25 * ((count - 1) // 3) + band * len(table)))
    for row in rows[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="0.94", linewidth=0)
    for number, label in enumerate(table):
        # Each candidate has its own height in the band, so that ties stay visible.
        shift = (number - (count - 1) / 2) / (count + 0.5)
        style = figures.series_style(number)
        style["linestyle"] = "none"
        axes.plot(places[label], rows + shift, label=figures.plain(label), markersize=5, **style)
    ticks = {0.0: "best", 1.0: "worst"}
    if np.isinf(table.to_numpy()).any():
        ticks[_INFINITE_AT] = "infinite"
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set_xlim(-0.05, max(ticks) + 0.05)
    axes.set_xlabel("Each criterion's values, rescaled from the smallest to the largest")
    axes.set_yticks(rows, list(table.index))
    axes.get_yticklabels()[list(table.index).index(criterion)].set_fontweight("bold")
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(count, 3), frameon=False)
    return figures.figure_or_axes(axes, ax)
