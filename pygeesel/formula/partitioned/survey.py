"""The last question of all: which rows the model uses, and which levels they have."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pygeesel.formula.arguments import Named, evaluate_argument
from pygeesel.formula.frame import ModelFrame, screen_extras
from pygeesel.formula.partitioned.building import Arguments, choose_rows, used_variables
from pygeesel.formula.partitioned.evaluation import Inner, PieceEvaluator
from pygeesel.formula.partitioned.examples import Examples
from pygeesel.formula.partitioned.refusals import WAY_OUT, RefusedData, RefusedFormula
from pygeesel.formula.recipe import offset_terms
from pygeesel.formula.terms import Terms
from pygeesel.formula.vector import Vector, as_text, logical
from pygeesel.runtime.partitions import Several

_FEW_WORDS = 30
SAMPLE_ROWS = 6


class Variable(NamedTuple):
    """What is evaluated in a variable's place, and whether its values are taken as levels."""

    parts: list[Inner]
    as_levels: bool


@dataclass(frozen=True, eq=False)
class Survey:
    """Answers with the rows kept, the rows missing, what is missing if all are, and examples."""

    terms: Terms
    arguments: Arguments
    variables: dict[int, Variable]
    tests: Sequence[Inner]
    own: Sequence[Inner]

    def __call__(self, evaluator: PieceEvaluator) -> Several:
        self._check(evaluator)
        frame, used = self.arguments.frame(evaluator), used_variables(self.terms)
        frame.offsets += offset_terms(self.terms, evaluator)
        values = {
            i: [_evaluated(evaluator, part) for part in variable.parts]
            for i, variable in self.variables.items()
        }
        whole, others = list[Named](), list[Named]()
        for i, vectors in values.items():
            node = self.terms.variables[i]
            is_whole = i in used and self.variables[i].parts[0].node is node
            (whole if is_whole else others).extend((node.text, vector) for vector in vectors)
        named = choose_rows(frame, whole, others)
        kept, gaps = len(evaluator.table if frame.rows is None else frame.rows), Counter[str]()
        for name, vector in () if kept else named:
            missing = vector.take(frame.subset).missing()
            gaps[name] = int(missing.any(axis=tuple(range(1, missing.ndim))).sum())
        if kept:
            screen_extras(frame.kept_extras(), evaluator.cautions)
        examples = Examples.of(evaluator.piece, self._watched(evaluator, frame, values, kept))
        return Several([[kept], frame.n_missing, gaps, examples])

    def _check(self, evaluator: PieceEvaluator) -> None:
        if (subset := self.arguments.subset) is not None:
            chosen = evaluate_argument(evaluator, subset, "subset")[1]
            if chosen.kind != "logical":
                raise RefusedData(
                    f"With a Dask frame, subset must be logical, as in 'keep == 1', but it is "
                    f"{chosen.noun}."
                )
        for call in self.own:
            half = evaluator.piece.take(slice(0, (len(evaluator.table) + 1) // 2))
            whole, alone = evaluator.inner(call), PieceEvaluator(half, evaluator.memory).inner(call)
            if len(whole) != len(evaluator.table) or not _agree(
                whole.take(np.arange(len(half))), alone
            ):
                message = f"The value in a row changes with the other rows. {WAY_OUT}"
                raise RefusedFormula(call.node.place.show(message))

    def _watched(
        self,
        evaluator: PieceEvaluator,
        frame: ModelFrame,
        values: dict[int, list[Vector]],
        kept: int,
    ) -> list[Any]:
        rows, used = frame.rows, used_variables(self.terms)
        firsts = np.arange(min(kept, SAMPLE_ROWS))
        numbers = np.zeros(len(evaluator.table), np.int8)
        numbers[among := firsts if rows is None else rows[firsts]] = firsts
        watched: list[Any] = [("the rows used", [Vector("integer", numbers)], among)]
        for i, (vector, *_) in values.items():
            name, as_levels = self.terms.variables[i].text, self.variables[i].as_levels
            if as_levels:
                watched.append((f"{name} in all rows", [vector], None))
            if i in used and (as_levels or vector.is_coded):
                watched.append((name, [vector], rows))
            elif vector.kind == "date":
                watched.append((f"times in {name}", [logical(vector.numbers() % 1 > 0)], rows))
        for name, vector in frame.extras.get("waves", ()):
            watched.append((f"waves ({name})", [vector], rows))
        for name, vector in frame.extras.get("id", ()):  # For the warning of ids spelled alike.
            if 0 < len(vector.levels) <= _FEW_WORDS:
                watched.append((f"id ({name})", [vector], rows))
        if (weights := frame.kept_weights()) is not None:
            positive = np.flatnonzero(weights)[:1]
            among = positive if rows is None else rows[positive]
            watched.append(("a weight", [logical(numbers >= 0)], among))
        # These rows decide only warnings: of a misspelt word, and of times counted in days.
        watched += [(f"the test {t.node.text}", [evaluator.inner(t)], None) for t in self.tests]
        for name, vector in evaluator.piece.vectors().items():
            if self.tests and vector.kind == "text" and len(vector.levels) <= _FEW_WORDS:
                watched.append((f"words in {name}", [vector], None))
            elif vector.kind == "date":
                clock = vector.clock()
                timed = logical(clock > clock.astype("datetime64[D]"))
                watched.append((f"the clock of {name}", [timed], None))
        return watched


def _evaluated(evaluator: PieceEvaluator, part: Inner) -> Vector:
    return evaluator.evaluate(part.root) if part.node is part.root else evaluator.inner(part)


def _agree(first: Vector, second: Vector) -> bool:
    if first.is_coded or second.is_coded:
        return as_text(first).strings() == as_text(second).strings()
    a, b = first.numbers(), second.numbers()
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)
