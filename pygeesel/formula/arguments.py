"""Evaluate ``weights``, ``subset``, ``id`` and the like: each a name, expression or array."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices
from pygeesel.errors import DataError, FormulaError, unknown
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.evaluate import Evaluator
from pygeesel.formula.functions.sequences import positions_of
from pygeesel.formula.notes import as_codes
from pygeesel.formula.parser import parse_argument
from pygeesel.formula.table import Table
from pygeesel.formula.terms import expand
from pygeesel.formula.vector import Vector, double

Named = tuple[str, Vector]
_MOST_LISTED = 8
_GROUPINGS = ("id", "cluster", "blocks")


def evaluate_argument(evaluator: Evaluator, spec: Any, role: str) -> Named:
    """Return a name for ``spec`` and its value, whatever its length."""
    table = evaluator.table
    if not isinstance(spec, str):
        if isinstance(spec, pd.Series | pd.DataFrame):
            _require_same_order(spec.index, table.index, role)
        name = getattr(spec, "name", None)
        return name if isinstance(name, str) and name else role, to_vector(spec, role)
    if spec in table:
        return spec, evaluator.column(spec)
    if spec in table.index.names:
        raise DataError(f"In {role}: {spec!r} is in the index. Use data.reset_index().")
    try:
        node = parse_argument(spec, table)
    except FormulaError as error:
        if not spec.strip() or set(spec) & set("()<>=!&|+*/~$"):
            raise FormulaError(f"In {role}: {error}") from None
        raise DataError(f"In {role}: {unknown('column', spec, table.names)}") from None
    try:
        return node.text, evaluator.evaluate(node)
    except FormulaError as error:
        if node.form == "name":
            raise DataError(f"In {role}: {unknown('column', node.value, table.names)}") from None
        raise FormulaError(f"In {role}: {error}") from error.__cause__


def role_name(role: str, name: str) -> str:
    """Word an argument for a message, as in ``weights (n)``."""
    return role if name == role else f"{role} ({name})"


def _require_same_order(index: pd.Index[Any], rows: pd.Index[Any], role: str) -> None:
    """Refuse a Series for which pairing by label and by position would disagree."""
    if len(index) == len(rows) and not index.equals(rows) and index.isin(rows).all():
        raise DataError(
            f"{role} has the row labels of the data in another order. Pair them by label with "
            ".reindex(data.index), or by position with .to_numpy()."
        )


def require_rows(vector: Vector, what: str, n_rows: int) -> Vector:
    """Return ``vector`` if it has a value per row."""
    if len(vector) != n_rows:
        raise DataError(
            f"{what} has {len(vector):,} value{'s' * (len(vector) != 1)}, "
            f"but the data have {n_rows:,} row{'s' * (n_rows != 1)}."
        )
    return vector


def numeric_column(vector: Vector, what: str, n_rows: int) -> Vector:
    """Return ``vector`` as one column of numbers; a single number stands for every row."""
    if vector.kind == "date" or (vector.data.ndim == 2 and vector.data.shape[1] != 1):
        raise DataError(f"{what} must be one column of numbers, but is {vector.noun}.")
    try:
        values = as_codes(vector).flat().numbers()
    except DataError as error:
        raise DataError(f"{what}: {error}") from None
    return require_rows(
        double(np.full(n_rows, values[0]) if len(values) == 1 else values), what, n_rows
    )


def numeric_argument(evaluator: Evaluator, spec: Any, role: str) -> Named:
    """Evaluate ``weights`` or ``offset``."""
    name, vector = evaluate_argument(evaluator, spec, role)
    what = role_name(role, name)
    return what, numeric_column(vector, what, len(evaluator.table))


def column_arguments(evaluator: Evaluator, spec: Any, role: str) -> list[Named]:
    """Evaluate a role such as ``id`` or ``coords``, which may have several columns."""
    table = evaluator.table
    if isinstance(spec, pd.DataFrame):
        specs = [column for _, column in spec.items()]
    elif lists_columns(spec, table):
        specs = list(spec)
    else:
        specs = [spec]
    columns = []
    for each in specs:
        doubt = _formula_like(evaluator, each, role)
        try:
            name, vector = evaluate_argument(evaluator, each, role)
        except DataError:
            if doubt is None:
                raise
            raise DataError(doubt) from None
        if doubt is not None:
            evaluator.cautions.append(doubt)
        require_rows(vector, role_name(role, name), len(table))
        if vector.data.ndim == 1:
            columns.append((name, vector))
        else:
            for j, values in enumerate(vector.data.T):
                label = vector.names[j] if vector.names and vector.names[j] else f"{name}{j + 1}"
                columns.append((label, Vector(vector.kind, values)))
    if not columns:
        raise DataError(f"{role} names no column.")
    return columns


def _formula_like(evaluator: Evaluator, spec: Any, role: str) -> str | None:
    """Return a message if groups are written as ``firm + year``, which would merge by the sum.

    A number such as the 1000 of ``centre*1000 + id`` cannot be a term, so it shows arithmetic.
    """
    if role not in _GROUPINGS or not isinstance(spec, str) or spec in evaluator.table:
        return None
    try:
        text = spec.strip().removeprefix("~").strip()
        variables = expand(f"~ {text}").variables
        if len(variables) < 2:
            return None
        names = [v.text for v in variables if len(evaluator.evaluate(v)) == len(evaluator.table)]
    except (FormulaError, DataError):
        return None
    if len(names) < len(variables):
        return None
    multiway = f"'~ {' + '.join(names)}' to cluster in several ways, " * (role == "cluster")
    combined = f"interaction({', '.join(names)})" if role == "blocks" else names
    return (
        f"{role}={spec!r} is read as arithmetic, not as a formula, so rows with the same result "
        f"would form one group. Write {multiway}{combined!r} for a group per combination, or "
        f"'I({text})' if the arithmetic is meant."
    )


def lists_columns(spec: Any, table: Table) -> bool:
    """Tell a list of names, expressions or arrays from a list with a value for each row."""
    if not isinstance(spec, list | tuple) or len(spec) > _MOST_LISTED:
        return False
    if all(isinstance(item, str) for item in spec):
        return len(spec) != len(table) or all(item in table for item in spec)
    return all(hasattr(item, "__len__") for item in spec) and len(spec) != len(table)


def subset_rows(evaluator: Evaluator, spec: Any) -> tuple[Indices, int]:
    """Return the positions that ``subset`` selects, and for how many rows it is missing.

    Row numbers count from 1 in an R expression, and from 0 in a Python array.
    """
    n_rows = len(evaluator.table)
    labelled = not evaluator.table.index.equals(pd.RangeIndex(n_rows))
    if isinstance(spec, pd.Index) and spec.dtype != bool and labelled:
        raise DataError("subset takes positions, not labels. Use data.index.isin(labels).")
    _, vector = evaluate_argument(evaluator, spec, "subset")
    if vector.kind == "logical":
        values = require_rows(vector.flat(), "subset", n_rows).numbers()
        return np.flatnonzero(values == 1), int(np.isnan(values).sum())
    if vector.is_coded or vector.kind == "date":
        raise DataError(f"subset must be logical or row numbers, but is {vector.noun}.")
    values = vector.flat().numbers()
    if len(values) == n_rows > 2 and np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise DataError(
            "subset holds only 0 and 1, which would be read as row numbers. "
            "Make it logical, as in subset='keep == 1'."
        )
    if (values != np.floor(values)).any():
        raise DataError("subset must be logical, or whole row numbers with none missing.")
    if isinstance(spec, str):
        try:
            return positions_of(vector, n_rows), 0
        except DataError as error:
            raise DataError(f"In subset: {error}") from None
    if ((values < 0) | (values >= n_rows)).any():
        raise DataError(f"As an array, subset holds row positions from 0 to {n_rows - 1:,}.")
    return values.astype(np.intp), 0
