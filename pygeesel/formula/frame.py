"""The part of a model frame that lies outside the terms: weights, offset, subset and extras."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError
from pygeesel.formula.arguments import Named, column_arguments, numeric_argument, subset_rows
from pygeesel.formula.design import Column, Design, DesignSpec, FittedOffset, Response, make_column
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.nodes import Node
from pygeesel.formula.predictors import as_levels
from pygeesel.formula.recipe import issue, total
from pygeesel.formula.rows import describe_rows, select_rows
from pygeesel.formula.screening import screen_spelling
from pygeesel.formula.vector import Vector


class ModelFrame:
    """Evaluates the arguments, chooses the rows, and puts the ``Design`` together."""

    def __init__(
        self,
        evaluator: Evaluator,
        weights: Any,
        offset: Any,
        subset: Any,
        extras: Mapping[str, Any] | None,
    ) -> None:
        self.evaluator = evaluator
        self.weights = [] if weights is None else [numeric_argument(evaluator, weights, "weights")]
        self.offsets = [] if offset is None else [numeric_argument(evaluator, offset, "offset")]
        self.fitted_offset = (
            None if offset is None else FittedOffset(offset if isinstance(offset, str) else None)
        )
        self.extras = {
            role: column_arguments(evaluator, spec, role)
            for role, spec in (extras or {}).items()
            if spec is not None
        }
        self.subset: Indices | None
        self.subset, self.n_missing = (
            (None, 0) if subset is None else subset_rows(evaluator, subset)
        )
        self.rows: Indices | None = None

    def select(self, used: Sequence[Named], unused: Sequence[Named] = ()) -> Indices | None:
        """Choose the rows, given the formula's variables. Returns None if all are kept."""
        extras = [column for columns in self.extras.values() for column in columns]
        everything = [*used, *self.offsets, *self.weights, *extras]
        try:
            selection = select_rows(everything, unused, self.evaluator.table.index, self.subset)
        except DataError as error:
            # A warning that is still waiting often names the cause.
            raise DataError(" ".join([str(error), *self.evaluator.cautions[:2]])) from None
        self.rows = selection.rows
        self.n_missing += selection.n_missing
        return self.rows

    def response(self, node: Node, vector: Vector) -> Response:
        """Code the left-hand side in the rows kept."""
        name = node.text
        if vector.is_coded:
            factor = as_levels(node, vector, self.rows, self.evaluator.cautions)
            kind: Any = vector.kind
            return Response(name, kind, factor.data.astype(np.float64), factor.levels)
        if vector.kind == "date":
            raise DataError(f"The response {name} is a date. Use as.numeric({name}) for days.")
        values = vector.take(self.rows).data.astype(np.float64, copy=self.rows is None)
        if values.ndim == 2 and values.shape[1] != 1:
            if values.shape[1] != 2:
                raise DataError(
                    f"The response {name} has {values.shape[1]} columns. It must be one, "
                    "or two as in cbind(successes, failures)."
                )
            return Response(name, "matrix", values)
        return Response(name, "logical" if vector.kind == "logical" else "numeric", values.ravel())

    def kept_weights(self) -> Floats | None:
        """Return the weights of the rows kept, and refuse a negative one."""
        weights = total(self.weights, self.rows)
        if weights is not None and len(weights) and weights.min() < 0:
            found = np.flatnonzero(weights < 0)
            index = self.evaluator.table.index
            where = describe_rows(index, found if self.rows is None else self.rows[found])
            raise DataError(
                f"{self.weights[0][0]} is negative in {where}. Weights must be 0 or more."
            )
        return weights

    def kept_extras(self) -> dict[str, tuple[Column, ...]]:
        return {
            role: tuple(make_column(name, vector, self.rows) for name, vector in columns)
            for role, columns in self.extras.items()
        }

    def design(
        self,
        x: Floats,
        names: tuple[str, ...],
        assign: Sequence[int],
        response: Response,
        spec: DesignSpec,
    ) -> Design:
        """Put the design together, and give the warnings gathered on the way."""
        table, rows, cautions = self.evaluator.table, self.rows, self.evaluator.cautions
        index = table.index if rows is None else table.index.take(rows)
        weights = self.kept_weights()
        if weights is not None and not weights.any():
            raise DataError(f"{self.weights[0][0]} is 0 in every row used.")
        extras = self.kept_extras()
        screen_extras(extras, cautions)
        issue(cautions)
        return Design(
            x=x,
            names=names,
            assign=np.array(assign, np.intp),
            response=response,
            weights=weights,
            offset=total(self.offsets, rows),
            extras=extras,
            index=index,
            n_missing=self.n_missing,
            data=table,
            spec=spec,
            _rows=rows,
        )


def screen_extras(extras: Mapping[str, Sequence[Column]], cautions: list[str]) -> None:
    """Add a caution for ids that may have been merged or split by accident."""
    for columns in extras.values():
        cautions += (screen_spelling(c.name, c.levels) or "" for c in columns if c.levels)
    for column in extras.get("id", ()):
        if column.levels and "" in column.levels:
            cautions.append(
                f"{column.name} is empty text in some rows, which count as one cluster, as in "
                "R. If their id is unknown, set it to missing."
            )
        if column.values.dtype.kind == "f" and np.abs(column.values).max() > 2**53:
            cautions.append(
                f"{column.name} holds ids past 2^53 as floats, where neighbouring ids become "
                "one. Read the column as text, or as integers (dtype 'Int64')."
            )
