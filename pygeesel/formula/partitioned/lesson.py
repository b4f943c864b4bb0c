"""What a learner works with: its call's arguments, and the memory that it fills."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.formula.evaluate import Memory
from pygeesel.formula.functions import FUNCTIONS, Call
from pygeesel.formula.notes import as_codes
from pygeesel.formula.partitioned.evaluation import Inner, PieceEvaluator
from pygeesel.formula.partitioned.ordering import Numbers
from pygeesel.formula.partitioned.pieces import NO_ROWS, Piece
from pygeesel.formula.partitioned.plan import Site
from pygeesel.formula.partitioned.sketches import Totals
from pygeesel.formula.vector import Vector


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


def value_of(part: Inner, evaluator: PieceEvaluator) -> Vector:
    """Evaluate an argument that must be numbers."""
    value = as_codes(evaluator.inner(part))
    try:
        value.take(NO_ROWS).numbers()
    except DataError as error:
        raise DataError(part.node.place.show(str(error))) from None
    return value


def numbers_of(part: Inner, evaluator: PieceEvaluator) -> Floats:
    return value_of(part, evaluator).flat().numbers()


def totals_of(numbers: Numbers, sums: bool, evaluator: PieceEvaluator) -> Totals:
    return Totals.of(numbers(evaluator), sums)


def extremes(totals: Totals) -> Floats:
    """Return a few values with the range of a column, and a missing one if it has any."""
    return np.array(
        [totals.low, totals.high] * bool(totals.count) + [np.nan] * bool(totals.missing)
    )
