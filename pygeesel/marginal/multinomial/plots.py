"""Plots of a GEE for categories: observed against fitted shares, and the association."""

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.marginal.multinomial import association
from pygeesel.marginal.multinomial.analysis import MultinomialAnalysis
from pygeesel.marginal.multinomial.loglinear import log_local_ratios
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure

_BINS = 8
_LABELLED = 3
_MOST_TICKS = 15


def diagnostics(analysis: MultinomialAnalysis, ax: Axes | None) -> Figure | Axes:
    """Draw each category's calibration and shares by visit, and each cluster's influence."""
    if ax is not None:
        _calibration(analysis, ax)
        ax.legend(frameon=False)
        return ax
    figure, (calibration, visits, influence) = figures.new_figure(1, 3, (11.0, 4.0))
    _calibration(analysis, calibration)
    _shares(analysis, visits)
    figures.shared_legend(figure, below=True)
    leverage, distance = analysis.influence.leverage(), analysis.influence.cooks_distance()
    largest = np.argsort(-np.nan_to_num(distance))[:_LABELLED]
    figures.dots(influence, leverage, distance)
    influence.margins(0.1)
    names = [analysis.grouping.name(int(k)) for k in largest]
    figures.name_points(influence, leverage[largest], distance[largest], names)
    influence.set(xlabel="Leverage of the cluster", ylabel="Cook's distance")
    titles = ("Calibration", "Shares by visit", "Influential clusters")
    for panel, title in zip((calibration, visits, influence), titles, strict=True):
        panel.set_title(title)
    return figure


def probabilities(analysis: MultinomialAnalysis, ax: Axes | None) -> Figure | Axes:
    """Draw each category's observed and fitted share at each visit."""
    axes = figures.axes_or_new(ax, (6.4, 4.4))
    _shares(analysis, axes)
    axes.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figures.figure_or_axes(axes, ax)


def odds_ratios(analysis: MultinomialAnalysis, ax: Axes | None) -> Figure | Axes:
    """Draw each pair of visits' working local odds ratios, and those of its table."""
    problem, count = analysis.solution.problem, len(analysis.model.levels)
    if not problem.clusters.n_pairs:
        raise DataError("Every cluster has one row, so there is no association to plot.")
    analysis.visits.check()
    counts = association.visit_tables(problem.y, count, problem.clusters)
    seen = np.flatnonzero(counts.any(axis=(1, 2)))
    observed = np.exp(log_local_ratios(np.log(counts[seen] + 0.5)))
    working = analysis.solution.association.log_ratios(problem.clusters.n_visits, count)[seen]
    axes, places = figures.axes_or_new(ax, (6.4, 4.4)), np.repeat(seen, (count - 1) ** 2)
    axes.axhline(1, color=figures.GUIDE_COLOUR, linewidth=1)
    label = "Observed, with 0.5 added to each cell"
    axes.plot(places - 0.08, observed.ravel(), "x", color=figures.GUIDE_COLOUR, label=label)
    label = f"Working ({analysis.solution.association.structure.name})"
    style = figures.series_style(0)
    style["linestyle"] = "none"
    axes.plot(places + 0.08, np.exp(working).ravel(), label=label, **style)
    figures.ratio_axis(axes, "y", float(np.ptp(np.log10(np.append(observed, 1)))))
    _ticks(axes, association.pair_labels(analysis.visits.labels))
    axes.set(xlabel="Pair of visits", ylabel="Local odds ratio")
    axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figures.figure_or_axes(axes, ax)


def _label(analysis: MultinomialAnalysis, level: int) -> str:
    return figures.plain(f"{analysis.model.response} = {analysis.model.levels[level]}")


def _means(groups: np.ndarray, values: Floats) -> Floats:
    return np.bincount(groups, values) / np.bincount(groups)


def _calibration(analysis: MultinomialAnalysis, axes: Axes) -> None:
    axes.axline((0, 0), slope=1, color=figures.GUIDE_COLOUR, linewidth=1)
    pairs = zip(analysis.probabilities, analysis.indicators, strict=True)
    for level, (prob, seen) in enumerate(pairs):
        edges = np.unique(np.quantile(prob, np.arange(_BINS) / _BINS, method="lower"))
        bins, style = edges.searchsorted(prob, side="right") - 1, figures.series_style(level)
        axes.plot(_means(bins, prob), _means(bins, seen), label=_label(analysis, level), **style)
    axes.set(xlabel="Fitted probability, in bins", ylabel="Observed share")


def _shares(analysis: MultinomialAnalysis, axes: Axes) -> None:
    visits = analysis.grouping.unsorted(analysis.grouping.clusters.positions)
    pairs = zip(analysis.probabilities, analysis.indicators, strict=True)
    for level, (prob, seen) in enumerate(pairs):
        style = figures.series_style(level)
        axes.plot(_means(visits, prob), color=style["color"], linestyle=style["linestyle"])
        style["linestyle"] = "none"
        axes.plot(_means(visits, seen), label=_label(analysis, level), **style)
    _ticks(axes, analysis.visits.labels)
    axes.set(xlabel="Visit", ylabel="Share: observed (points), fitted (lines)", ylim=(0, None))


def _ticks(axes: Axes, labels: list[str]) -> None:
    places = range(0, len(labels), (len(labels) - 1) // _MOST_TICKS + 1)
    axes.set_xticks(places, [figures.plain(labels[place]) for place in places])
