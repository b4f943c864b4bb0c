"""What each function learns from all rows. A learner asks its questions, and fills the memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError
from pygeesel.formula import adapter
from pygeesel.formula.evaluate import Memory
from pygeesel.formula.functions import FUNCTIONS, Call
from pygeesel.formula.functions.bases import (
    MAX_DEGREE,
    MAX_KNOTS,
    gram_with_constant,
    repair_of,
    spline_column,
)
from pygeesel.formula.functions.operators import aligned
from pygeesel.formula.notes import as_codes
from pygeesel.formula.partitioned import sketches
from pygeesel.formula.partitioned.evaluation import Inner, PieceEvaluator
from pygeesel.formula.partitioned.examples import Examples
from pygeesel.formula.partitioned.ordering import Asking, Numbers, Ordered, Several, ordered
from pygeesel.formula.partitioned.pieces import NO_ROWS, Piece
from pygeesel.formula.partitioned.plan import Site
from pygeesel.formula.partitioned.sketches import Histogram, Quadrature, Totals, recurrence
from pygeesel.formula.vector import Vector, dates, double

_HALF = np.array([0.5])


@dataclass(eq=False)
class Lesson:
    """One site, and where its learning goes. ``settle`` gives rows their columns' final types."""

    site: Site
    memory: Memory
    cautions: list[str]
    settle: Callable[[Piece], Piece]

    def constant(self, part: Inner) -> Vector:
        return PieceEvaluator(Piece({}, NO_ROWS), self.memory).inner(part)

    def given(self, parameter: str) -> Vector | None:
        found = (self.constant(part) for name, part in self.site.constants if name == parameter)
        return next((value for value in found if value.kind != "null"), None)

    def number(self, parameter: str, default: float) -> float:
        """Read an option. One that is not a number is refused later, by the function itself."""
        value = self.given(parameter)
        if value is None or value.is_coded or value.data.size != 1 or value.missing().any():
            return default
        return float(value.numbers().item())

    @property
    def parts(self) -> list[Inner]:
        return [part for _, part in self.site.rows]

    def run(self, rows: Sequence[Vector], **options: Vector) -> Vector:
        """Call the function itself, on a few values in place of its columns."""
        site, stand_ins = self.site, {p.node: v for p, v in zip(self.parts, rows, strict=True)}
        call = Call(site.node.text, 0, self.memory.learned, False, self.cautions, [0.0])
        arguments = {part.node: (name, part) for name, part in site.rows + site.constants}
        given, dots = {}, []
        for label, child in zip(site.node.labels, site.node.children, strict=True):
            if child in arguments:
                name, part = arguments[child]
                value = stand_ins[child] if child in stand_ins else self.constant(part)
                if name == "...":
                    dots.append(value)
                    call.dots.append((label, child))
                else:
                    given[name] = value
        return FUNCTIONS[site.name].apply(call, given | options, dots)

    def keep(self, value: Vector) -> None:
        self.memory.summaries[self.site.key] = value


def _value(part: Inner, evaluator: PieceEvaluator) -> Vector:
    value = as_codes(evaluator.inner(part))
    try:
        value.take(NO_ROWS).numbers()
    except DataError as error:
        raise DataError(part.node.place.show(str(error))) from None
    return value


def _numbers(part: Inner, evaluator: PieceEvaluator) -> Floats:
    return _value(part, evaluator).flat().numbers()


def _totals(numbers: Numbers, sums: bool, evaluator: PieceEvaluator) -> Totals:
    return Totals.of(numbers(evaluator), sums)


def _matrix(parts: Sequence[Inner], evaluator: PieceEvaluator) -> list[Floats]:
    columns = [c for p in parts for c in aligned((0, 0), _value(p, evaluator).numbers()).T]
    for column in columns:
        spline_column(double(column))
    return columns


def _extremes(totals: Totals) -> Floats:
    return np.array(
        [totals.low, totals.high] * bool(totals.count) + [np.nan] * bool(totals.missing)
    )


def distinct(lesson: Lesson) -> Asking[None]:
    """Levels come out the same from one row of each value as from all."""
    site = lesson.site
    examples = yield partial(_examples, site.node.text, lesson.parts)
    evaluator = PieceEvaluator(lesson.settle(examples.piece), lesson.memory, learning=True)
    evaluator.inner(Inner(site.root, site.node))
    if site.name == "interaction" and site.node is not site.root and not lesson.number("drop", 0):
        crossed = lesson.memory.learned[site.node.text][0]
        if math.prod(map(len, crossed)) > 10_000:
            raise FormulaError("There are too many combinations to number. Add drop = TRUE.")


def _examples(name: str, parts: Sequence[Inner], evaluator: PieceEvaluator) -> Examples:
    return Examples.of(evaluator.piece, [(name, [evaluator.inner(part) for part in parts], None)])


def branches(lesson: Lesson) -> Asking[None]:
    tests = [part for name, part in lesson.site.rows if name == "test"]
    if not tests:
        raise DataError("The test of ifelse has one value, but its results have several.")
    taken = yield partial(_taken, tests[0])
    lesson.memory.learned[lesson.site.node.text] = tuple(count > 0 for count in taken)


def _taken(test: Inner, evaluator: PieceEvaluator) -> Several:
    truth = FUNCTIONS["as.logical"].run(None, as_codes(evaluator.inner(test))).numbers()
    return Several([int((truth == 1).sum()), int((truth == 0).sum())])


def own(lesson: Lesson) -> Asking[None]:
    """A partition of one row must not pass for a single value."""
    site = lesson.site
    single = {p.node for _, p in site.constants if lesson.constant(p).data.shape == (1,)}
    lesson.memory.learned[site.node.text] = [child in single for child in site.node.children]
    yield from ()


def cut(lesson: Lesson) -> Asking[None]:
    if (breaks := lesson.given("breaks")) is not None and breaks.data.size == 1:
        totals = yield partial(_totals, partial(_numbers, lesson.parts[0]), False)
        lesson.run([double(_extremes(totals))])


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
    values = spline_column(_value(part, evaluator))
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
        whole = yield partial(_totals, partial(_inside, part, None, False), False)
        ends = np.array([whole.low, whole.high]) if whole.low < whole.high else None
    if ends is not None:
        options["Boundary.knots"] = double(ends)
    degree = 1 if name == "ns" else 0 if periodic else lesson.number("degree", 3)
    count = lesson.number("df", 0) - degree - bool(lesson.number("intercept", 0))
    numbers = partial(_inside, part, ends, periodic)
    if lesson.given("knots") is not None or not 0 < count <= MAX_KNOTS:
        totals = yield partial(_totals, numbers, False)
    else:
        column = yield from ordered(numbers)
        if (totals := column.totals).count:
            shares = np.linspace(0, 1, int(count) + 2)[1:-1]
            options["knots"] = double((yield from column.quantiles(shares)))
    outside = np.array([np.nan]) if ends is None else np.nextafter(ends[1:], np.inf)
    lesson.run([double(_extremes(totals) if totals.count else outside)], **options)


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


def statistic(lesson: Lesson) -> Asking[None]:
    name, part, trim = lesson.site.name, lesson.parts[0], lesson.number("trim", 0)
    if name == "length":
        lesson.keep(Vector("integer", np.array([(yield partial(_size, part))])))
        return
    numbers, column = partial(_numbers, part), None
    by_rank = name in ("median", "IQR", "mad", "quantile") or trim > 0
    answers = yield partial(_described, lesson.parts, name, by_rank)
    totals, like = answers[0][0], answers[0][1].value
    # On the extremes, the function checks its options and settles ranges and missing values.
    few = [_like(each.value, _extremes(total)) for total, each, _ in answers]
    result = lesson.run(few)
    if by_rank:
        column = Ordered(numbers, totals, answers[0][2])
    has_gap = any(total.missing for total, _, _ in answers) and not lesson.number("na.rm", 0)
    if name == "sum" and not has_gap:
        rest = lesson.run([double(0)] * len(few)).data[0]
        result = double(float(sum(total.total for total, _, _ in answers)) + rest)
    elif name not in ("sum", "min", "max", "range") and totals.count and not has_gap:
        value = yield from _statistic(lesson, totals, column)
        result = dates(np.array([value])) if result.kind == "date" else double(value)
    lesson.keep(replace(result, zone=like.zone) if result.kind == "date" else result)


def _statistic(lesson: Lesson, totals: Totals, column: Ordered | None) -> Asking[Any]:
    name, n = lesson.site.name, totals.count
    if column is None:
        variance = totals.squares_about(totals.mean, n - 1)
        return {"mean": totals.mean, "var": variance, "sd": math.sqrt(variance)}[name]
    if name == "quantile":
        given = lesson.given("probs")
        shares = np.linspace(0, 1, 5) if given is None else given.flat().numbers().clip(0, 1)
        return (yield from column.quantiles(shares, int(lesson.number("type", 7))))
    if name == "IQR":
        return np.diff((yield from column.quantiles(np.array([0.25, 0.75]))))[0]
    if name == "mean":
        cut = int(min(n * lesson.number("trim", 0), (n - 1) // 2))
        low, high = (yield from column.at([cut, n - 1 - cut])).values
        clipped = yield partial(_totals, partial(_clipped, column.numbers, low, high), True)
        ends = Totals.of(np.array([low, high])).total if cut else 0
        return float((clipped.total - cut * ends) / (n - 2 * cut))
    median = (yield from column.quantiles(_HALF))[0]
    if name == "median":
        return median
    distances = yield from ordered(partial(_distances, column.numbers, median))
    if distances.totals.count < n:
        return math.nan
    return 1.4826 * (yield from distances.quantiles(_HALF))[0]


@dataclass(frozen=True, eq=False)
class _First:
    value: Vector

    def __add__(self, later: _First) -> _First:
        return self


def _described(parts: list[Inner], name: str, by_rank: bool, evaluator: PieceEvaluator) -> Several:
    answers = []
    for part in parts:
        value = _value(part, evaluator)
        if name == "var" and value.data.size > len(value):
            raise FormulaError(part.node.place.show("var of a matrix is not supported."))
        numbers = value.flat().numbers()
        totals = Totals.of(numbers, not by_rank and name in ("mean", "var", "sd", "sum"))
        bins = Histogram.of(numbers[~np.isnan(numbers)], sketches.MOST_BINS) if by_rank else None
        answers.append(Several([totals, _First(value.take(NO_ROWS)), bins]))
    return Several(answers)


def _like(vector: Vector, numbers: Floats) -> Vector:
    return dates(numbers) if vector.kind == "date" else double(numbers)


def _size(part: Inner, evaluator: PieceEvaluator) -> int:
    return evaluator.inner(part).data.size


def _clipped(numbers: Numbers, low: float, high: float, evaluator: PieceEvaluator) -> Floats:
    return numbers(evaluator).clip(low, high)


def _distances(numbers: Numbers, centre: float, evaluator: PieceEvaluator) -> Floats:
    return np.abs(numbers(evaluator) - centre)


def weighted(lesson: Lesson) -> Asking[None]:
    lesson.run([double(1)] * len(lesson.parts))
    parts = dict(lesson.site.rows + lesson.site.constants)
    top, bottom = yield partial(_weighted, parts["x"], parts["w"], bool(lesson.number("na.rm", 0)))
    is_known = not (top.missing or bottom.missing)
    lesson.keep(double(np.float64(top.total) / np.float64(bottom.total) if is_known else np.nan))


def _weighted(x: Inner, w: Inner, na_rm: bool, evaluator: PieceEvaluator) -> Several:
    values, weights = np.broadcast_arrays(_numbers(x, evaluator), _numbers(w, evaluator))
    used = (weights != 0) & ~(np.isnan(values) & na_rm)
    return Several([Totals.of((values * weights)[used]), Totals.of(weights[used])])


LEARNERS: dict[str, Callable[[Lesson], Asking[None]]] = {
    each.__name__: each
    for each in (distinct, branches, own, cut, scale, poly, spline, rcs, statistic, weighted)
}
