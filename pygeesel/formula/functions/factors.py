"""Making factors. Levels that come from the data are kept from the fit for prediction."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FormulaError, unknown
from pygeesel.formula.functions.operators import positions_in
from pygeesel.formula.functions.registry import Call, common_shape, r_function
from pygeesel.formula.spelling import spell_list
from pygeesel.formula.vector import (
    Vector,
    as_factor,
    as_text,
    conform,
    drop_unused,
    match_levels,
    relabel,
)

MAKES_FACTOR = frozenset({"factor", "as.factor", "ordered", "as.ordered", "relevel", "C"})
_DEFAULT = Vector("logical", np.array([np.nan]))


def _with_fitted_levels(call: Call, x: Vector, ordered: bool) -> Vector:
    levels = call.remember(lambda: x.levels)
    codes = conform(x, levels, call.text) if call.predicting else x.data
    return Vector("factor", codes, levels, ordered)


def _with_missing_level(x: Vector) -> Vector:
    if not (x.data < 0).any():
        return x
    if "NA" in x.levels:
        raise DataError("The factor has both missing values and a level 'NA'. Recode one of them.")
    codes = np.where(x.data < 0, len(x.levels), x.data.astype(np.intp))
    return replace(x, data=codes, levels=(*x.levels, "NA"))


@r_function("factor")
def factor(
    call: Call,
    x: Vector,
    levels: Vector | None = None,
    labels: Vector | None = None,
    exclude: Vector = _DEFAULT,
    ordered: bool | None = None,
) -> Vector:
    ordered = x.ordered if ordered is None else ordered
    excluded = set(exclude.strings())
    if levels is not None:
        result = _with_given_levels(call, x, levels, excluded, ordered)
    elif call.predicting and exclude is _DEFAULT:
        result = _with_fitted_levels(call, x, ordered)
    else:
        found = drop_unused(as_factor(x))
        if None not in excluded:
            found = _with_missing_level(found)
        if excluded - {None}:
            found = relabel(found, [None if name in excluded else name for name in found.levels])
        result = _with_fitted_levels(call, found, ordered)
    if labels is None:
        return result
    names, count = labels.strings(), len(result.levels)
    if len(names) == 1 and count != 1:
        names = [f"{names[0]}{i + 1}" for i in range(count)]
    if len(names) != count:
        raise DataError(
            f"There are {len(names)} labels for {count} levels: {spell_list(result.levels)}."
        )
    return relabel(result, names)


def _with_given_levels(
    call: Call, x: Vector, levels: Vector, excluded: set[str | None], ordered: bool
) -> Vector:
    spelled = levels.strings()
    if repeated := [str(name) for name, count in Counter(spelled).items() if count > 1]:
        raise FormulaError(f"The level {spell_list(repeated)} is given twice.")
    codes = match_levels(as_text(x), spelled)
    if not (x.is_coded or levels.is_coded):
        codes = np.where(codes < 0, positions_in(call, x, levels), codes)
    outside = x.flat().take(np.flatnonzero((codes < 0) & ~x.flat().missing()))
    lost = [name for name in drop_unused(as_text(outside)).levels if name not in excluded]
    lost_in_fit = call.remember(lambda: frozenset(lost))
    if new := [name for name in lost if name not in lost_in_fit]:
        raise DataError(
            f"The new level {spell_list(new)} is not listed. Recode or remove its rows."
        )
    if lost:
        call.cautions.append(
            f"{call.text} does not list {spell_list(lost)} among its levels. "
            "As in R, those rows count as missing."
        )
    names = [None if name in excluded else "NA" if name is None else name for name in spelled]
    return relabel(Vector("factor", codes, ("",) * len(names), ordered), names)


@r_function("ordered")
def ordered_(
    call: Call, x: Vector, levels: Vector | None = None, labels: Vector | None = None
) -> Vector:
    return factor(call, x, levels, labels, ordered=True)


@r_function("as.factor")
def as_factor_(call: Call, x: Vector) -> Vector:
    return x if x.kind == "factor" else factor(call, x)


@r_function("as.ordered")
def as_ordered(call: Call, x: Vector) -> Vector:
    return x if x.ordered else factor(call, x, ordered=True)


@r_function("droplevels")
def droplevels(call: Call, x: Vector) -> Vector:
    return factor(call, x)


@r_function("addNA")
def add_missing(call: Call, x: Vector) -> Vector:
    return _with_fitted_levels(call, _with_missing_level(as_factor(x)), x.ordered)


def _in_order(x: Vector, levels: Sequence[str], ordered: bool = False) -> Vector:
    return Vector("factor", match_levels(x, levels), tuple(levels), ordered)


@r_function("relevel")
def relevel(call: Call, x: Vector, ref: Vector) -> Vector:
    if x.ordered or not x.is_coded:
        raise DataError("relevel needs an unordered factor. Use factor(x, ordered = FALSE).")
    x = as_factor_(call, x)
    if ref.data.size != 1 or ref.missing().any():
        raise FormulaError("'ref' must be one level, or its position.")
    if ref.is_coded:
        first = str(ref.strings()[0])
        if first not in x.levels:
            raise DataError(unknown("level", first, x.levels))
    elif 1 <= (position := ref.numbers().item()) <= len(x.levels):
        first = x.levels[int(position) - 1]
    else:
        raise DataError(
            f"As a number, 'ref' is a position from 1 to {len(x.levels)}. "
            f"Put a level in quotes: {spell_list(x.levels)}."
        )
    return _in_order(x, [first, *(level for level in x.levels if level != first)])


@r_function("interaction")
def interaction(
    call: Call, *factors: Vector, drop: bool = False, sep: str = ".", lex_order: bool = False
) -> Vector:
    if not factors:
        raise FormulaError("interaction needs at least one factor.")
    (length,) = common_shape(*(part.flat() for part in factors))
    if call.predicting:
        fitted = call.learned[call.text][0]
        codes = [conform(part, fitted[i], call.text) for i, part in enumerate(factors)]
    else:
        parts = [as_factor(part) for part in factors]
        fitted, codes = [part.levels for part in parts], [part.data for part in parts]
    sizes = [len(levels) for levels in fitted]
    if math.prod(sizes) >= 2**62:
        raise DataError("These factors have too many combinations of levels. Use paste().")
    known = np.logical_and.reduce([np.broadcast_to(part >= 0, length) for part in codes])
    order = "C" if lex_order else "F"
    cells = np.zeros(length, np.intp)
    for i in range(len(sizes)) if lex_order else reversed(range(len(sizes))):
        cells = cells * sizes[i] + codes[i]
    # Ids within centres have far more combinations than rows: name only those that occur.
    sparse = drop or math.prod(sizes) > max(length, 10_000)
    listed = np.unique(cells[known]) if sparse else np.arange(math.prod(sizes))
    names = _cell_names(listed, fitted, sep, order)
    positions = np.where(known, np.searchsorted(listed, cells), -1)
    if len(set(names)) < len(names):
        raise DataError(
            f"Two combinations of levels get the same name. Use another sep than {sep!r}."
        )
    crossed = Vector("factor", positions, tuple(names))
    levels = call.remember(lambda: (fitted, crossed.levels))[1]
    return (
        Vector("factor", conform(crossed, levels, call.text), levels)
        if call.predicting
        else crossed
    )


def _cell_names(
    cells: np.ndarray, levels: list[tuple[str, ...]], sep: str, order: str
) -> list[str]:
    columns = []
    for names in levels if order == "F" else reversed(levels):
        cells, position = np.divmod(cells, max(len(names), 1))
        columns.append([names[i] for i in position.tolist()])
    return [
        sep.join(row) for row in zip(*(columns if order == "F" else columns[::-1]), strict=True)
    ]


@r_function("cut")
def cut(
    call: Call,
    x: Vector,
    breaks: Vector,
    labels: Vector | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Vector:
    if x.kind == "date":
        raise DataError("cut needs numbers. Use as.numeric() for the days since 1970.")
    values = x.flat().numbers()
    edges = call.remember(lambda: _edges(call, values, breaks.flat().numbers()))
    count = len(edges) - 1
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else count - 1
    codes[codes >= count] = -1
    if outside := int(((codes < 0) & ~np.isnan(values)).sum()):
        call.cautions.append(
            f"{call.text} leaves {outside:,} of the values outside its breaks. As in R, they count "
            "as missing. Widen the breaks, or add include.lowest = TRUE."
        )
    if labels is None:
        names: Sequence[str | None] = _interval_names(edges, right, include_lowest, dig_lab)
    elif labels.kind == "logical" and labels.strings() == ["FALSE"]:
        return Vector("integer", np.where(codes < 0, np.nan, codes + 1))
    elif len(names := labels.strings()) != count:
        raise FormulaError(f"There are {len(names)} labels for {count} intervals.")
    return relabel(Vector("factor", codes, ("",) * count, ordered_result), names)


def _edges(call: Call, values: Floats, breaks: Floats) -> Floats:
    if len(breaks) != 1:
        edges = np.sort(breaks[~np.isnan(breaks)])
        if len(edges) < 2 or (edges[1:] == edges[:-1]).any():
            raise DataError("The breaks must be two or more distinct numbers. Try unique(breaks).")
        return edges
    known = values[~np.isnan(values)]
    if not breaks[0] >= 2 or not len(known) or np.isinf(known).any():
        raise DataError("A number of intervals must be 2 or more, and x must be finite.")
    count = call.require_length(breaks[0]) + 1
    low, high = known.min(), known.max()
    if low == high:
        margin = (abs(low) or 1) / 1000
        return np.linspace(low - margin, high + margin, count)
    edges = np.linspace(low, high, count)
    edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    return edges


def _interval_names(edges: Floats, right: bool, closed: bool, digits: int) -> list[str]:
    first = min(max(digits, 1), 50)
    for shown in range(first, max(12, first) + 1):
        ends = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges.tolist()]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{i}" for i in range(1, len(edges))]
    if ends[0] == "-Inf" and ends[-1] == "Inf":
        ends[-1] = " Inf"  # R pads the two to one width.
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


@r_function("findInterval")
def find_interval(call: Call, x: Vector, vec: Vector) -> Vector:
    edges = vec.flat().numbers()
    if not (edges[1:] >= edges[:-1]).all() or np.isnan(edges).any():
        raise DataError("'vec' must be sorted and have no missing values.")
    values = x.flat().numbers()
    return Vector(
        "integer", np.where(np.isnan(values), np.nan, np.searchsorted(edges, values, "right"))
    )
