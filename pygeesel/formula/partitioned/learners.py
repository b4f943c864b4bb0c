"""What each function learns from all rows. A learner asks its questions, and fills the memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

from pygeesel.errors import DataError, FormulaError
from pygeesel.formula.functions import FUNCTIONS
from pygeesel.formula.notes import as_codes
from pygeesel.formula.partitioned.bases import poly, rcs, scale, spline
from pygeesel.formula.partitioned.evaluation import Inner, PieceEvaluator
from pygeesel.formula.partitioned.examples import Examples
from pygeesel.formula.partitioned.lesson import Lesson, extremes, numbers_of, totals_of
from pygeesel.formula.partitioned.ordering import Asking
from pygeesel.formula.partitioned.summaries import statistic, weighted
from pygeesel.formula.vector import double
from pygeesel.runtime.partitions import Several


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
        totals = yield partial(totals_of, partial(numbers_of, lesson.parts[0]), False)
        lesson.run([double(extremes(totals))])


LEARNERS: dict[str, Callable[[Lesson], Asking[None]]] = {
    each.__name__: each
    for each in (distinct, branches, own, cut, scale, poly, spline, rcs, statistic, weighted)
}
