"""Plots of a GEE fit: its diagnostics, and its working against its empirical correlation.

Another analysis may stand in for a ``GeeAnalysis``, if its solution has the members used here for
the rows of its ``grouping``.
"""

from functools import partial
from typing import Any

import numpy as np

from pygeesel.errors import DataError
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.solver import GeeSolution
from pygeesel.marginal.structures import Nested
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure

_MOST_POINTS = 5000
_MOST_LAGS = 40
_MOST_VISITS_IN_PAIRS = 12
_LABELLED = 3
_BINS = 12
_RESIDUAL = "Scaled Pearson residual"


def diagnostics(
    gee: GeeAnalysis, ax: Axes | None, weights: np.ndarray | None = None
) -> Figure | Axes:
    """Draw the residuals against the mean and the visit, and each cluster's influence.

    The sorted rows count with these ``weights`` in the binned means.
    """
    scatter = partial(_scatter, weights=weights)
    solution = gee.solution
    residuals = _standardised(solution)
    if ax is not None:
        scatter(ax, solution.mu, residuals, 0, "Fitted value", _RESIDUAL)
        return ax
    figure, (mean, spread, visit, influence) = figures.new_figure(2, 2)
    scatter(mean, solution.mu, residuals, 0, "Fitted value", _RESIDUAL)
    scatter(
        spread, solution.mu, np.abs(residuals), None, "Fitted value", "Absolute scaled residual"
    )
    visits = gee.grouping.clusters.positions + 1.0
    scatter(visit, visits, residuals, 0, "Visit, counted from 1", _RESIDUAL, jitter=0.15)
    visit.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    figures.shared_legend(figure, below=True)

    leverage, labels = gee.influence.leverage(), gee.grouping.labels()
    distance = gee.influence.cooks_distance(gee.dispersion)
    largest = np.argsort(-np.nan_to_num(distance))[:_LABELLED]
    shown = np.union1d(_thinned(distance), largest)
    figures.dots(influence, leverage[shown], distance[shown])
    influence.margins(0.1)
    names = [labels[k] for k in largest]
    names = [", ".join(map(str, name)) if isinstance(name, tuple) else name for name in names]
    figures.name_points(influence, leverage[largest], distance[largest], names)
    influence.set(xlabel="Leverage of the cluster", ylabel="Cook's distance")
    titles = ("Mean", "Variance", "Time trend", "Influential clusters")
    for panel, title in zip((mean, spread, visit, influence), titles, strict=True):
        panel.set_title(title)
    return figure


def correlation(gee: GeeAnalysis, ax: Axes | None) -> Figure | Axes:
    """Draw the mean product of standardised residuals, and the working correlation, by lag."""
    solution, clusters = gee.solution, gee.grouping.clusters
    if not clusters.n_pairs:
        raise DataError("Every cluster has one row, so there is no correlation to plot.")
    if isinstance(solution.structure, Nested):
        return _within_and_between(solution, clusters, ax)
    residuals, most = _standardised(solution), min(clusters.n_visits - 1, _MOST_LAGS)
    by_distance = clusters.times is not None
    label = "Distance between visits" if by_distance else "Lag (visits)"
    if by_distance or solution.lag_correlations is None:
        lags, empirical, working = _by_pairs(solution, clusters, residuals)
    else:
        counts = clusters.lag_sums(np.ones(clusters.n_rows), most)[0]
        lags = np.flatnonzero(counts) + 1
        empirical = clusters.lag_sums(residuals, most)[0, lags - 1] / counts[lags - 1]
        working = solution.lag_correlations[lags - 1]

    axes = figures.axes_or_new(ax, (6.0, 4.4))
    axes.axhline(0, color=figures.GUIDE_COLOUR, linewidth=1)
    series = []
    if 2 < clusters.n_visits <= _MOST_VISITS_IN_PAIRS:
        first, second = np.nonzero(clusters.visit_counts)
        cells = clusters.visit_sums(residuals)[first, second] / clusters.visit_counts[first, second]
        times = np.arange(clusters.n_visits) if clusters.times is None else clusters.times
        apart, name = times[second] - times[first], "Empirical, each pair of visits"
        series += axes.plot(apart, cells, "x", color=figures.GUIDE_COLOUR, label=name)
    series.append(_compare(axes, solution, lags, empirical, working))
    if len(series) > 1:
        figures.set_apart(axes, series[:1], 0, 3, 10)
    if not by_distance:
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _finished(axes, ax, label)


def _within_and_between(
    solution: GeeSolution, clusters: Clusters, ax: Axes | None
) -> Figure | Axes:
    """Lags mean nothing to a nested correlation, so the two kinds of pair take their place."""
    parts, places = clusters.require_subclusters(), np.arange(2)
    sums, counts = map(parts.pair_sums, (_standardised(solution), np.ones(clusters.n_rows)))
    axes = figures.axes_or_new(ax, (6.0, 4.4))
    axes.axhline(0, color=figures.GUIDE_COLOUR, linewidth=1)
    kinds, means = np.nonzero(counts)[0], sums[counts > 0] / counts[counts > 0]
    shown = _thinned(means)
    beside = kinds[shown] - np.random.default_rng(0).uniform(0.08, 0.3, len(shown))
    axes.plot(
        beside, means[shown], "x", color=figures.GUIDE_COLOUR, label="Empirical, each cluster"
    )
    empirical = sums.sum(axis=1) / counts.sum(axis=1)
    _compare(axes, solution, places, empirical, solution.alpha, linestyle="none")
    axes.set_xticks(places, ["Within a subcluster", "Between subclusters"])
    axes.set_xlim(-0.6, 1.4)
    return _finished(axes, ax, "Pairs of rows in a cluster")


def _compare(
    axes: Axes,
    solution: GeeSolution,
    x: np.ndarray,
    empirical: np.ndarray,
    working: np.ndarray,
    **style: Any,
) -> Any:
    """Draw both series, and return the empirical one."""
    lines = axes.plot(x, empirical, label="Empirical, mean", **figures.series_style(0) | style)
    # Open squares go round the empirical means, which an unstructured fit reproduces.
    style = figures.series_style(1) | style | {"markerfacecolor": "none", "markersize": 10}
    axes.plot(x, working, label=f"Working ({solution.structure.name})", **style)
    return lines[0]


def _finished(axes: Axes, ax: Axes | None, label: str) -> Figure | Axes:
    axes.set(xlabel=label, ylabel="Correlation of the residuals")
    axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figures.figure_or_axes(axes, ax)


def _standardised(solution: GeeSolution) -> np.ndarray:
    residuals = solution.pearson_residuals
    return residuals / (np.sqrt(np.square(residuals).mean()) or 1.0)


def _by_pairs(solution: GeeSolution, clusters: Clusters, residuals: np.ndarray) -> list[np.ndarray]:
    """Average each pair's lag, product and working correlation over pairs of like lag."""
    first, second = clusters.pairs()
    working = solution.structure.between(solution.alpha, clusters, first, second)
    lags = clusters.lags(first, second)
    return _binned(lags, _MOST_LAGS, residuals[first] * residuals[second], working)


def _binned(x: np.ndarray, most: int, *values: np.ndarray) -> list[np.ndarray]:
    """Average over each distinct x or, where there are many, over bins of equal count."""
    edges = np.unique(x)
    if len(edges) > most:
        edges = np.unique(np.quantile(x, np.arange(_BINS) / _BINS, method="lower"))
    bins = edges.searchsorted(x, side="right") - 1
    return [np.bincount(bins, column) / np.bincount(bins) for column in (x, *values)]


def _thinned(values: np.ndarray) -> np.ndarray:
    """Choose the points to draw: an even sample, and the extremes."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    sample = np.random.default_rng(0).choice(len(values), _MOST_POINTS, replace=False)
    return np.union1d(sample, np.argpartition(-np.abs(values), 50)[:50])


def _scatter(
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    guide: float | None,
    xlabel: str,
    ylabel: str,
    jitter: float = 0.0,
    weights: np.ndarray | None = None,
) -> None:
    shown = _thinned(y)
    if guide is not None:
        axes.axhline(guide, color=figures.GUIDE_COLOUR, linewidth=1)
    shifts = np.random.default_rng(0).uniform(-jitter, jitter, len(shown))
    figures.dots(axes, x[shown] + shifts, y[shown])
    shares = np.ones(len(y)) if weights is None else weights
    centres, sums, totals = _binned(x, 2 * _BINS, y * shares, shares)
    label = "Binned mean" if weights is None else "Binned mean, weighted"
    axes.plot(centres, sums / totals, label=label, **figures.series_style(1))
    axes.set(xlabel=xlabel, ylabel=ylabel)
