"""The rows that are averaged over, with their weights and groups."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError
from pygeesel.formula.arguments import Named, column_arguments, numeric_column
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.inputs import Inputs
from pygeesel.formula.recipe import issue
from pygeesel.formula.rows import describe_rows
from pygeesel.formula.table import Table, to_pandas
from pygeesel.formula.vector import Vector, as_factor, drop_unused
from pygeesel.inference.analysis import Analysis


class Distinct(NamedTuple):
    """The values that occur, in order and with R's labels, and the code of each element."""

    values: Vector
    labels: tuple[str, ...]
    codes: Indices


def distinct(vector: Vector) -> Distinct:
    """Find the distinct values of a column that has no missing one."""
    factor = drop_unused(as_factor(vector))
    examples = np.empty(len(factor.levels), np.intp)
    examples[factor.data] = np.arange(len(factor))
    return Distinct(vector.take(examples), factor.levels, factor.data)


def as_column(vector: Vector) -> Any:
    """Return values as a column of the result."""
    if vector.kind == "logical":
        return vector.data == 1
    values = to_pandas(vector)
    return values.remove_unused_categories() if vector.kind == "factor" else values


@dataclass(frozen=True, eq=False)
class Population:
    """``order`` lists the rows of the design that count, group by group; None if it is all of them.

    ``weights`` are in that order, and group ``g`` lies between ``bounds[g]`` and ``bounds[g + 1]``.
    ``keys`` has a value of each column of ``by`` for each group.
    """

    inputs: Inputs
    order: Indices | None
    weights: Floats | None
    bounds: Indices
    keys: dict[str, Vector]

    @property
    def totals(self) -> Floats:
        """Each group's weight."""
        if self.weights is None:
            return np.diff(self.bounds).astype(float)
        return np.add.reduceat(self.weights, self.bounds[:-1])


def population(analysis: Analysis, inputs: Inputs, by: list[Any], wts: Any) -> Population:
    """Choose the rows: those of new data, or those that had some weight in the fit."""
    model, n_rows = analysis.model, len(inputs.x)
    used = slice(None) if inputs.is_new else model.used
    order = None if isinstance(used, slice) else np.flatnonzero(used)
    weights = _weights(analysis, inputs, wts, order)
    if weights is not None:
        weights = weights / weights.max()
        if not weights.all():
            order = np.flatnonzero(weights) if order is None else order[weights > 0]
            weights = weights[weights > 0]
    columns = dict(named for spec in by for named in _columns(inputs, spec, "by", order))
    bounds, keys = np.array([0, n_rows if order is None else len(order)]), {}
    if columns:
        codes = [distinct(vector).codes for vector in columns.values()]
        # NumPy sorts short integers in linear time.
        moves = np.lexsort([each.astype(np.min_scalar_type(each.max())) for each in codes[::-1]])
        is_new = np.logical_or.reduce([np.diff(each[moves]) != 0 for each in codes])
        bounds = np.concatenate([[0], np.flatnonzero(is_new) + 1, [len(moves)]])
        keys = {name: vector.take(moves[bounds[:-1]]) for name, vector in columns.items()}
        order = moves if order is None else order[moves]
        weights = None if weights is None else weights[moves]
    return Population(inputs, order, weights, bounds, keys)


def _weights(analysis: Analysis, inputs: Inputs, wts: Any, order: Indices | None) -> Floats | None:
    if isinstance(wts, bool | np.bool_) and wts:
        if inputs.is_new:
            raise DataError("wts=True means the fit's own weights. With newdata, name a column.")
        return analysis.model.weights if order is None else analysis.model.weights[order]
    if wts is None or isinstance(wts, bool | np.bool_):
        return None
    (_, vector), *more = _columns(inputs, wts, "wts", order)
    weights = numeric_column(vector, "wts", len(vector)).data
    if more or not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise DataError("wts must be one column of finite numbers, none negative and not all 0.")
    return weights


def _columns(inputs: Inputs, spec: Any, role: str, order: Indices | None) -> list[Named]:
    """Evaluate names, expressions or arrays. An array may have the rows of the design alone."""
    table, rows = inputs.table, inputs.rows
    if not isinstance(spec, str) and np.shape(spec)[:1] == (len(inputs.x),) != (len(table),):
        table, rows = Table(pd.DataFrame(index=table.index[inputs.positions(slice(None))])), None
    if order is not None:
        rows = order if rows is None else rows[order]
    evaluator = Evaluator(table, None if inputs.is_new else inputs.recipe.env)
    columns = [(name, v.take(rows)) for name, v in column_arguments(evaluator, spec, role)]
    issue(evaluator.cautions)
    for name, vector in columns:
        if len(missing := np.flatnonzero(vector.missing())):
            where = describe_rows(table.index, missing if rows is None else rows[missing])
            raise DataError(
                f"{role} ({name}) is missing in {where}. Fill in the values, or give the other "
                "rows as newdata."
            )
    return columns
