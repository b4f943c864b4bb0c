"""The plot of coefficients and their intervals."""

import numpy as np

from pygeesel.inference.analysis import Analysis
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure

_TALLEST_INCHES = 40


def coefficient_plot(analysis: Analysis, ax: Axes | None) -> Figure | Axes:
    """Draw each estimate with its interval. The intercept is left out unless it stands alone."""
    estimates = analysis.estimates()
    names = np.array(estimates.names)
    shown = np.flatnonzero(estimates.kept & ((names != "(Intercept)") | (len(names) == 1)))
    values, (low, high) = estimates.values[shown], estimates.intervals(0.95, shown).T
    label = f"Estimate and 95% Wald interval ({analysis.model.family.link.name} scale)"
    axes = figures.axes_or_new(ax, (6.0, min(1.4 + 0.35 * len(values), _TALLEST_INCHES)))
    places = np.arange(len(values))
    axes.axvline(0, color=figures.GUIDE_COLOUR, linestyle="--", linewidth=1)
    axes.hlines(places, low, high, color=figures.COLOURS[0], linewidth=2)
    axes.plot(values, places, "o", color=figures.COLOURS[0])
    axes.set_yticks(places, [figures.plain(name) for name in names[shown]])
    axes.set_ylim(len(values) - 0.4, -0.6)
    axes.set_xlabel(figures.plain(label))
    return figures.figure_or_axes(axes, ax)
