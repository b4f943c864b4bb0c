"""What a formula and its data become: arrays for the solvers, and a recipe for new data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, FormulaError, warn
from pygeesel.formula.adapter import is_formula
from pygeesel.formula.arguments import column_arguments, lists_columns, role_name
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.parser import parse
from pygeesel.formula.rows import describe_rows, require_finite
from pygeesel.formula.table import Table, as_table
from pygeesel.formula.update import write_out
from pygeesel.formula.vector import Vector, drop_unused

ResponseKind = Literal["numeric", "logical", "factor", "text", "matrix"]


@dataclass(frozen=True, slots=True, eq=False)
class Response:
    """The left-hand side. For a factor or text, ``values`` are 0-based codes into ``levels``."""

    name: str
    kind: ResponseKind
    values: Floats
    levels: tuple[str, ...] | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Column:
    """A column outside the formula, such as the cluster id, in the rows kept.

    ``values`` are int64 or uint64 (exact), float64, datetime64, or int64 codes into ``levels``.
    Every level occurs. A factor's levels are in its own order, those of text in none.
    If a factor has lost levels, ``places`` gives those that are left their declared positions.
    """

    name: str
    values: NDArray[Any]
    levels: tuple[str, ...] | None = None
    is_text: bool = False
    places: Indices | None = None


def make_column(name: str, vector: Vector, rows: Indices | None) -> Column:
    """Copy ``vector`` at ``rows``, where none of it is missing."""
    kept, places = vector.take(rows), None
    if kept.is_coded:
        declared, kept = kept, drop_unused(kept)
        if kept is not declared and kept.kind == "factor":
            places = np.flatnonzero(np.bincount(declared.data))
    stored = kept.data.dtype
    wanted = (
        stored
        if stored.kind == "M" or stored == np.uint64
        else np.float64
        if stored.kind == "f"
        else np.int64
    )
    values = kept.data.astype(wanted, copy=kept is vector)
    levels = kept.levels if kept.is_coded else None
    return Column(name, values, levels, kept.kind == "text", places)


@dataclass(frozen=True, slots=True, eq=False)
class NewDesign:
    """The design of new data. ``index`` labels all its rows; ``x`` has the complete ``rows``."""

    x: Floats
    offset: Floats | None
    rows: Indices
    index: pd.Index[Any]


@dataclass(frozen=True, slots=True, eq=False)
class FittedOffset:
    """The ``offset`` argument of a fit: its text, or None if it was an array."""

    text: str | None


class Recipe(Protocol):
    """How the columns of a fit are made again."""

    @property
    def env(self) -> Mapping[str, Any]:
        """The entries of the caller's ``env`` that were used."""

    @property
    def offset(self) -> FittedOffset | None:
        """The fit's ``offset`` argument, if it had one."""

    def apply(self, table: Table, offset: Any) -> NewDesign:
        """Build the design of new data."""

    def indicator_terms(self) -> dict[int, tuple[str, tuple[str, ...], int | None]]:
        """By first column, the name, levels and base of each factor that is coded by indicators."""

    def updated(self, change: str) -> str:
        """Return the formula after ``change``."""


@dataclass(frozen=True, slots=True, eq=False)
class DesignSpec:
    """The terms of a model, with the levels, knots and centres learned from its data."""

    formula: str
    term_labels: tuple[str, ...]
    term_variables: tuple[frozenset[str], ...]
    has_intercept: bool
    recipe: Recipe = field(repr=False)
    dot_columns: tuple[str, ...] = field(default=(), repr=False)

    @property
    def written_out(self) -> str:
        """The formula as the headers of R's tables show it, with the columns in place of a dot."""
        return write_out(self.formula, self.dot_columns) if self.dot_columns else self.formula

    def apply(self, newdata: Any, offset: Any = None) -> NewDesign:
        """Build the design of ``newdata``.

        The result's offset sums the ``offset()`` terms and the fit's ``offset`` argument, which is
        evaluated again if it was a name or expression. ``offset`` here replaces that argument.
        """
        return self.recipe.apply(as_table(newdata), offset)

    def label_of(self, text: Any) -> Any:
        """Return the label of the term that ``text`` spells, such as ``b:a``; else ``text``."""
        if not isinstance(text, str) or text in self.term_labels:
            return text
        try:
            node = parse(text)
        except FormulaError:
            return text
        # Only ":" joins a term's variables: "a - b" and "2 * a" are hypotheses.
        parts = node.children if node.form == "chain" and set(node.labels) == {":"} else (node,)
        labels = dict(zip(self.term_variables, self.term_labels, strict=True))
        return labels.get(frozenset(part.text for part in parts), text)

    def updated(self, change: Any) -> Any:
        """Return the formula after ``change``, such as ``". ~ . + z"`` (R's update.formula).

        A ``formulaic.Formula`` replaces the formula whole.
        """
        if is_formula(change):
            return change
        if not isinstance(change, str):
            raise FormulaError(f"The new formula must be a string, not {type(change).__name__}.")
        return self.recipe.updated(change)


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Design:
    """A model's arrays, in the user's row order, without the rows that were left out.

    ``x`` is column-major, or ``Compressed`` if it has large factors. ``assign`` numbers the term
    of each column, 0 for the intercept. ``index`` has the labels of the rows kept. ``n_missing``
    counts the rows dropped for missing values. ``data`` is a snapshot of the whole input.
    """

    x: Floats
    names: tuple[str, ...]
    assign: Indices
    response: Response
    weights: Floats | None
    offset: Floats | None
    extras: Mapping[str, tuple[Column, ...]]
    index: pd.Index[Any]
    n_missing: int
    data: Table
    spec: DesignSpec
    _rows: Indices | None = None

    @property
    def rows(self) -> Indices:
        """The positions in the data of the rows kept."""
        return np.arange(len(self.x)) if self._rows is None else self._rows

    @property
    def outline(self) -> Table:
        """The data, for a caller that reads only the names of its columns."""
        return self.data

    def __repr__(self) -> str:
        return f"<Design {self.spec.formula}: {self.x.shape[0]:,} x {self.x.shape[1]:,}>"

    def expanded(self) -> Design:
        """Return it with a dense matrix, for a method that has no use for a compressed one."""
        return self if isinstance(self.x, np.ndarray) else replace(self, x=np.asarray(self.x))

    def columns(self, spec: Any, role: str) -> tuple[Column, ...]:
        """Evaluate more names, expressions or arrays in the rows kept.

        An array has a value for each row of the data, or for each row kept.
        """
        n_kept = len(self.x)
        evaluator = Evaluator(self.data, self.spec.recipe.env)
        rows = self._rows
        sized = hasattr(spec, "__len__") and not isinstance(spec, str)
        if sized and len(spec) == n_kept != len(self.data) and not lists_columns(spec, self.data):
            evaluator, rows = Evaluator(Table(pd.DataFrame(index=self.index))), None
        columns = []
        for name, vector in column_arguments(evaluator, spec, role):
            what = role_name(role, name)
            if len(missing := np.flatnonzero(vector.take(rows).missing())):
                raise DataError(
                    f"{what} is missing in {describe_rows(self.index, missing)}, which the fit "
                    "used. Fill in the values, or fit again without those rows."
                )
            require_finite(what, vector, evaluator.table.index, rows)
            columns.append(make_column(name, vector, rows))
        for caution in dict.fromkeys(evaluator.cautions):
            warn(caution)
        return tuple(columns)

    def column(self, spec: Any, role: str) -> Column:
        """Evaluate one more name, expression or array in the rows kept."""
        first, *others = self.columns(spec, role)
        if others:
            raise DataError(f"{role} must be one column. Join several with 'interaction(a, b)'.")
        return first
