"""Rebuild the columns of an R formula on new data, with what was learned in the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, warn
from pygeesel.formula.arguments import Named, numeric_argument, numeric_column, require_rows
from pygeesel.formula.design import FittedOffset, NewDesign, Recipe
from pygeesel.formula.evaluate import Evaluator, Memory
from pygeesel.formula.fill import fill_matrix
from pygeesel.formula.layout import Layout, Variable
from pygeesel.formula.nodes import Node
from pygeesel.formula.parser import parse_argument
from pygeesel.formula.predictors import new_predictor
from pygeesel.formula.rows import select_rows
from pygeesel.formula.table import Table
from pygeesel.formula.terms import Terms
from pygeesel.formula.update import update_formula


@dataclass(frozen=True, slots=True, eq=False)
class FormulaRecipe:
    """The ``Recipe`` of an R formula. ``columns`` are those that a ``.`` in it stood for."""

    terms: Terms
    columns: tuple[str, ...]
    variables: Mapping[int, Variable]
    layout: Layout
    memory: Memory
    offset: FittedOffset | None

    @property
    def env(self) -> Mapping[str, Any]:
        return self.memory.env

    def apply(self, table: Table, offset: Any) -> NewDesign:
        n_rows = len(table)
        self.layout.require_room(n_rows, "The new design", "Predict in batches.")
        if offset is not None and self.offset is None and self.terms.offsets:
            raise DataError(
                f"The formula has {self.terms.variables[self.terms.offsets[0]].text}, so offset= "
                "would count it twice. Leave it out, and set those columns in the new data."
            )
        evaluator = Evaluator(table, memory=self.memory)
        vectors = {
            i: require_rows(evaluator.evaluate(self.terms.variables[i]), variable.name, n_rows)
            for i, variable in self.variables.items()
        }
        offsets = offset_terms(self.terms, evaluator) + new_offset(self.offset, offset, evaluator)
        named = [(self.variables[i].name, vector) for i, vector in vectors.items()]
        rows = select_rows(named + offsets, (), table.index, allow_none=True).rows
        values = {i: new_predictor(self.variables[i], vectors[i], rows) for i in vectors}
        kept = np.arange(n_rows) if rows is None else rows
        x = fill_matrix(self.layout, values, rows, len(kept))
        issue(evaluator.cautions)
        return NewDesign(x, total(offsets, rows), kept, table.index)

    def indicator_terms(self) -> dict[int, tuple[str, tuple[str, ...], int | None]]:
        found = {}
        for block in self.layout.blocks:
            name, _, levels, _ = self.variables[block.variables[0]]
            if len(block.codings) > 1 or not (coding := block.codings[0]):
                continue
            if coding.matrix is None:
                found[block.start] = name, levels or (), coding.base
            elif len(bases := np.flatnonzero(~coding.matrix.any(axis=1))) == 1:
                rest = np.delete(coding.matrix, bases, axis=0)  # Treatment contrasts, as a matrix.
                if np.array_equal(rest, np.eye(len(rest))):
                    found[block.start] = name, levels or (), int(bases[0])
        return found

    def updated(self, change: str) -> str:
        return update_formula(self.terms.text, self.columns, change)


def offset_terms(terms: Terms, evaluator: Evaluator) -> list[Named]:
    """Evaluate the ``offset()`` terms."""
    nodes = [terms.variables[i] for i in terms.offsets]
    n_rows = len(evaluator.table)
    return [(n.text, numeric_column(evaluator.evaluate(n), n.text, n_rows)) for n in nodes]


def offset_nodes(recipe: Recipe, memory: Memory) -> list[Node]:
    """Return the expressions that a fit's offset sums; an array is not among them."""
    nodes = []
    if isinstance(recipe, FormulaRecipe):
        nodes = [recipe.terms.variables[i] for i in recipe.terms.offsets]
    if recipe.offset is not None and recipe.offset.text is not None:
        nodes.append(parse_argument(recipe.offset.text, memory.columns))
    return nodes


def new_offset(fitted: FittedOffset | None, given: Any, evaluator: Evaluator) -> list[Named]:
    """Evaluate, on new data, the offset ``given`` or else the fit's ``offset`` argument."""
    if given is not None and (fitted is None or not isinstance(given, str) or given != fitted.text):
        fresh = Evaluator(evaluator.table, evaluator.env)
        fresh.cautions = evaluator.cautions
        return [numeric_argument(fresh, given, "offset")]
    if fitted is None:
        return []
    if fitted.text is None:
        raise DataError(
            "The fit's offset was an array, which new data cannot supply. Pass offset= for the "
            "new rows, or fit with offset() in the formula."
        )
    return [numeric_argument(evaluator, fitted.text, "offset")]


def total(parts: Sequence[Named], rows: Indices | None) -> Floats | None:
    """Return a new array with the sum of ``parts`` in the rows kept, or None if there are none."""
    if not parts:
        return None
    result = parts[0][1].data.copy() if rows is None else parts[0][1].data[rows]
    for _, part in parts[1:]:
        result += part.take(rows).data
    return result


def issue(cautions: Sequence[str]) -> None:
    """Warn once for each message."""
    for caution in dict.fromkeys(cautions):
        if caution:
            warn(caution)
