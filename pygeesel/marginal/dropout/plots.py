"""The plot of the weights."""

import numpy as np

from pygeesel.marginal.dropout.weights import Weighting
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure


def weights(weighting: Weighting, ax: Axes | None) -> Figure | Axes:
    """Draw the quartiles and the range of the weights at each visit, or by the last visit."""
    chosen, by_visit = weighting.schedule.observed, weighting.level == "observations"
    if not by_visit:
        chosen = chosen & ~np.pad(chosen[:, 1:], ((0, 0), (0, 1)))
    visits = np.flatnonzero(chosen.any(axis=0))
    groups = [weighting.weights[chosen[:, visit], visit] for visit in visits]
    axes = figures.axes_or_new(ax, (6.0, 4.4))
    median = {"color": figures.COLOURS[1], "linewidth": 2}
    axes.boxplot(groups, positions=visits + 1, whis=(0, 100), medianprops=median)
    axes.set_ylim(bottom=0)
    axes.set(
        xlabel="Visit, counted from 1" if by_visit else "Last visit observed, counted from 1",
        ylabel=f"Weight of the {weighting.level[:-1]}",
    )
    return figures.figure_or_axes(axes, ax)
