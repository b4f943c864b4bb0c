"""The naive and robust likelihoods of a coefficient, drawn together."""

from typing import Any

import numpy as np

from pygeesel.errors import DataError
from pygeesel.regression.robust.adjusted import far_arithmetic
from pygeesel.regression.robust.analysis import Pair, RobustAnalysis
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure

_POINTS = 61  # For each of the two curves, since one may be far narrower.
_FLOOR = 100  # The curves are followed down to this fraction of their peak.


def likelihood_plot(analysis: RobustAnalysis, k: float, ax: Axes | None) -> Figure | Axes:
    """Draw a panel for each coefficient."""
    count = len(analysis.names)
    if ax is not None and count > 1:
        raise DataError(f"ax holds one panel, but there are {count} coefficients. Leave ax out.")
    columns = min(count, 3)
    rows = -(-count // columns)
    size = (3.2 * columns + 0.6, 2.7 * rows + 0.5) if count > 1 else None
    panels = [ax] if ax is not None else figures.new_figure(rows, columns, size)[1]
    for panel, name, pair in zip(panels, analysis.names, analysis.singles(), strict=False):
        _draw(panel, pair, k)
        panel.set(xlabel=figures.wrapped(figures.unquoted(name), 36), ylim=(0, 1.05))
        panel.locator_params(axis="x", nbins=6)
    for panel in panels[::columns]:
        panel.set_ylabel("Relative likelihood")
    for panel in panels[count:]:
        panel.remove()
    key: dict[str, Any] = {
        "title": f"Bars are 1/{k:g} support intervals",
        "ncols": 2,
        "frameon": False,
    }
    if ax is None:
        handles = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*handles, loc="outside upper center", **key)
    else:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), **key)
    return figures.figure_or_axes(panels[0], ax)


def _draw(panel: Axes, pair: Pair, k: float) -> None:
    versions = {"Robust": pair.robust, "Naive": pair.naive}
    with far_arithmetic():
        grid = _grid(pair, max(_FLOOR, 2 * k))
        drop = np.array([pair.naive.statistic("lr", np.array([value])) for value in grid]) / 2
        for number, (label, version) in enumerate(versions.items()):
            style = figures.series_style(number)
            style["marker"] = ""
            panel.plot(grid, np.exp(-version.factor[0, 0] * drop), label=label, **style)
            ends = np.array([limit.value for limit in version.interval("lr", 2 * np.log(k))])
            shown = np.clip(ends, grid[0], grid[-1])
            style.update(marker="|", markersize=14 - 7 * number, markevery=(shown == ends).tolist())
            # The robust bar is broad and pale, so that the naive one shows on it.
            style.update({"linewidth": 1.5} if number else {"linewidth": 5, "alpha": 0.5})
            panel.plot(shown, [1 / k] * 2, **style, solid_capstyle="butt")


def _grid(pair: Pair, floor: float) -> np.ndarray:
    """Values that resolve both curves. An open side gets a stretch like the closed one."""
    pieces = []
    for version in (pair.naive, pair.robust):
        low, high = (limit.value for limit in version.interval("lr", 2 * np.log(floor)))
        shoulders = [limit.value for limit in version.interval("lr", 0.5)]
        known = [value for value in (low, *shoulders, high) if np.isfinite(value)] or [0.0]
        stretch = 1.5 * (max(known) - min(known)) or 1.0
        low = low if np.isfinite(low) else min(known) - stretch
        pieces.append(
            np.linspace(low, high if np.isfinite(high) else max(known) + stretch, _POINTS)
        )
    return np.unique(np.concatenate(pieces))
