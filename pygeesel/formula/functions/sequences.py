"""Making, joining, choosing from and indexing vectors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pygeesel.algebra.sums import running_sums
from pygeesel.arrays import Indices
from pygeesel.errors import DataError, FormulaError, unknown
from pygeesel.formula.functions.maths import as_logical, as_numeric
from pygeesel.formula.functions.operators import aligned
from pygeesel.formula.functions.registry import Call, common_shape, r_function
from pygeesel.formula.limits import require_matrix
from pygeesel.formula.vector import (
    NULL,
    Kind,
    Vector,
    as_text,
    dates,
    double,
    match_levels,
    relabel,
)


def join(values: Sequence[Vector]) -> Vector:
    """Concatenate in the most general of the types. A factor gives its codes, as in R."""
    parts = [_codes_of_factor(value).flat() for value in values if value.kind != "null"]
    kinds = {part.kind for part in parts}
    if "text" in kinds:
        coded = [as_text(part) for part in parts]
        levels = tuple(dict.fromkeys(level for part in coded for level in part.levels))
        position = {level: i for i, level in enumerate(levels)}
        codes = [part.through([position[level] for level in part.levels], -1) for part in coded]
        return Vector("text", np.concatenate(codes), levels)
    if not parts:
        return NULL
    if all(part.data.dtype == np.int64 and part.absent is None for part in parts):
        return Vector("integer", np.concatenate([part.data for part in parts]))
    numbers = np.concatenate([part.numbers() for part in parts])
    if "date" in kinds:
        return dates(numbers)
    order: tuple[Kind, ...] = ("double", "integer", "logical")
    return Vector(next(kind for kind in order if kind in kinds), numbers)


def _codes_of_factor(value: Vector) -> Vector:
    if value.kind != "factor":
        return value
    return Vector("integer", np.where(value.data < 0, np.nan, value.data + 1.0))


def pick(x: Vector, positions: Indices) -> Vector:
    """Take elements by 0-based position, where -1 gives NA."""
    absent = positions < 0
    if not absent.any():
        return x.take(positions)
    if x.is_coded:
        return Vector(x.kind, np.append(x.data, -1)[positions], x.levels, x.ordered)
    values = np.append(x.numbers(), np.nan)[positions]
    return dates(values) if x.kind == "date" else Vector(x.kind, values)


@r_function("c")
def combine(call: Call, *values: Vector) -> Vector:
    call.require_length(sum(value.data.size for value in values))
    if any(value.kind == "factor" for value in values):
        raise FormulaError("c() of a factor is ambiguous. Use as.character() or as.integer().")
    return join(values)


@r_function("as.vector", "drop", "unname")
def as_vector(call: Call, x: Vector) -> Vector:
    if x.data.ndim == 2 and x.data.shape[1] > 1:
        raise FormulaError("A matrix of several columns cannot become one variable.")
    return as_text(x) if x.kind == "factor" and call.text.startswith("as.") else x.flat()


@r_function(":")
def colon(call: Call, from_: Vector, to: Vector) -> Vector:
    if from_.kind == to.kind == "factor":
        common_shape(from_, to)
        call.require_length(len(from_.levels) * len(to.levels))
        cells = from_.data.astype(np.intp) * len(to.levels) + to.data
        names = [f"{a}:{b}" for a in from_.levels for b in to.levels]
        cells[from_.missing() | to.missing()] = -1
        return relabel(Vector("factor", cells, tuple(names)), names)
    if from_.data.size != 1 or to.data.size != 1:
        raise DataError(
            "Inside a function, a:b is the sequence between two single numbers. "
            "For a product write a * b; to cross factors, interaction(a, b)."
        )
    return seq(call, from_.numbers().item(), to.numbers().item())


@r_function("seq", "seq.int")
def seq(
    call: Call,
    from_: float | None = None,
    to: float | None = None,
    by: float | None = None,
    length_out: int | None = None,
) -> Vector:
    if not all(math.isfinite(number) for number in (from_, to, by) if number is not None):
        raise FormulaError("A sequence needs finite ends and a finite step.")
    if length_out is not None:
        if length_out < 0 or None not in (from_, to, by):
            raise FormulaError("Give length.out (not negative) with at most two of from, to, by.")
        steps = np.arange(call.require_length(length_out))
        if from_ is not None and to is not None:
            return double(np.linspace(from_, to, length_out))
        step = 1.0 if by is None else by
        if to is not None:
            return double(to - steps[::-1] * step)
        return double((1.0 if from_ is None else from_) + steps * step)
    if to is None and by is None:
        from_, to = 1.0, from_
    start, end = (1.0 if number is None else number for number in (from_, to))
    step = math.copysign(1, end - start) if by is None else by
    if start != end and (step == 0 or (end - start) / step < 0):
        raise FormulaError("The step 'by' never reaches 'to'.")
    count = call.require_length((end - start) / step + 1e-10 + 1) if start != end else 1
    values = start + np.arange(count) * step
    if by is None:
        return Vector("integer" if start.is_integer() and abs(start) < 2**31 else "double", values)
    return double(np.minimum(values, end) if step > 0 else np.maximum(values, end))


@r_function("seq_len")
def seq_len(call: Call, length_out: int) -> Vector:
    return Vector("integer", np.arange(1, call.require_length(max(length_out, 0)) + 1))


@r_function("seq_along")
def seq_along(call: Call, along_with: Vector) -> Vector:
    return seq_len(call, along_with.data.size)


@r_function("rep")
def rep(
    call: Call,
    x: Vector,
    times: Vector | None = None,
    length_out: int | None = None,
    each: int = 1,
) -> Vector:
    x = x.flat()
    counts = np.ones(1) if times is None else np.trunc(times.flat().numbers())
    if not len(x) or each < 1 or (length_out or 0) < 0 or not (counts >= 0).all():
        raise FormulaError("rep needs something to repeat, and counts that are not negative.")
    positions = np.arange(call.require_length(len(x) * float(each))) // each
    if length_out is not None:
        return x.take(np.resize(positions, call.require_length(length_out)))
    if len(counts) == 1:
        return x.take(np.resize(positions, call.require_length(len(positions) * counts[0])))
    if len(counts) != len(positions):
        raise FormulaError("'times' must be one number, or one for each element.")
    call.require_length(counts.sum())
    return x.take(np.repeat(positions, counts.astype(np.intp)))


@r_function("rev")
def rev(call: Call, x: Vector) -> Vector:
    return x.flat().take(np.arange(x.data.size)[::-1])


@r_function("cumsum")
def cumsum(call: Call, x: Vector) -> Vector:
    return double(running_sums(x.flat().numbers()))


@r_function("ifelse")
def ifelse(call: Call, test: Vector, yes: Vector, no: Vector) -> Vector:
    truth = as_logical(call, test).numbers()
    yes, no = (as_numeric(call, s) if s.kind == "date" else s.flat() for s in (yes, no))
    if common_shape(test.flat(), yes, no) != truth.shape:
        raise DataError("The test of ifelse has one value, but its results have several.")
    if "factor" in (yes.kind, no.kind):
        call.cautions.append(
            f"As in R, {call.text} takes the level numbers of a factor, not its labels. "
            "Use as.character() for the labels."
        )
    rows = np.arange(len(truth))
    chosen = np.where(truth != 0, rows % max(len(yes), 1), len(yes) + rows % max(len(no), 1))
    chosen[np.isnan(truth)] = -1
    # In R the type comes from the branches that are taken; here it stays that of the fit.
    taken = call.remember(lambda: ((truth == 1).any(), (truth == 0).any()))
    if not taken[0] and not (truth == 1).any():
        yes = Vector("logical", np.zeros(len(yes), bool))
    if not taken[1] and not (truth == 0).any():
        no = Vector("logical", np.zeros(len(no), bool))
    return pick(join([yes, no]), chosen)


@r_function("cbind")
def cbind(call: Call, *columns: Vector) -> Vector:
    given = [(c, *dot) for c, dot in zip(columns, call.dots, strict=True) if c.kind != "null"]
    if not given:
        raise FormulaError("cbind needs at least one column.")
    lengths = [Vector("logical", np.empty(len(column), bool)) for column, _, _ in given]
    (length,) = common_shape(*lengths)
    blocks, names = [], list[str]()
    for column, label, node in given:
        blocks.append(aligned((0, 0), _codes_of_factor(column).numbers()))
        if column.data.ndim == 2:
            names += column.names or [""] * column.data.shape[1]
        else:
            names.append(label or (str(node.value) if node.form == "name" else ""))
    require_matrix(length, len(names), "The matrix", "Bind fewer columns.")
    matrix = np.hstack([np.broadcast_to(block, (length, block.shape[1])) for block in blocks])
    return Vector("double", matrix, names=tuple(names) if any(names) else None)


@r_function("matrix")
def matrix(
    call: Call, data: Vector, nrow: int | None = None, ncol: int | None = None, byrow: bool = False
) -> Vector:
    values = data.flat().numbers()
    shape = (nrow or -1, ncol or (-1 if nrow else 1))
    try:
        return Vector("double", values.reshape(shape, order="C" if byrow else "F"))
    except (ValueError, OverflowError):
        raise FormulaError(f"{len(values):,} values do not fill that matrix exactly.") from None


@r_function("rowSums")
def row_sums(call: Call, x: Vector, na_rm: bool = False) -> Vector:
    values = aligned((0, 0), x.numbers())
    return double(running_sums(np.where(na_rm & np.isnan(values), 0.0, values))[:, -1])


@r_function("rowMeans")
def row_means(call: Call, x: Vector, na_rm: bool = False) -> Vector:
    known = ~aligned((0, 0), x.missing())
    return double(row_sums(call, x, na_rm).data / known.sum(axis=1))


def positions_of(index: Vector, length: int) -> Indices:
    """Turn an R index into 0-based positions, with -1 for NA."""
    values = np.trunc(_codes_of_factor(index).flat().numbers())
    if index.kind == "logical":
        if len(values) not in (1, length):
            raise DataError(f"A logical index has {len(values):,} values for {length:,} elements.")
        values = np.broadcast_to(values, length)
        return np.where(np.isnan(values), -1, np.arange(length))[values != 0]
    if (values < 0).any():
        if not (values <= 0).all():
            raise DataError("An index cannot mix negative numbers with positive or missing ones.")
        return np.flatnonzero(~np.isin(np.arange(1, length + 1), -values))
    if (values > length).any():
        raise DataError(f"The index {np.nanmax(values):g} is past the end, which is {length:,}.")
    return np.nan_to_num(values[values != 0]).astype(np.intp) - 1


@r_function("[")
def subscript(call: Call, x: Vector, i: Vector | None = None, j: Vector | None = None) -> Vector:
    if x.data.ndim == 1 or (j is None and i is not None and not call.text.endswith(", ]")):
        if j is not None:
            raise FormulaError("Only a matrix takes two indices.")
        return x if i is None else pick(x.flat(), positions_of(i, x.data.size))
    rows = np.arange(len(x)) if i is None else positions_of(i, len(x))
    if j is not None and j.kind == "text":
        columns = match_levels(j, x.names or ())
        if (columns < 0).any():
            raise FormulaError(unknown("column", j.strings()[columns.argmin()], x.names or ()))
    else:
        columns = np.arange(x.data.shape[1]) if j is None else positions_of(j, x.data.shape[1])
    if (rows < 0).any() or (columns < 0).any():
        raise DataError("An index of a matrix cannot be missing.")
    require_matrix(len(rows), len(columns), "The matrix", "Take fewer columns.")
    names = None if x.names is None else tuple(x.names[k] for k in columns)
    part = Vector(x.kind, x.data[np.ix_(rows, columns)], names=names)
    return part.flat() if len(columns) == 1 else part
