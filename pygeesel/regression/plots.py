"""The diagnostic panels of a glm, after R's ``plot.lm``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure

_MOST_POINTS = 4000
_EXTREME_POINTS = 300
_LABELLED_POINTS = 3
_GUIDE: dict[str, Any] = {"color": figures.GUIDE_COLOUR, "linewidth": 1, "linestyle": "--"}
_TREND: dict[str, Any] = {"color": figures.COLOURS[3], "linewidth": 1.5, "label": "Binned mean"}


def diagnostics(glm: GlmAnalysis, kind: str, ax: Axes | None) -> Figure | Axes:
    """Draw all the panels, or the one that ``kind`` names."""
    if glm.model.df_residual == 0 or not glm.dispersion > 0:
        raise DataError("The model fits exactly, so it has no residuals to plot.")
    if kind != "diagnostics":
        axes = figures.axes_or_new(ax)
        PANELS[kind](glm, axes)
        if ax is None:
            figures.shared_legend(axes.figure.figure, below=True)
        elif axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", framealpha=0.8, edgecolor="none")
        return figures.figure_or_axes(axes, ax)
    if ax is not None:
        raise DataError(f"ax holds one panel. Choose it with kind: {', '.join(map(repr, PANELS))}.")
    figure, panels = figures.new_figure(2, 2)
    for draw, axes in zip(PANELS.values(), panels, strict=True):
        draw(glm, axes)
    figures.shared_legend(figure, below=True)
    return figure


def _residuals(glm: GlmAnalysis, axes: Axes) -> None:
    residuals = glm.residuals("pearson")
    axes.axhline(0, **_GUIDE)
    drawn = _scatter(glm, axes, glm.eta, residuals, np.abs(residuals))
    axes.plot(*_binned_means(*drawn), **_TREND)
    axes.set(title="Residuals against fit", xlabel="Linear predictor", ylabel="Pearson residual")


def _half_normal(glm: GlmAnalysis, axes: Axes) -> None:
    sizes = np.abs(glm.standardised("deviance"))
    rows = np.flatnonzero(_usable(glm, sizes))
    quantiles = np.full(len(sizes), np.nan)
    shares = (np.arange(len(rows)) + 0.5) / len(rows)
    quantiles[rows[np.argsort(sizes[rows])]] = special.ndtri((1 + shares) / 2)
    axes.axline((0, 0), slope=1, **_GUIDE)
    _scatter(glm, axes, quantiles, sizes, sizes)
    axes.set(
        title="Half-normal Q-Q",
        xlabel="Half-normal quantile",
        ylabel="|Standardised deviance residual|",
    )


def _scale(glm: GlmAnalysis, axes: Axes) -> None:
    roots = np.sqrt(np.abs(glm.standardised("pearson")))
    axes.axhline(1, **_GUIDE)
    x, y = _scatter(glm, axes, glm.eta, roots, roots)
    # The mean square is 1 wherever the variance function is right; the mean root is not.
    centres, mean_squares = _binned_means(x, y**4)
    axes.plot(centres, mean_squares**0.25, **_TREND)
    axes.set(
        title="Spread against fit",
        xlabel="Linear predictor",
        ylabel="√|Standardised Pearson residual|",
    )


def _leverage(glm: GlmAnalysis, axes: Axes) -> None:
    axes.axhline(0, **_GUIDE)
    _scatter(glm, axes, glm.hat, glm.standardised("pearson"), glm.cooks_distance())
    right, heights = min(axes.get_xlim()[1], 0.999), axes.get_ylim()
    hat = np.linspace(right / 200, right, 200)
    for distance, style in ((0.5, ":"), (1.0, "-.")):
        contour = np.sqrt(distance * glm.model.rank * (1 - hat) / hat)
        if glm.model.rank and contour[-1] < max(np.abs(heights)):
            label = f"Cook's distance {distance:g}"
            axes.plot(hat, contour, style, color=figures.COLOURS[1], linewidth=1.2, label=label)
            axes.plot(hat, -contour, style, color=figures.COLOURS[1], linewidth=1.2)
    axes.set(
        title="Residuals against leverage",
        xlabel="Leverage",
        ylabel="Standardised Pearson residual",
        xlim=(0, 1.03 * axes.get_xlim()[1]),
        ylim=heights,
    )


def _usable(glm: GlmAnalysis, values: Floats) -> np.ndarray:
    return (glm.model.weights > 0) & np.isfinite(values)


def _scatter(
    glm: GlmAnalysis, axes: Axes, x: Floats, y: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """Draw the usable rows, label those of largest ``size``, and return their x and y."""
    rows = np.flatnonzero(_usable(glm, y))
    ranked = rows[np.argsort(-size[rows], kind="stable")]
    shown = rows
    if len(rows) > _MOST_POINTS:  # More would be a blot, and slow to draw.
        spread = ranked[np.linspace(0, len(rows) - 1, _MOST_POINTS).astype(int)]
        shown = np.unique(np.r_[spread, ranked[:_EXTREME_POINTS], rows[x[rows].argmax()]])
        note = f"{len(shown):,} of {len(rows):,} rows, with the most extreme"
        axes.text(0.01, 0.99, note, transform=axes.transAxes, va="top", fontsize="x-small")
        axes.margins(y=0.1)
    figures.dots(axes, x[shown], y[shown])
    named = ranked[:_LABELLED_POINTS]
    figures.name_points(axes, x[named], y[named], [glm.model.design.index[row] for row in named])
    return x[rows], y[rows]


def _binned_means(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the means of equal-sized bins. Unlike a robust smoother, they suit binary data."""
    edges = np.unique(np.quantile(x, np.linspace(0, 1, 2 + min(int(len(x) ** 0.4), 30))[1:-1]))
    bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    counts = np.bincount(bins)
    return np.bincount(bins, x) / counts, np.bincount(bins, y) / counts


PANELS: dict[str, Callable[[GlmAnalysis, Axes], None]] = {
    "residuals": _residuals,
    "qq": _half_normal,
    "scale": _scale,
    "leverage": _leverage,
}
