"""The shared look of figures. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import import_extra
from pygeesel.report.text import without_controls

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:  # Other modules annotate with these names.
    Axes, Figure = type("Axes", (), {}), type("Figure", (), {})

# Okabe and Ito (2008), darkest first. Their yellow is left out: it vanishes on white paper.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
GUIDE_COLOUR = "#767676"  # reference lines
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_PANEL_INCHES = (4.8, 3.6)
_LARGEST_DOT = 160.0  # In points squared.
_LINE_POINTS, _LETTER_POINTS = 11, 5.5  # The room that small text takes.


def series_style(index: int) -> dict[str, Any]:
    """``color``, ``marker`` and ``linestyle`` of a series, as keywords for ``Axes.plot``.

    Series differ in marker and line as well as colour, so they stay apart in black and white.
    """
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _LINES[index % len(_LINES)],
    }


def plain(text: object) -> str:
    """Users' text as a label that matplotlib shows literally."""
    label = without_controls(str(text)).replace("$", r"\$")
    # A legend skips labels that start with an underscore, so put a zero-width space first.
    return "\u200b" + label if label.startswith("_") else label


def unquoted(name: str) -> str:
    """A name without the backticks that a formula needed."""
    return re.sub(r"^`([^`]*)`$", r"\1", name)


def wrapped(text: object, width: int) -> str:
    """``plain`` text in lines of at most ``width`` letters."""
    return plain(textwrap.fill(without_controls(str(text)), width))


def set_apart(axes: Axes, artists: Iterable[Any], index: int, count: int, step: float) -> None:
    """Move one of ``count`` series sideways, ``step`` points from the next, so that ties show."""
    from matplotlib.transforms import offset_copy

    shift = step * (index - (count - 1) / 2)
    for artist in artists:
        artist.set_transform(offset_copy(axes.transData, axes.figure.figure, shift, 0, "points"))


def dots(axes: Axes, x: Floats, y: Floats) -> None:
    """A scatter of rows, in which those that coincide make one larger dot."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    cells = [np.rint(1e6 * (v - v.min()) / (np.ptp(v) or 1)) if len(v) else v for v in (x, y)]
    _, first, counts = np.unique(cells[0] + 1j * cells[1], return_index=True, return_counts=True)
    dot, most = 14 if len(first) < 1000 else 5, counts.max(initial=1)
    areas = np.zeros(len(x))
    areas[first] = dot + (counts - 1) * min(dot, (_LARGEST_DOT - dot) / most)
    label = "Larger dots hold more rows" if most > 1 else None
    axes.scatter(x, y, s=areas, alpha=0.55, linewidths=0, color=COLOURS[0], label=label)


def name_points(axes: Axes, x: Floats, y: Floats, names: Sequence[object]) -> None:
    """Label a few points towards the middle of the panel, on lines of their own where close."""
    limits = np.array([axes.get_xlim(), axes.get_ylim()])
    shares = (np.column_stack([x, y]) - limits[:, 0]) / np.diff(limits).ravel()
    size = np.array(axes.bbox.size) * 72 / axes.figure.dpi
    taken: list[tuple[float, float, float]] = []
    for point, share, name in zip(zip(x, y, strict=True), shares, names, strict=True):
        if not np.isfinite(share).all():
            continue
        (across, up), (side, way) = share * size, np.where(share > 0.5, -1, 1)
        left, right = sorted([across, across + side * (9 + _LETTER_POINTS * len(str(name)))])
        near = [height for start, end, height in taken if start < right and left < end]
        rise = 0
        while any(abs(up + rise - height) < _LINE_POINTS for height in near):
            rise += way
        taken.append((left, right, up + rise))
        leader = {"arrowstyle": "-", "color": GUIDE_COLOUR, "linewidth": 0.6, "shrinkA": 0}
        axes.annotate(
            plain(name),
            point,
            (side * 9, rise),
            textcoords="offset points",
            ha="right" if side < 0 else "left",
            va="center",
            fontsize="small",
            arrowprops=leader | {"relpos": (float(side < 0), 0.5)},
            bbox={"boxstyle": "square,pad=0.1", "color": "white", "alpha": 0.7, "linewidth": 0},
        ).set_in_layout(False)


def shared_legend(figure: Figure, below: bool = False) -> None:
    """Put one legend for all panels beside them, or below."""
    entries = {
        name: handle
        for panel in figure.axes
        for handle, name in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    place: Any = "outside lower center" if below else "outside right center"
    columns = min(len(entries), int(figure.get_figwidth() / 2.3)) if below else 1
    if entries:
        figure.legend(entries.values(), entries, loc=place, ncols=columns, frameon=False)


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **layout: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row. ``layout`` goes to ``Figure.subplots``.

    pyplot manages it, so ``plt.show()`` and notebooks show it. It needs no display.
    """
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    from pygeesel.report.notebook import ShownOnceFigure

    size = size or (_PANEL_INCHES[0] * columns + 0.8, _PANEL_INCHES[1] * rows + 0.4)
    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=ShownOnceFigure)
    panels = list(figure.subplots(rows, columns, squeeze=False, **layout).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=COLOURS)
    return figure, panels


def ratio_axis(axes: Axes, name: str, decades: float) -> None:
    """Make the axis ``x`` or ``y`` logarithmic, with plain numbers at its ticks."""
    from matplotlib import ticker

    axes.set(**{f"{name}scale": "log"})
    axis, steps = getattr(axes, f"{name}axis"), (1, 2, 5) if decades < 3 else (1,)
    axis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        if decades < 0.8
        else ticker.LogLocator(subs=steps)
    )
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter("{x:g}")


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The caller's axes, or the one panel of a new figure."""
    return new_figure(size=size)[1][0] if ax is None else ax


def figure_or_axes(drawn: Axes, ax: Axes | None) -> Figure | Axes:
    """What a plot returns: the axes if the caller gave them, or else the new figure."""
    return drawn if ax is not None else drawn.figure.figure
