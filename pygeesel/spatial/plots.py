"""The lorelogram with its curves, and the maps of residuals and of prevalence."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure
from pygeesel.simulate.lorelogram_models import LorelogramModel
from pygeesel.spatial.empirical import Bins, reach_of
from pygeesel.spatial.least_squares import usable
from pygeesel.spatial.sites import Sites

_LARGEST_MARKER = 150.0  # In points squared.
_SMALLEST_MARKER = 6.0
_CELLS_PER_POINT = 50  # A grid may be clipped to a country, but scattered points are no grid.
_OFF_GRID = 0.05  # Of a cell: coordinates are often rounded.
_CHANCES = (0, 0.05, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.95, 1)
_CHANCE_COLOURS = (  # Grey in the middle, since white is for places off the map.
    *("#2166AC", "#4393C3", "#92C5DE", "#C9E0EE", "#D9D9D9"),
    *("#FBD3BC", "#F4A582", "#D6604D", "#B2182B"),
)
_FLAT = 0.6  # Of height over width. Beside a flatter map, the bar's title would not fit.
_MOST_VECTOR_MARKS = 5000  # More would swell a PDF.


class Layer(NamedTuple):
    """A value for each point of a map, or NaN."""

    values: Floats
    title: str
    is_chance: bool


class Ground(NamedTuple):
    """The points of a map with the names of their coordinates, and the surveyed sites."""

    points: Floats
    labels: Sequence[str]
    sites: Floats
    metric: str


def lorelogram_plot(
    bins: Bins,
    curves: Sequence[tuple[str, LorelogramModel, Floats]],
    metric: str,
    ax: Axes | None,
    dmax: float | None = None,
) -> Figure | Axes:
    """Draw the bins and labelled curves. A cross marks a curve's value at zero, nugget included."""
    axes = figures.axes_or_new(ax, (7.4, 4.0))
    distance, value, pairs = usable(bins)
    scale = _LARGEST_MARKER / pairs.max(initial=1)
    circle: dict[str, Any] = {"facecolors": "none", "edgecolors": "k", "zorder": 3}
    axes.axhline(0, color=figures.GUIDE_COLOUR, linewidth=0.8)
    axes.scatter(distance, value, np.maximum(scale * pairs, _SMALLEST_MARKER), **circle)
    grid = np.linspace(0, reach_of(bins), 400)
    for position, (label, model, alpha) in enumerate(curves):
        style, curve = figures.series_style(position), model.log_odds_ratio(grid, alpha)
        axes.plot(grid[1:], curve[1:], label=label, color=style["color"], ls=style["linestyle"])
        if alpha[0] > 0:
            axes.plot(0, curve[0], "x", color=style["color"], zorder=4)
    if any(alpha[0] > 0 for _, _, alpha in curves):
        axes.plot([], [], "x", color="k", label="At zero, with the nugget")
    if dmax and dmax <= grid[-1]:
        axes.axvline(
            dmax, color=figures.GUIDE_COLOUR, linestyle=":", label="Farthest pairs fitted (dmax)"
        )
    axes.set_xlabel("Distance (km)" if metric == "great_circle" else "Distance")
    axes.set_ylabel("Log odds ratio")
    for count in _round_counts(pairs):
        area = max(scale * count, _SMALLEST_MARKER)
        axes.scatter([], [], area, label=f"Bin of {count:,} pair{'s' * (count > 1)}", **circle)
    axes.locator_params(axis="x", nbins=6)
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    axes.legend(**(beside if ax is None else {"fontsize": "small"}))
    return figures.figure_or_axes(axes, ax)


def _round_counts(pairs: Floats) -> list[int]:
    """Counts of one significant digit for the key, from the smallest circle to the largest."""
    if not len(pairs):
        return []
    least = max(pairs.min(), pairs.max() * _SMALLEST_MARKER / _LARGEST_MARKER, 1)
    return sorted({int(float(f"{count:.1g}")) for count in np.geomspace(least, pairs.max(), 3)})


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
        [],
        [],
        2 * scale,
        marker="v",
        facecolors="none",
        edgecolors=cool,
        label="\N{MINUS SIGN}2: fewer",
    )
    axes.set_aspect(_aspect(y, sites.metric), adjustable="datalim")
    _label_map(axes, labels)
    axes.legend(
        title="Pearson residual of each site",
        frameon=False,
        ncols=2,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
    )
    return figures.figure_or_axes(axes, ax)


def prevalence_map(layer: Layer, ground: Ground, sites: bool, ax: Axes | None) -> Figure | Axes:
    """Draw a layer as cells or dots, with a colour bar."""
    points, values = _one_per_place(ground.points, layer.values)
    aspect, (width, height) = _aspect(points[:, 1], ground.metric), np.ptp(points, axis=0)
    shape = aspect * height / width if width and height else 1.0
    flat = shape < _FLAT
    inches = 2.0 + 5.5 * max(shape, 0.1) if flat else min(0.8 + 4.7 * shape, 7.0)
    axes = figures.axes_or_new(ax, (6.4, inches))
    if ax is None:  # This layout closes the gap that a fixed aspect leaves beside the bar.
        axes.figure.figure.set_layout_engine("compressed")
    colours, grid = _colours(layer), _as_grid(points, values)
    if grid is not None:
        drawn: Any = axes.pcolormesh(*grid, rasterized=True, **colours)
    else:
        area, many = np.clip(8000 / len(points), 1, 50), len(points) > _MOST_VECTOR_MARKS
        colours.update(edgecolors=figures.GUIDE_COLOUR, linewidths=0.4 * (area > 10))
        drawn = axes.scatter(points[:, 0], points[:, 1], area, values, rasterized=many, **colours)
    # Marks would only hide the dots of a map of the sites themselves.
    if sites and not np.isin(points @ [1, 1j], ground.sites @ [1, 1j]).all():
        _mark_sites(axes, ground.sites, keep_limits=grid is not None)
    axes.set_aspect(aspect, adjustable="box" if 0.1 < shape < 10 and width * height else "datalim")
    axes.spines[:].set_visible(True)
    _label_map(axes, ground.labels)
    side, long_axis = ("bottom", "xaxis") if flat else ("right", "yaxis")
    bar = axes.figure.colorbar(drawn, ax=axes, label=layer.title, location=side, aspect=30)
    if layer.is_chance:
        bar.set_ticks(_CHANCES, labels=[f"{chance:g}" for chance in _CHANCES])
    else:
        getattr(bar.ax, long_axis).set_major_formatter(lambda share, _: f"{100 * share:.6g}%")
    return figures.figure_or_axes(axes, ax)


def _label_map(axes: Axes, labels: Sequence[str]) -> None:
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=6)
    axes.set(xlabel=figures.wrapped(labels[0], 50), ylabel=figures.wrapped(labels[1], 40))


def _aspect(y: Floats, metric: str) -> float:
    """A degree of longitude shrinks with the cosine of the latitude."""
    return 1 / max(np.cos(np.radians(y.mean())), 0.1) if metric == "great_circle" else 1.0


def _one_per_place(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Drop missing and repeated rows. One value must not hide a different one."""
    table = np.column_stack([points, values])[~np.isnan(values)]
    if not len(table):
        raise DataError("There is nothing to map: every row lacks a covariate or a coordinate.")
    table = table[np.lexsort(table.T[::-1])]
    repeats = (table[1:, :2] == table[:-1, :2]).all(axis=1)
    if (clashes := repeats & ~np.isclose(table[1:, 2], table[:-1, 2])).any():
        x, y, _ = table[clashes.argmax()]
        raise DataError(
            f"The place ({x:g}, {y:g}) has rows with different covariates, and a map can show "
            "only one. Krige one row for each place, with the personal covariates held fixed."
        )
    table = table[np.append(True, ~repeats)]
    return table[:, :2], table[:, 2]


def _colours(layer: Layer) -> dict[str, Any]:
    """Chances come in classes about one half, since decisions turn on levels such as 0.9."""
    from matplotlib.colors import BoundaryNorm, ListedColormap

    if layer.is_chance:
        classes = BoundaryNorm(_CHANCES, len(_CHANCE_COLOURS))
        return {"cmap": ListedColormap(_CHANCE_COLOURS), "norm": classes}
    return {"cmap": "YlOrRd", "vmin": 0}


def _as_grid(points: Floats, values: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Return the cells' edges and values, if the points lie on a regular grid."""
    across, up = _steps(points[:, 0]), _steps(points[:, 1])
    if across is None or up is None:
        return None
    (x, column), (y, row) = across, up
    if (len(x) - 1) * (len(y) - 1) > _CELLS_PER_POINT * len(points):
        return None
    cells = np.full((len(y) - 1, len(x) - 1), np.nan)
    cells[row, column] = values
    filled = ~np.isnan(cells)
    # Villages with whole-number coordinates lie on a grid too, but seldom side by side.
    touching = (filled[1:] & filled[:-1]).sum() + (filled[:, 1:] & filled[:, :-1]).sum()
    return (x, y, cells) if touching >= len(points) else None


def _steps(coordinate: Floats) -> tuple[Floats, Indices] | None:
    """Return the edges of even cells along one axis, and each point's cell."""
    distinct = np.unique(coordinate)
    if len(distinct) < 2:
        return None
    gaps = np.diff(distinct)
    count = np.rint(gaps / np.median(gaps)).sum()
    if count > _CELLS_PER_POINT * len(distinct) or gaps.min() < np.median(gaps) / 2:
        return None
    step = (distinct[-1] - distinct[0]) / count
    places = (coordinate - distinct[0]) / step
    if np.abs(places - np.rint(places)).max() > _OFF_GRID:
        return None
    return distinct[0] + step * (np.arange(count + 2) - 0.5), np.rint(places).astype(np.intp)


def _mark_sites(axes: Axes, sites: Floats, keep_limits: bool) -> None:
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    area = float(np.clip(1500 / len(sites), 0.3, 9))
    axes.scatter(
        sites[:, 0],
        sites[:, 1],
        s=area,
        color="k",
        edgecolors="w",
        linewidths=area / 25,
        label="Surveyed site",
        rasterized=len(sites) > _MOST_VECTOR_MARKS,
    )
    if keep_limits:
        axes.set(**limits)
    key = {"markerscale": 3 / np.sqrt(area), "handletextpad": 0, "borderaxespad": 0}
    axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), **key)
