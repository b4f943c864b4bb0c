"""The columns of the data that a model's terms and offsets read, and the rows to read them in."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, cast

import numpy as np

from pygeesel.arrays import Indices, Mask
from pygeesel.errors import DataError, warn
from pygeesel.formula.design import Design
from pygeesel.formula.evaluate import Evaluator, Memory
from pygeesel.formula.functions.factors import MAKES_FACTOR
from pygeesel.formula.nodes import Node, name_node
from pygeesel.formula.notes import as_codes
from pygeesel.formula.recipe import FormulaRecipe, offset_nodes
from pygeesel.formula.table import as_table
from pygeesel.formula.vector import Vector

At = Indices | slice

_MAKES_LEVELS = MAKES_FACTOR | {
    "interaction",
    "addNA",
    "droplevels",
    "as.character",
    "paste",
    "paste0",
}


class Inputs:
    """The design of the fit or of new data, with the columns that it was made from.

    ``rows`` are the positions in ``table`` of the rows of ``x``, or None if those are all.
    """

    def __init__(self, design: Design, newdata: Any = None) -> None:
        self.recipe = cast(Any, design.spec.recipe)
        self.memory: Memory = self.recipe.memory
        self.offsets = offset_nodes(self.recipe, self.memory)
        self.is_new, self.is_native = newdata is not None, type(self.recipe) is not FormulaRecipe
        if newdata is None:
            self.table, self.x, self.offset, rows = (
                design.data,
                design.x,
                design.offset,
                design.rows,
            )
            # Learning again from the same rows gives the fit's values, even for ranks.
            self.evaluator = Evaluator(self.table, self.recipe.env)
        else:
            if self.recipe.offset is not None and self.recipe.offset.text is None:
                raise DataError(
                    "The fit's offset was an array, which new data cannot supply. Fit with "
                    "offset() in the formula."
                )
            self.table = as_table(newdata)
            new = self.recipe.apply(self.table, None)
            self.x, self.offset, rows = new.x, new.offset, new.rows
            self.evaluator = Evaluator(self.table, memory=self.memory)
            if not len(rows):
                raise DataError("newdata has no row without a missing value.")
            if lost := len(self.table) - len(rows):
                warn(f"{lost:,} row(s) of newdata have a missing value, and are left out.")
        is_whole = len(rows) == len(self.table) and bool((rows[1:] > rows[:-1]).all())
        self.rows = None if is_whole else rows

    def positions(self, at: At | Mask) -> Any:
        """Return the rows of the table that are those rows of the design."""
        return at if self.rows is None else self.rows[at]

    def column(self, name: str) -> Vector:
        """Read a column in all rows of the table."""
        column = self.evaluator.evaluate(name_node(name))
        return as_codes(column) if name in self.memory.as_numbers else column

    @cached_property
    def predictors(self) -> list[str]:
        """The columns that enter the terms, sorted."""
        if self.is_native:
            read = {str(name) for name in self.recipe.model_spec.variables}
            read |= {name.partition(".")[0] for name in read}
            return sorted(read & set(self.recipe.learned.dtypes))
        return sorted({name for node in self._nodes for name in self.names_in(node)})

    @cached_property
    def names(self) -> list[str]:
        """The columns that enter the terms or the offset, sorted."""
        return sorted(
            {*self.predictors, *(n for node in self.offsets for n in self.names_in(node))}
        )

    def names_in(self, node: Node) -> set[str]:
        """Return the columns that an expression reads row by row."""
        found = {str(part.value) for part in self._parts(node) if part.form == "name"}
        return {name for name in found if name in self.memory.columns or self._is_in_env(name)}

    def makes_levels(self, name: str) -> bool:
        """Tell whether each value of a column is taken as a level, as in ``factor(x)``."""
        if self.is_native:
            return (name, True) in self.recipe.learned.levels
        return any(
            self.names_in(child) == {name} and all(map(_is_arithmetic, self._parts(child)))
            for node in self._nodes
            for part in self._parts(node)
            if part.form == "call" and part.function in _MAKES_LEVELS
            for child in part.children
        )

    @property
    def _nodes(self) -> list[Node]:
        return [self.recipe.terms.variables[i] for i in self.recipe.variables]

    def _parts(self, node: Node) -> Iterator[Node]:
        """Walk an expression, but not into what is a constant of the fit, such as ``mean(x)``."""
        pending = [node]
        while pending:
            part = pending.pop()
            if not any((part.text, short) in self.memory.summaries for short in (False, True)):
                yield part
                pending.extend(part.children)

    def _is_in_env(self, name: str) -> bool:
        held = self.memory.env.get(name)
        return isinstance(held, Vector) and len(held) == self.memory.n_rows > 1


def _is_arithmetic(node: Node) -> bool:
    is_chain = node.form == "chain" and set(node.labels) <= set("+-*/")
    return is_chain or node.form in ("name", "constant", "group")


def centre_and_spread(values: Vector) -> tuple[float, float]:
    """Return the median and a typical distance from it, which is never zero."""
    numbers = values.numbers()
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers):
        return 0.0, 1.0
    centre = float(np.median(numbers))
    distances = np.abs(numbers[numbers != centre] - centre)
    return centre, float(np.median(distances)) if len(distances) else abs(centre) or 1.0
