"""Put the questions of all learners to the partitions, as many as can be in each pass."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.errors import DataError, FormulaError
from pygeesel.formula.evaluate import Memory
from pygeesel.formula.notes import with_notes
from pygeesel.formula.partitioned.cautions import Cautions
from pygeesel.formula.partitioned.evaluation import PieceEvaluator
from pygeesel.formula.partitioned.fingerprints import CHANGED, Marks, marks_of
from pygeesel.formula.partitioned.learners import LEARNERS
from pygeesel.formula.partitioned.lesson import Lesson
from pygeesel.formula.partitioned.ordering import Asking, Question
from pygeesel.formula.partitioned.pieces import NO_ROWS, Piece, Schema, Types
from pygeesel.formula.partitioned.plan import Plan, Site
from pygeesel.formula.partitioned.refusals import WAY_OUT, RefusedFormula
from pygeesel.formula.vector import Vector
from pygeesel.runtime.partitions import Partitions, Several


class Learning:
    """Fills ``memory``, and settles the ``schema`` and the ``sizes`` of the partitions."""

    def __init__(self, frames: Partitions[pd.DataFrame], plan: Plan, schema: Schema) -> None:
        self.frames, self.plan, self.schema = frames, plan, schema
        self.sizes: list[int] = []
        self.marks: list[Marks] = []
        self.memory = Memory(0, env=plan.evaluator.memory.env)
        self.cautions = Cautions({})
        self._name_columns()

    def run(self, survey: Question, waits: Sequence[Site]) -> Any:
        """Learn everything, and return the answer to the ``survey``, which ``waits`` for some."""
        likes = self.schema.columns
        is_factor = [n for n, like in likes.items() if like is not None and like.kind == "factor"]
        if any(like is None for like in likes.values()) or self.plan.computed & set(is_factor):
            self._ask([])
        # The first pass trusts the declared types, and is made again if they were wrong.
        while (answer := self._attempt(survey, waits)) is None:
            self.memory.summaries.clear()
            self.memory.learned.clear()
        return answer

    def settle(self, piece: Piece) -> Piece:
        columns = {name: self.schema.cast(name, v) for name, v in piece.vectors().items()}
        return Piece(columns, piece.places)

    def _attempt(self, survey: Question, waits: Sequence[Site]) -> Any:
        waiting, singles = list(self.plan.sites), list(self.plan.singles)
        done, surveyed, said = set[tuple[str, bool]](), None, list[str]()
        asking: dict[tuple[str, bool], tuple[Site, Asking[None], Question]] = {}

        def is_ready(sites: Sequence[Site]) -> bool:
            return all(site.key in done for site in sites)

        def advance(site: Site, learner: Asking[None], answer: Any) -> None:
            asking.pop(site.key, None)
            try:
                with _placed(site), np.errstate(all="ignore"):
                    asking[site.key] = site, learner, learner.send(answer)
            except StopIteration:
                done.add(site.key)

        while True:
            for site in list(waiting):  # Inner sites come first.
                if is_ready(site.after):
                    waiting.remove(site)
                    if site.key not in done and site.key not in asking:
                        lesson = Lesson(site, self.memory, said, self.settle)
                        advance(site, LEARNERS[site.learner](lesson), None)
            for single in [each for each in singles if is_ready(each[1])]:
                singles.remove(single)
                self._require_single(single[0])
            surveys = [survey] if surveyed is None and is_ready(waits) else []
            if not asking and not surveys:
                self.cautions |= Cautions.of(said)
                return surveyed
            now = list(asking.values())
            if (answers := self._ask([question for _, _, question in now] + surveys)) is None:
                return None
            for (site, learner, _), answer in zip(now, answers, strict=False):
                advance(site, learner, answer)
            surveyed = answers[-1] if surveys else surveyed

    def _require_single(self, part: Any) -> None:
        value = PieceEvaluator(Piece({}, NO_ROWS), self.memory).inner(part)
        if len(value) > 1:
            cause = f"{len(value):,} values cannot be paired with the rows of a Dask frame."
            raise RefusedFormula(part.node.place.show(f"{cause} {WAY_OUT}"))

    def _ask(self, questions: Sequence[Question]) -> Sequence[Any] | None:
        """Make a pass. Returns None if it turns out to have read a column in the wrong type."""
        work = partial(_answer, self.schema, self.memory, questions)
        seen, types, cautions, answers = self.frames.map(work, True).total(_same, title="design")
        sizes, marks = map(list, zip(*seen, strict=True))
        if not any(sizes):
            raise DataError("The data have no rows.")
        if self.sizes not in ([], sizes) or self.marks not in ([], marks):
            raise DataError(CHANGED)
        self.sizes, self.marks = sizes, marks
        if types is not None and not self._settle_types(types):
            return None
        self.cautions |= cautions
        return answers

    def _settle_types(self, types: Types) -> bool:
        declared, columns, said = self.schema.columns, dict[str, Vector | None](), list[str]()
        for name in declared:
            like = (
                types.columns[name][0] if name in types.columns else Vector("logical", NO_ROWS > 0)
            )
            if like.kind == "factor" and name in types.notes:
                like = with_notes(like, types.notes[name], name, said)
            columns[name] = like
        self.schema = replace(self.schema, columns=columns, settled=True)
        self.cautions |= Cautions.of(said)
        self._name_columns()
        return not self.plan.computed & types.undeclared

    def _name_columns(self) -> None:
        known = self.schema.columns.items()
        self.memory.columns.update({name: like for name, like in known if like is not None})


@contextmanager
def _placed(site: Site) -> Iterator[None]:
    try:
        yield
    except (DataError, FormulaError) as error:
        if str(error).endswith("^"):
            raise
        raise type(error)(site.node.place.show(str(error))) from None


def _answer(
    schema: Schema, memory: Memory, questions: Sequence[Question], frame: pd.DataFrame, number: int
) -> Several:
    piece = schema.read(frame, stored := schema.stored(frame))
    seen = [(len(piece), marks_of(stored))]
    types = None if schema.settled else Types.of(piece, number, schema)
    if not len(piece):
        return Several([seen, types, None, None])
    evaluator = PieceEvaluator(piece, memory)
    with np.errstate(all="ignore"):
        answers = Several([question(evaluator) for question in questions])
    return Several([seen, types, Cautions.of(evaluator.cautions), answers])


def _same(answers: Several) -> Several:
    return answers
