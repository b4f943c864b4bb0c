"""The shared look of figures. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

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


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The caller's axes, or the one panel of a new figure."""
    return new_figure(size=size)[1][0] if ax is None else ax


def figure_or_axes(drawn: Axes, ax: Axes | None) -> Figure | Axes:
    """What a plot returns: the axes if the caller gave them, or else the new figure."""
    return drawn if ax is not None else drawn.figure.figure
