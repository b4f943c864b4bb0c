"""Means or contrasts along one variable, with a line for each group, as in R's ``emmip``."""

import math
import re
from typing import Any

import numpy as np

from pygeesel.errors import DataError, choose
from pygeesel.formula.vector import read_number
from pygeesel.inference.means.cells import Cells, words
from pygeesel.inference.means.summary import Summary
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure

_MOST_PANELS, _MOST_POINTS = 24, 15


def means_plot(summary: Summary, x: str | None, group: list[str], ax: Axes | None) -> Figure | Axes:
    columns, layout = summary.table(True, False)
    labels = dict(columns[: layout.n_labels])
    (heading, values), _, _, (_, low), (_, high) = columns[layout.n_labels :]
    x = max(labels, key=lambda n: _merit(labels[n])) if x is None else choose("variable", x, labels)
    others = [name for name in labels if name != x]
    group = [choose("variable", name, others) for name in group] or others[:1]
    panels = Cells(labels, tuple(name for name in others if name not in group))
    if len(panels.families) > (_MOST_PANELS if ax is None else 1):
        raise DataError(
            f"This plot would have {len(panels.families)} panels. List more variables in group=, "
            "or fix some with at=."
        )
    across = min(3, len(panels.families))
    down = math.ceil(len(panels.families) / across)
    axes = [ax] if ax else figures.new_figure(down, across, sharey=True)[1]
    levels = list(dict.fromkeys(words(labels[x])))
    numbers = [read_number(level) for level in levels]
    if all(re.match(r"\d{4}-\d\d-\d\d", level) for level in levels):
        numbers = [_days(level) for level in levels]
    is_number = None not in numbers and np.isfinite(np.array(numbers, float)).all()
    ticks = np.array(numbers, float) if is_number else np.arange(len(levels))
    places = ticks[[levels.index(word) for word in words(labels[x])]]
    lines = Cells(labels, tuple(group)).families
    step = (np.diff(np.unique(ticks)).min() if len(set(ticks)) > 1 else 1) * min(
        0.08, 0.5 / len(lines)
    )
    for panel, inside in zip(axes, panels.families, strict=False):
        for number, line in enumerate(lines):
            rows = np.intersect1d(line, inside)
            rows, style = rows[np.argsort(places[rows])], figures.series_style(number)
            at = places[rows]
            if is_number and len(levels) > _MOST_POINTS:
                style["marker"] = ""
                panel.fill_between(
                    at, low[rows], high[rows], color=style["color"], alpha=0.15, lw=0
                )
            else:
                at = at + step * (number - (len(lines) - 1) / 2)
                panel.vlines(at, low[rows], high[rows], color=style["color"], linewidth=1.3)
                panel.set_xticks(ticks, [figures.plain(level) for level in levels])
            if x == "contrast" or not (is_number or group):
                style["linestyle"] = ""
            panel.plot(at, values[rows], label=_named(labels, group, line[0], False), **style)
        if summary.is_contrast:
            null = float(summary.shown_scale is not None)
            panel.axhline(null, color=figures.GUIDE_COLOUR, linestyle="--", linewidth=1)
        if not is_number:
            panel.set_xlim(-0.5, len(levels) - 0.5)
        panel.tick_params(
            axis="x",
            labelrotation=45
            * (len(levels) <= _MOST_POINTS or not is_number)
            * (sum(map(len, levels)) > 40),
        )
        panel.set(xlabel=figures.plain(x), title=_named(labels, list(panels.by), inside[0], True))
    for unused in axes[len(panels.families) :]:
        unused.set_visible(False)
    for panel in axes[::across]:
        panel.set_ylabel(
            figures.plain(
                f"{_measure(summary, heading)}\nwith its {100 * summary.level:g}% interval"
            )
        )
    if summary.is_contrast and summary.shown_scale:
        ends = np.concatenate([low, high, [1]])
        ends = ends[np.isfinite(ends) & (ends > 0)]
        figures.ratio_axis(axes[0], "y", float(np.ptp(np.log10(ends))))
    if group:
        place: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
        place = place if len(axes) == 1 else {}  # Above the lines, unless a title is there.
        axes[0].legend(title=figures.plain(", ".join(group)), frameon=False, **place)
    return figures.figure_or_axes(axes[0], ax)


def _days(level: str) -> float | None:
    try:
        return float(np.datetime64(level[:10], "D").astype(int))
    except ValueError:
        return None


def _merit(column: np.ndarray) -> tuple[bool, int]:
    levels = set(words(column))
    return len(levels) > 2 and None not in map(read_number, levels), len(levels)


def _named(labels: dict[str, np.ndarray], names: list[str], row: int, with_names: bool) -> str:
    parts = [f"{name} = " * with_names + words(labels[name][[row]])[0] for name in names]
    return figures.plain(", ".join(parts))


def _measure(summary: Summary, heading: str) -> str:
    plain = {"ratio": "Ratio", "odds.ratio": "Odds ratio", "estimate": "Contrast"}
    what = plain.get(heading, summary.response) if summary.is_contrast else summary.response
    name = summary.origin or (summary.scale and not summary.is_response and summary.scale.name)
    return f"{what} ({name} scale)" if name else what
