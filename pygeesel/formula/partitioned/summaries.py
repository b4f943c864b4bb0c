"""The learners of summaries such as ``mean(x)``, which a formula then uses as constants."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import FormulaError
from pygeesel.formula.partitioned import sketches
from pygeesel.formula.partitioned.evaluation import Inner, PieceEvaluator
from pygeesel.formula.partitioned.lesson import Lesson, extremes, numbers_of, totals_of, value_of
from pygeesel.formula.partitioned.ordering import Asking, Numbers, Ordered, ordered
from pygeesel.formula.partitioned.pieces import NO_ROWS
from pygeesel.formula.partitioned.sketches import Histogram, Totals
from pygeesel.formula.vector import Vector, dates, double
from pygeesel.runtime.partitions import Several

_HALF = np.array([0.5])


def statistic(lesson: Lesson) -> Asking[None]:
    name, part, trim = lesson.site.name, lesson.parts[0], lesson.number("trim", 0)
    if name == "length":
        lesson.keep(Vector("integer", np.array([(yield partial(_size, part))])))
        return
    numbers, column = partial(numbers_of, part), None
    by_rank = name in ("median", "IQR", "mad", "quantile") or trim > 0
    answers = yield partial(_described, lesson.parts, name, by_rank)
    totals, like = answers[0][0], answers[0][1].value
    # On the extremes, the function checks its options and settles ranges and missing values.
    few = [_like(each.value, extremes(total)) for total, each, _ in answers]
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
        clipped = yield partial(totals_of, partial(_clipped, column.numbers, low, high), True)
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
        value = value_of(part, evaluator)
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
    values, weights = np.broadcast_arrays(numbers_of(x, evaluator), numbers_of(w, evaluator))
    used = (weights != 0) & ~(np.isnan(values) & na_rm)
    return Several([Totals.of((values * weights)[used]), Totals.of(weights[used])])
