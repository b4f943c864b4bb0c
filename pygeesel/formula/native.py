"""Designs from a ``formulaic.Formula``, which keeps formulaic's own meaning and names."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices
from pygeesel.errors import DataError, FormulaError
from pygeesel.formula import adapter
from pygeesel.formula.arguments import Named
from pygeesel.formula.design import Design, DesignSpec, FittedOffset, NewDesign, Response
from pygeesel.formula.evaluate import Evaluator, Memory
from pygeesel.formula.frame import ModelFrame
from pygeesel.formula.limits import require_matrix
from pygeesel.formula.native_columns import Learned, NativeColumns
from pygeesel.formula.nodes import Node, Place
from pygeesel.formula.recipe import issue, new_offset, total
from pygeesel.formula.rows import select_rows
from pygeesel.formula.table import Table
from pygeesel.formula.vector import Vector, as_printed

_REALS = (float, np.floating)


@dataclass(frozen=True, slots=True, eq=False)
class NativeRecipe:
    """The ``Recipe`` of a ``formulaic.Formula``: formulaic's own model spec."""

    model_spec: Any
    context: dict[str, Any]
    memory: Memory
    learned: Learned
    offset: FittedOffset | None

    @property
    def env(self) -> Mapping[str, Any]:
        return self.memory.env

    def apply(self, table: Table, offset: Any) -> NewDesign:
        evaluator = Evaluator(table, memory=self.memory)
        offsets = new_offset(self.offset, offset, evaluator)
        data = NativeColumns(evaluator, self.learned)
        matrix, _ = adapter.materialize(self.model_spec, data, self.context, set())
        issue(evaluator.cautions)
        named = _columns(matrix, len(table))
        rows = select_rows(named + offsets, (), table.index, allow_none=True).rows
        kept = np.arange(len(table)) if rows is None else rows
        return NewDesign(_at(matrix, kept), total(offsets, rows), kept, table.index)

    def indicator_terms(self) -> dict[int, tuple[str, tuple[str, ...], int | None]]:
        return {}

    def updated(self, change: str) -> str:
        raise FormulaError(
            "This model came from a formulaic.Formula, which R's update rules do not fit. "
            "Give the whole new formula as a formulaic.Formula."
        )


def native_design(formula: Any, frame: ModelFrame, default: Response | None) -> Design:
    """Build the design; ``default`` is the response of a one-sided formula, if that is allowed."""
    evaluator = frame.evaluator
    table, context = evaluator.table, _context(formula, evaluator)
    data = NativeColumns(evaluator, Learned())
    left, right = adapter.formula_sides(formula)
    if left is None and default is None:
        raise FormulaError("The formula needs a response before the '~'.")
    _check_levels(right, evaluator)
    matrix, model_spec = adapter.materialize(right, data, context, set())
    named = _columns(matrix, len(table))
    outcome = None if left is None else _response(left, data, evaluator, context)
    rows = frame.select(named if outcome is None else [outcome, *named])
    kept = np.arange(len(table)) if rows is None else rows
    if data.forget_lost_levels(rows) or len(kept) < len(matrix):
        dropped = np.setdiff1d(np.arange(len(table)), kept)
        matrix, model_spec = adapter.materialize(right, data, context, set(dropped.tolist()))
    response = default
    if outcome is not None:
        name = outcome[0]
        response = frame.response(Node("name", name, Place(name, 0, len(name)), name), outcome[1])
    assert response is not None
    terms = [term for term in model_spec.terms if term.degree]
    assign = np.zeros(matrix.shape[1], int)
    for number, term in enumerate(terms, 1):
        assign[model_spec.term_indices[term]] = number
    spec = DesignSpec(
        f"{'' if left is None else left} ~ {right}".strip(),
        tuple(map(str, terms)),
        tuple(frozenset(map(str, term.factors)) for term in terms),
        len(terms) < len(model_spec.terms),
        NativeRecipe(model_spec, context, evaluator.memory, data.learned, frame.fitted_offset),
    )
    return frame.design(_at(matrix, kept), tuple(matrix.columns), assign.tolist(), response, spec)


def _context(formula: Any, evaluator: Evaluator) -> dict[str, Any]:
    """Return ``env``, its floats read as the float32 columns are that they may be compared with."""
    context, text = dict(evaluator.env), str(formula)
    if context and any(evaluator.has_short(name) for name in evaluator.table.names if name in text):
        for key, value in context.items():
            listed = isinstance(value, list) and all(isinstance(v, _REALS) for v in value)
            if isinstance(value, np.ndarray) and value.dtype.kind == "f":
                context[key] = as_printed(value)
            elif listed or isinstance(value, _REALS):
                context[key] = as_printed(np.array(value)).tolist()
    return context


def _check_levels(right: Any, evaluator: Evaluator) -> None:
    """Refuse a term whose factors alone are too wide, before formulaic allocates it."""
    for term in right:
        width = 1
        for factor in term.factors:
            name = factor.expr.removeprefix("C(").removesuffix(")")
            if name in evaluator.table:
                column = evaluator.column(name)
                if column.is_coded or name != factor.expr:
                    width *= max(len(pd.unique(column.data.ravel())) - 1, 1)
        require_matrix(len(evaluator.table), width, f"The term {term}", "Merge some levels.")


def _columns(matrix: pd.DataFrame, n_rows: int) -> list[Named]:
    """Spread each column over all rows, missing where formulaic dropped the row."""
    spread = np.full((n_rows, matrix.shape[1]), np.nan, order="F")
    spread[matrix.index] = matrix.to_numpy(np.float64)
    return [(str(name), Vector("double", spread[:, j])) for j, name in enumerate(matrix.columns)]


def _at(matrix: pd.DataFrame, rows: Indices) -> Any:
    return np.array(matrix.loc[rows].to_numpy(np.float64), order="F")


def _response(
    left: Any, data: NativeColumns, evaluator: Evaluator, context: dict[str, Any]
) -> Named:
    name = str(left)
    if name in evaluator.table:
        return name, evaluator.column(name)
    matrix, _ = adapter.materialize(left, data, context, set())
    if matrix.shape[1] != len(left):
        raise DataError(f"The response {name} is categorical. Make it a column of the data.")
    columns = [vector.data for _, vector in _columns(matrix, len(data.index))]
    return name, Vector("double", np.column_stack(columns))
