"""What a reference grid needs to know of the rows used, without collecting them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pygeesel.arrays import Indices
from pygeesel.errors import DataError
from pygeesel.formula.notes import as_codes
from pygeesel.formula.partitioned.building import Builder
from pygeesel.formula.partitioned.design import PartitionedDesign
from pygeesel.formula.partitioned.examples import MOST_VALUES, cells_of, plain_values
from pygeesel.formula.partitioned.pieces import Piece
from pygeesel.formula.partitioned.sketches import Totals
from pygeesel.formula.recipe import total
from pygeesel.formula.vector import Vector, as_factor, as_printed, double, is_short, text
from pygeesel.runtime.partitions import Several


@dataclass(frozen=True, eq=False)
class Observed:
    """One column in the rows used.

    ``values`` are its distinct values in order, with their ``counts``: for a factor or text (both
    as a factor), a logical, a column taken as a factor, or numbers with at most two values. Else
    they are its least and greatest, and ``counts`` is None. A date's ``mean`` is in days.
    """

    values: Vector
    counts: Indices | None
    mean: float | None


@dataclass(frozen=True, eq=False)
class Observations:
    """Some columns, with the mean offset (0 without one) and the range of the weights given."""

    columns: dict[str, Observed]
    offset: float
    weights: tuple[float, float] | None


@dataclass(frozen=True, slots=True, eq=False)
class _Tally:
    """Rows by their values. If not ``is_needed``, only the extremes stay once there are three."""

    counts: Counter[Any]
    is_needed: bool
    is_complete: bool = True

    def __add__(self, later: _Tally) -> _Tally:
        counts = self.counts + later.counts
        if not self.is_needed and not (self.is_complete and later.is_complete and len(counts) < 3):
            return _Tally(Counter([min(counts), max(counts)]), False, False)
        _require_few(len(counts))
        return _Tally(counts, self.is_needed)


def observe(
    design: PartitionedDesign, names: Sequence[str], factors: Collection[str] = ()
) -> Observations:
    """Describe these columns of the model in one pass. Those in ``factors`` count as such."""
    work = partial(_observe, design.build, list(names), set(factors))
    offsets, weights, tallies, totals = design.pieces.total(work, title="means")
    columns = {}
    for name, tally, sums in zip(names, tallies, totals, strict=True):
        values = _vector(design.build, name, [key for (key,) in tally.counts])
        order = np.argsort(values.data)
        counts = np.array(list(tally.counts.values()))[order] if tally.is_complete else None
        columns[name] = Observed(values.take(order), counts, None if sums is None else sums.mean)
    span = None if weights is None else (weights.low, weights.high)
    return Observations(columns, 0.0 if offsets is None else offsets.mean, span)


def joint_counts(
    design: PartitionedDesign, groups: Sequence[Sequence[str]]
) -> list[tuple[dict[str, Vector], Indices]]:
    """For each group of columns, the combinations that occur and the rows of each, in one pass."""
    found = []
    tallies = design.pieces.total(partial(_joint, design.build, groups), title="counts")
    for names, tally in zip(groups, tallies, strict=True):
        columns = zip(names, zip(*tally.counts, strict=True), strict=True)
        cells = {name: _vector(design.build, name, values) for name, values in columns}
        found.append((cells, np.array(list(tally.counts.values()))))
    return found


def _column(build: Builder, piece: Piece, name: str, rows: Indices | None) -> Vector:
    vector = piece.vector(name).take(rows)
    vector = as_codes(vector) if name in build.recipe.memory.as_numbers else vector
    if vector.missing().any():
        raise DataError(
            f"{name} has missing values in the rows of the fit, so it has no place in a grid. "
            "Make its terms columns of the data, and refit."
        )
    if vector.kind == "logical":
        return Vector("logical", vector.data.astype(bool))
    if vector.is_coded or vector.kind == "date":
        return vector
    return double(as_printed(vector.data) if is_short(vector.data) else vector.numbers())


def _vector(build: Builder, name: str, values: Sequence[Any]) -> Vector:
    like = _column(build, build.sample, name, None)
    if not like.is_coded:
        return replace(like, data=np.array(values, like.data.dtype))
    found = text(values)
    if like.kind == "text":
        return as_factor(found)
    seen = set(found.levels)
    places = {level: i for i, level in enumerate(filter(seen.__contains__, like.levels))}
    return replace(like, data=np.array([places[v] for v in values]), levels=tuple(places))


def _tally(vectors: Sequence[Vector], is_needed: bool = True) -> _Tally:
    cells, firsts = cells_of(vectors)
    _require_few(len(firsts))
    keys = zip(*(plain_values(vector.take(firsts)) for vector in vectors), strict=True)
    return _Tally(Counter(dict(zip(keys, np.bincount(cells).tolist(), strict=True))), is_needed)


def _require_few(count: int) -> None:
    if count > MOST_VALUES:
        raise DataError(
            f"The factors have more than {MOST_VALUES:,} combinations in the data, which is too "
            "many to count. Use weights='equal', or fewer factors."
        )


def _observe(build: Builder, names: list[str], factors: set[str], piece: Piece) -> Several | None:
    frame = build.select(piece)[0] if len(piece) else None
    if frame is None or (frame.rows is not None and not len(frame.rows)):
        return None
    tallies, totals = [], []
    for name in names:
        vector = _column(build, piece, name, frame.rows)
        totals.append(None if vector.is_coded else Totals.of(vector.numbers()))
        ends = vector.take(np.array([vector.data.argmin(), vector.data.argmax()]))
        is_needed = vector.is_coded or name in factors
        if is_needed or ((vector.data == ends.data[0]) | (vector.data == ends.data[1])).all():
            tallies.append(_tally([vector], is_needed))
        else:
            tallies.append(replace(_tally([ends], False), is_complete=False))
    given = (total(frame.offsets, frame.rows), frame.kept_weights())
    sums = (None if values is None else Totals.of(values) for values in given)
    return Several([*sums, Several(tallies), Several(totals)])


def _joint(build: Builder, groups: Sequence[Sequence[str]], piece: Piece) -> Several | None:
    rows = build.select(piece)[0].rows if len(piece) else np.empty(0, np.intp)
    if rows is not None and not len(rows):
        return None
    return Several(_tally([_column(build, piece, n, rows) for n in names]) for names in groups)
