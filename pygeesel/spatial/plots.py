"""The lorelogram with its curves, and the map of residuals."""

from collections.abc import Sequence

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure
from pygeesel.simulate.lorelogram_models import LorelogramModel
from pygeesel.spatial.empirical import Bins
from pygeesel.spatial.least_squares import usable
from pygeesel.spatial.sites import Sites

_LARGEST_MARKER = 150.0  # In points squared.


def lorelogram_plot(
    bins: Bins,
    curves: Sequence[tuple[str, LorelogramModel, Floats]],
    metric: str,
    ax: Axes | None,
    dmax: float | None = None,
) -> Figure | Axes:
    """Draw the bins and labelled curves. A cross marks a curve's value at zero, nugget included."""
    axes = figures.axes_or_new(ax, (6.4, 4.0))
    distance, value, pairs = usable(bins)
    area = _LARGEST_MARKER * pairs / pairs.max(initial=1)
    axes.axhline(0, color=figures.GUIDE_COLOUR, linewidth=0.8)
    axes.scatter(distance, value, np.maximum(area, 6), facecolors="none", edgecolors="k", zorder=3)
    grid = np.linspace(0, bins.distance[-1] + bins.distance[1], 400)
    for position, (label, model, alpha) in enumerate(curves):
        style, curve = figures.series_style(position), model.log_odds_ratio(grid, alpha)
        axes.plot(grid[1:], curve[1:], label=label, color=style["color"], ls=style["linestyle"])
        if alpha[0] > 0:
            axes.plot(0, curve[0], "x", color=style["color"], zorder=4)
    if dmax and dmax <= grid[-1]:
        axes.axvline(dmax, color=figures.GUIDE_COLOUR, linestyle=":", label="dmax")
    axes.set_xlabel("Distance (km)" if metric == "great_circle" else "Distance")
    axes.set_ylabel("Log odds ratio")
    if curves:
        axes.legend(frameon=False)
    return figures.figure_or_axes(axes, ax)


def residual_map(
    sites: Sites, residuals: Floats, labels: Sequence[str], ax: Axes | None
) -> Figure | Axes:
    """Draw each site's residual as a triangle: up and filled for excess cases, area by size."""
    axes = figures.axes_or_new(ax, (6.4, 4.8))
    x, y = sites.points.T
    scale = _LARGEST_MARKER * min(1.0, 200 / len(sites)) / max(np.abs(residuals).max(), 2.0)
    area, high = np.maximum(scale * np.abs(residuals), 1.0), residuals >= 0
    warm, cool = figures.COLOURS[1], figures.COLOURS[0]
    axes.scatter(x[high], y[high], area[high], marker="^", color=warm, alpha=0.8, linewidths=0)
    axes.scatter(x[~high], y[~high], area[~high], marker="v", facecolors="none", edgecolors=cool)
    axes.scatter([], [], 2 * scale, marker="^", color=warm, linewidths=0, label="+2: more cases")
    axes.scatter(
        [], [], 2 * scale, marker="v", facecolors="none", edgecolors=cool, label="-2: fewer"
    )
    # A degree of longitude shrinks with the cosine of the latitude.
    shrink = np.cos(np.radians(y.mean())) if sites.metric == "great_circle" else 1.0
    axes.set_aspect(1 / max(shrink, 0.1), adjustable="datalim")
    axes.set_xlabel(figures.plain(labels[0]))
    axes.set_ylabel(figures.plain(labels[1]))
    axes.legend(
        title="Pearson residual of each site",
        frameon=False,
        ncols=2,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
    )
    return figures.figure_or_axes(axes, ax)
