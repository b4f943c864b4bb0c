"""The forest plot: each coefficient with its interval, and the numbers beside it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.inference.categories.model import CategoryModel
from pygeesel.inference.model import Model
from pygeesel.report import figures
from pygeesel.report.figures import Axes, Figure

_TALLEST_INCHES = 40
_ROW_INCHES, _LETTER_INCHES, _AXIS_INCHES = 0.26, 0.085, 3.4
_LABEL_LETTERS = 36
_RATIOS = {
    ("logit", "mu(1-mu)"): "Odds ratio",
    ("log", "mu(1-mu)"): "Risk ratio",
    ("cloglog", "mu(1-mu)"): "Hazard ratio",
}


class _Line(NamedTuple):
    """A coefficient's ``column``; or else a factor's heading, or its reference level."""

    label: str
    column: int | None = None
    is_level: bool = False


def forest_plot(
    model: Model, table: pd.DataFrame, level: float, exponentiate: bool, ax: Axes | None
) -> Figure | Axes:
    """Draw a ``tidy`` table. The intercept is left out unless it stands alone."""
    lines, numbers = list(_lines(model)), table[["estimate", "conf.low", "conf.high"]].to_numpy()
    labels = [figures.wrapped(line.label, _LABEL_LETTERS) for line in lines]
    heights = np.array([1 + 0.65 * label.count("\n") for label in labels])
    rows, inches = heights.cumsum() - heights / 2, _ROW_INCHES * heights.sum()
    letters = max(len(part) for label in ["", *labels] for part in label.split("\n"))
    letters += max(map(len, map(_spelled, numbers)), default=0)
    size = (_AXIS_INCHES + _LETTER_INCHES * letters, 0.9 + min(inches, _TALLEST_INCHES))
    axes = figures.axes_or_new(ax, size)
    font = {"fontsize": 15 * _TALLEST_INCHES / inches} if inches > 1.5 * _TALLEST_INCHES else {}
    null, colour = float(exponentiate), figures.COLOURS[0]
    places = rows[[line.column is not None for line in lines]]
    shown = numbers[[line.column for line in lines if line.column is not None]]
    left, right = _scale(axes, np.append(shown, null), exponentiate)
    axes.axvline(null, color=figures.GUIDE_COLOUR, linestyle="--", linewidth=1)
    axes.hlines(places, *shown[:, 1:].clip(left, right).T, color=colour, linewidth=1.6)
    axes.plot(shown[:, 0], places, "s", color=colour, markersize=5)
    for place, (_, low, high) in zip(places, shown, strict=True):
        for end, marker in [(left, "<")] * int(low < left) + [(right, ">")] * int(high > right):
            axes.plot(end, place, marker, color=colour, clip_on=False)
    for place, line in zip(rows, lines, strict=True):
        if line.column is not None:
            _beside(axes, place, _spelled(numbers[line.column]), font)
        elif line.is_level:
            axes.plot(null, place, "s", color=colour, markersize=5, markerfacecolor="white")
            _beside(axes, place, "reference", font)
    axes.set_yticks(rows, labels, **font)
    for label, line in zip(axes.get_yticklabels(), lines, strict=True):
        label.set_fontweight("normal" if line.is_level else "bold")
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.set(ylim=(heights.sum() + 0.1, -0.1), xlim=(left, right))
    axes.set_xlabel(f"{measure(model, exponentiate)}, with its {100 * level:g}% interval")
    return figures.figure_or_axes(axes, ax)


def _coefficient_labels(model: Model) -> Callable[[str], str]:
    """How to word a coefficient: R's ``armlow:age`` is "arm (low) \N{MULTIPLICATION SIGN} age"."""
    spec = model.design.spec
    factors = spec.recipe.indicator_terms().values()
    levels = {
        name + level: f"{figures.unquoted(name)} ({level})"
        for name, own, _ in factors
        for level in own
    }
    known = levels | {term: figures.unquoted(term) for term in spec.term_labels if ":" not in term}

    def label_of(name: str) -> str:
        parts = name.split(":")
        # A colon may also lie within a level or a call, and then the parts are no variables.
        if all(part in known for part in parts):
            return " \N{MULTIPLICATION SIGN} ".join(known[part] for part in parts)
        return known.get(name, name)

    return label_of


def _category_lines(model: CategoryModel) -> Iterator[_Line]:
    """List the slopes: once if they are shared, and else under each equation's name."""
    (columns, equations, count), lines = model.layout, list(_lines(model.base))
    if len(model.base.kept) == 1:
        yield from (_Line(label, j) for j, label in enumerate(model.equation_labels))
        return
    for equation in np.unique(equations[columns > 0]):
        own = np.flatnonzero(equations == equation)
        places = dict(zip(columns[own].tolist(), own.tolist(), strict=True))
        if equation < count:
            yield _Line(f"{model.levels[equation]} against {model.levels[-1]}:")
        yield from (line._replace(column=places.get(line.column)) for line in lines)


def _lines(model: Model) -> Iterator[_Line]:
    if isinstance(model, CategoryModel):
        yield from _category_lines(model)
        return
    names, done = model.design.names, 0
    factors = model.design.spec.recipe.indicator_terms()
    label_of = _coefficient_labels(model)
    for column, name in enumerate(names):
        if column in factors:
            variable, levels, base = factors[column]
            yield _Line(figures.unquoted(variable))
            done = column
            for position, label in enumerate(levels):
                if position == base or model.kept[done]:
                    yield _Line(label, None if position == base else done, is_level=True)
                done += position != base
        elif column >= done and model.kept[column] and (name != "(Intercept)" or len(names) == 1):
            yield _Line(label_of(name), column)


def _scale(axes: Axes, values: Floats, is_log: bool) -> tuple[float, float]:
    """Set the axis, and return limits that hold all but the extreme values."""
    with np.errstate(divide="ignore"):
        values = np.log10(values) if is_log else values
    values = values[np.abs(values) < (4 if is_log else np.inf)]
    margin = 0.06 * np.ptp(values) or 1.0
    left, right = values.min() - margin, values.max() + margin
    if not is_log:
        return left, right
    figures.ratio_axis(axes, "x", right - left)
    return 10**left, 10**right


def _beside(axes: Axes, place: float, text: str, font: dict[str, Any]) -> None:
    axes.text(1.04, place, text, transform=axes.get_yaxis_transform(), va="center", **font)


def _spelled(numbers: Floats) -> str:
    """Two decimals, or as many as show two digits of the interval's width."""
    width = numbers[2] - numbers[1]
    decimals = max(2, 1 - int(np.floor(np.log10(width)))) if 0 < width < np.inf else 2
    cells = (f"{n:z.{decimals}f}" if abs(n) < 1e6 and decimals < 9 else f"{n:.3g}" for n in numbers)
    return (
        "{} ({} to {})".format(*cells).replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")
    )


def measure(model: Model, exponentiate: bool) -> str:
    """Say what a coefficient, or its exponential, is."""
    link = model.family.link.name
    if isinstance(model, CategoryModel):
        towards = " for lower categories" * model.family.is_ordinal
        if not exponentiate:
            return f"Coefficient on the {link} scale{towards}"
        return _RATIOS.get((link, "mu(1-mu)"), "Exponentiated coefficient") + towards
    if not exponentiate:
        return "Coefficient" if link == "identity" else f"Coefficient on the {link} scale"
    other = "Ratio of means" if link == "log" else "Exponentiated coefficient"
    return _RATIOS.get((link, model.family.variance.name), other)
