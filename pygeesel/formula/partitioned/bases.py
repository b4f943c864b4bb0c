"""The learners of centres, orthogonal polynomials and the knots of splines."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError
from pygeesel.formula import adapter
from pygeesel.formula.functions.bases import (
    MAX_DEGREE,
    MAX_KNOTS,
    gram_with_constant,
    repair_of,
    spline_column,
)
from pygeesel.formula.functions.operators import aligned
from pygeesel.formula.partitioned.evaluation import Inner, PieceEvaluator
from pygeesel.formula.partitioned.lesson import Lesson, extremes, totals_of, value_of
from pygeesel.formula.partitioned.ordering import Asking, Ordered, ordered
from pygeesel.formula.partitioned.sketches import Quadrature, Totals, recurrence
from pygeesel.formula.vector import Vector, double
from pygeesel.runtime.partitions import Several

_HALF = np.array([0.5])


def _matrix(parts: Sequence[Inner], evaluator: PieceEvaluator) -> list[Floats]:
    columns = [c for p in parts for c in aligned((0, 0), value_of(p, evaluator).numbers()).T]
    for column in columns:
        spline_column(double(column))
    return columns


def scale(lesson: Lesson) -> Asking[None]:
    columns = yield partial(_column_totals, lesson.parts)
    options = {}
    for name in ("center", "scale"):
        given = lesson.given(name)
        if given is not None and (given.kind != "logical" or given.data.size != 1):
            options[name] = given
        elif not lesson.number(name, 1):
            options[name] = double([float(name == "scale")] * len(columns))
        elif name == "center":
            options[name] = double([each.mean for each in columns])
        else:
            pairs = zip(columns, options["center"].flat().numbers().tolist(), strict=False)
            options[name] = double(
                np.sqrt([each.squares_about(c, max(each.count - 1, 1)) for each, c in pairs])
            )
    lesson.run([Vector("double", np.zeros((1, len(columns))))], **options)


def _column_totals(parts: Sequence[Inner], evaluator: PieceEvaluator) -> Several:
    return Several(map(Totals.of, _matrix(parts, evaluator)))


def poly(lesson: Lesson) -> Asking[None]:
    site, states = lesson.site, dict[int, Any]()
    more = sum(name == "..." for name, _ in site.rows + site.constants)
    is_degree = more == 1 and lesson.given("...") is not None
    degree = lesson.number("..." if is_degree else "degree", 1)
    if not (1 <= degree <= MAX_DEGREE and degree.is_integer()):
        raise FormulaError(f"The degree must be a whole number between 1 and {MAX_DEGREE}.")
    if not is_degree and any(name in ("x", "...") for name, _ in site.constants):
        raise DataError("The variables have different lengths. Name the degree: degree = 2.")
    if not lesson.number("raw", 0):
        columns = yield partial(_quadratures, lesson.parts, int(degree))
        states = {i: _polynomials(t, rule, int(degree)) for i, (t, rule) in enumerate(columns)}
        rules = [rule for _, rule in columns]
        if any(_is_delicate(states[i], rule, int(degree)) for i, rule in enumerate(rules)):
            grams = yield partial(_grams, lesson.parts, int(degree), states)
            states = {i: states[i] | {"repair": repair_of(gram)} for i, gram in enumerate(grams)}
    lesson.memory.learned.setdefault(site.node.text, (is_degree, states))


def _basis(x: Floats, degree: int, state: dict[str, Any]) -> Floats:
    standard = (x - state["centre"]) / state["spread"]
    return adapter.orthogonal_polynomials(standard, degree, state["recurrence"])


def _is_delicate(state: dict[str, Any], rule: Quadrature, degree: int) -> bool:
    """Tell whether the recurrence magnifies a rounding error a thousandfold. That costs a pass."""
    points, step = (rule.points + (rule.origin - state["centre"])) / state["spread"], 1e-10
    here, near = (
        adapter.orthogonal_polynomials(x, degree, state["recurrence"])
        for x in (points, points + step)
    )
    return bool((rule.weights @ (near - here) ** 2).max() > (1e3 * step) ** 2)


def _grams(
    parts: Sequence[Inner], degree: int, states: dict[int, Any], evaluator: PieceEvaluator
) -> Several:
    columns = enumerate(_matrix(parts, evaluator))
    return Several(gram_with_constant(_basis(c, degree, states[i])) for i, c in columns)


def _quadratures(parts: Sequence[Inner], degree: int, evaluator: PieceEvaluator) -> Several:
    columns = _matrix(parts, evaluator)
    if any(np.isnan(column).any() for column in columns):
        raise DataError(
            f"{parts[0].node.text}: Orthogonal polynomials cannot have missing values, as in R. "
            "Drop those rows from the data first, or use raw = TRUE."
        )
    return Several(Several([Totals.of(c), Quadrature.of(c, degree + 1)]) for c in columns)


def _polynomials(totals: Totals, rule: Quadrature, degree: int) -> dict[str, Any]:
    if degree >= len(rule.points):
        raise DataError(
            f"The degree must be below the number of distinct values, {len(rule.points)}."
        )
    centre, spread = totals.mean, totals.high - totals.low
    standard = (rule.points + (rule.origin - centre)) / spread
    diagonal, beside = recurrence(standard, rule.weights, degree + 1)
    state = adapter.polynomial_state(diagonal, totals.count * np.r_[1.0, beside**2].cumprod())
    return {"centre": centre, "spread": spread, "recurrence": state}


def _inside(part: Inner, ends: Floats | None, folds: bool, evaluator: PieceEvaluator) -> Floats:
    values = spline_column(value_of(part, evaluator))
    if ends is None:
        return values
    values = ends[0] + (values - ends[0]) % np.ptp(ends) if folds else values
    return values[(values >= ends[0]) & (values <= ends[1])]


def spline(lesson: Lesson) -> Asking[None]:
    name, part, given = lesson.site.name, lesson.parts[0], lesson.given("Boundary.knots")
    ends = None if given is None else np.sort(given.flat().numbers())
    if ends is not None and not (len(ends) == 2 and np.isfinite(ends).all() and np.ptp(ends)):
        raise DataError("A spline needs two different, finite boundary knots.")
    periodic, options = bool(lesson.number("periodic", 0)), {}
    if periodic and ends is None:
        whole = yield partial(totals_of, partial(_inside, part, None, False), False)
        ends = np.array([whole.low, whole.high]) if whole.low < whole.high else None
    if ends is not None:
        options["Boundary.knots"] = double(ends)
    degree = 1 if name == "ns" else 0 if periodic else lesson.number("degree", 3)
    count = lesson.number("df", 0) - degree - bool(lesson.number("intercept", 0))
    numbers = partial(_inside, part, ends, periodic)
    if lesson.given("knots") is not None or not 0 < count <= MAX_KNOTS:
        totals = yield partial(totals_of, numbers, False)
    else:
        column = yield from ordered(numbers)
        if (totals := column.totals).count:
            shares = np.linspace(0, 1, int(count) + 2)[1:-1]
            options["knots"] = double((yield from column.quantiles(shares)))
    outside = np.array([np.nan]) if ends is None else np.nextafter(ends[1:], np.inf)
    lesson.run([double(extremes(totals) if totals.count else outside)], **options)


def rcs(lesson: Lesson) -> Asking[None]:
    site = lesson.site
    if [part.node for part in lesson.parts] != [site.node.children[0]]:
        raise FormulaError("Give a variable, and the number of knots or the knots.")
    asked = lesson.given("...") or lesson.given("parms") or double(5)
    count = float(asked.flat().numbers()[0])
    if asked.data.size > 1 or not (3 <= count <= MAX_KNOTS and count.is_integer()):
        lesson.run([double(0)])
        return
    column = yield from ordered(partial(_inside, lesson.parts[0], None, False))
    knots = np.unique((yield from _rcs_knots(column, int(count))))
    if len(knots) < 3:
        lesson.run([double(0)])
    if len(knots) != count:
        lesson.cautions.append(
            f"{site.node.text} has {len(knots)} knots, not {count:g}, as many values are tied."
        )
    lesson.memory.learned.setdefault(site.node.text, knots)


def _rcs_knots(column: Ordered, count: int) -> Asking[Floats]:
    """The rule of ``splines._placed``, in ranks."""
    n, bins = column.totals.count, column.histogram
    if n <= 5:
        return np.empty(0)
    if not bins.shift and len(bins.low) <= count + 2:
        return bins.low[1:-1]
    tail = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    # A value with a twentieth of the rows cannot fall between ranks a fortieth apart.
    values, ties = yield from column.at(np.linspace(0, n - 1, 41).round())
    heaps, is_inner = ties / n >= 0.05, (values > values[0]) & (values < values[-1])
    low, high = heaps[[0, -1]] & ~heaps[is_inner].any()
    first, size, beside = 0, n, np.empty(0)
    if low or high:
        next_in = yield from column.at([ties[0], n - 1 - ties[-1]])
        beside, dropped = next_in.values[[low, high]], (ties[[0, -1]] + next_in.ties) * [low, high]
        first, size = int(dropped[0]), n - int(dropped.sum())

    def quantiles(shares: Floats) -> Asking[Floats]:
        return column.quantiles(shares, 7, first, size)

    if (count := count - len(beside)) == 1:
        return np.r_[beside, (yield from quantiles(_HALF))]
    knots = yield from quantiles(np.linspace(0.5 if count == 2 else tail, 1 - tail, count))
    if len(np.unique(knots)) < min(count, 3):
        knots = yield from quantiles(np.linspace(tail, 1 - tail, 2 * count))
        if len(np.unique(knots)) < 3:
            return knots
    if size < 100 and not (low and high):
        if size < 5:
            return np.empty(0)
        fifth = (yield from column.at([first + 4, first + size - 5])).values
        knots[0] = knots[0] if low else fifth[0]
        knots[count - 1] = knots[count - 1] if high else fifth[1]
    return np.r_[beside, knots]
