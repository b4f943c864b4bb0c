"""Find the clusters that are split across partitions, and bring the rows of each together."""

from __future__ import annotations

import itertools
import operator
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pygeesel.arrays import Indices
from pygeesel.errors import DataError
from pygeesel.formula.conversion import to_vector
from pygeesel.formula.partitioned.building import Builder, Part
from pygeesel.formula.partitioned.design import PartitionedDesign
from pygeesel.formula.partitioned.examples import cells_of, plain_values
from pygeesel.formula.partitioned.pieces import NO_ROWS, Piece, Schema, stacked
from pygeesel.formula.vector import Vector
from pygeesel.runtime.dask_frames import shuffled
from pygeesel.runtime.graphs import current_client, task_memory
from pygeesel.runtime.partitions import Partitions

Key = tuple[Any, ...]
_WITNESSES = 16
_COPIES = 3  # Of a cluster's columns and design, while a task works on it.


@dataclass(frozen=True, eq=False)
class Together:
    """Each of the ``parts`` holds whole clusters, with its rows in the user's order.

    Their designs are indexed by place. There are ``count`` clusters in ``runs`` runs of rows.
    """

    parts: Partitions[Part]
    count: int
    runs: int
    largest: int
    moved: Literal["nothing", "edges", "shuffle"]


class _Stretch(NamedTuple):
    """The clusters of some rows: their range of ids, the largest, and the least of their hashes."""

    clusters: int
    low: Key
    high: Key
    largest: tuple[Key, int]
    last_size: int
    least: list[int]


class _Edges(NamedTuple):
    """A partition's rows used. The ``rest`` follows its first run, from the position ``cut``."""

    rows: int
    runs: int
    first: Key
    last: Key
    head: int
    cut: int
    whole: _Stretch
    rest: _Stretch | None


def bring_together(design: PartitionedDesign, id_runs: bool = False) -> Together:
    """Group by the extra "id"; with ``id_runs``, each run of rows is a cluster, as in R."""
    ends = design.pieces.map(partial(_ends, design.build, id_runs)).kept("clusters")
    found = ends.gather(operator.itemgetter(0), counted=False)
    edges = {i: each for i, each in enumerate(found) if each is not None}
    owners: dict[int, int] = {}
    for before, i in itertools.pairwise(edges):
        if edges[before].last == edges[i].first:
            owners[i] = owners.get(before, before) if edges[before].runs == 1 else before
    runs = sum(each.runs for each in edges.values()) - len(owners)
    left = {i: s for i, e in edges.items() if (s := e.rest if i in owners else e.whole) is not None}
    if not id_runs and _is_split(design, left, frozenset(owners)):
        sizes = Counter[Key]()
        for each in edges.values():
            sizes.update(dict([each.whole.largest]))
        _require_room(design, *sizes.most_common(1)[0])
        return _shuffle(design, runs)

    wanted, kept = dict[int, list[int]](), list(design.kept)
    for i, owner in owners.items():
        wanted.setdefault(owner, []).append(i)
        kept[i] -= edges[i].head
        kept[owner] += edges[i].head
    joined = [
        (edges[i].last, left[i].last_size + sum(edges[j].head for j in others))
        for i, others in wanted.items()
    ]
    key, largest = max(joined + [s.largest for s in left.values()], key=operator.itemgetter(1))
    _require_room(design, key, largest)
    design.traffic.rows_moved += sum(edges[i].head for i in owners)
    pieces = design.pieces.beside(ends, wanted, partial(_joined, {i: edges[i].cut for i in owners}))
    count = sum(stretch.clusters for stretch in left.values())
    moved: Any = "edges" if owners else "nothing"
    return Together(design.parts_of(pieces, kept), count, runs, largest, moved)


def _ids(build: Builder, piece: Piece) -> tuple[Indices, list[Vector], Indices]:
    """Return the rows used, the ids in them, and where each run starts and the last one ends."""
    if not len(piece):
        return NO_ROWS, [], NO_ROWS
    frame = build.select(piece)[0]
    rows = np.arange(len(piece)) if frame.rows is None else frame.rows
    ids = [vector.take(frame.rows) for _, vector in frame.extras["id"]]
    changes = np.logical_or.reduce([each.data[1:] != each.data[:-1] for each in ids])
    return rows, ids, np.r_[0, np.flatnonzero(changes) + 1, len(rows)]


def _ends(build: Builder, id_runs: bool, piece: Piece) -> tuple[_Edges | None, Piece | None]:
    rows, ids, starts = _ids(build, piece)
    if not len(rows):
        return None, None
    sizes, head = np.diff(starts), int(starts[1])
    ids = [each.take(starts[:-1]) for each in ids]
    hashes, later = _hashes(ids), np.arange(1, len(sizes))
    whole, rest = _stretch(ids, sizes, hashes, id_runs), None
    if len(later):
        rest = _stretch([each.take(later) for each in ids], sizes[1:], hashes[1:], id_runs)
    cut = int(rows[head]) if len(later) else len(piece)
    edges = _Edges(len(rows), len(sizes), _key(ids, 0), _key(ids, -1), head, cut, whole, rest)
    return edges, piece.take(rows[:head])


def _key(ids: Sequence[Vector], row: int) -> Key:
    return tuple(
        each.levels[each.data[row]]
        if each.is_coded
        else plain_values(each.take(np.array([row])))[0]
        for each in ids
    )


def _stretch(ids: list[Vector], sizes: Indices, hashes: NDArray[Any], id_runs: bool) -> _Stretch:
    cells, firsts = (np.arange(len(sizes)),) * 2 if id_runs else cells_of(ids)
    totals = np.bincount(cells, sizes).astype(np.intp)
    values = [np.array(v.levels, object)[v.data] if v.is_coded else v.data for v in ids]
    ends = []
    for extreme in (np.min, np.max):
        rows = np.arange(len(sizes))
        for column in values:
            rows = rows[column[rows] == extreme(column[rows])]
        ends.append(_key(ids, rows[0]))
    largest = _key(ids, firsts[totals.argmax()]), int(totals.max())
    least = np.partition(hashes[firsts], min(_WITNESSES, len(firsts) - 1))[:_WITNESSES].tolist()
    return _Stretch(len(firsts), ends[0], ends[1], largest, int(totals[cells[-1]]), least)


def _hashes(ids: Sequence[Vector]) -> NDArray[np.uint64]:
    """Equal ids hash alike in every partition. Others that do are merely kept side by side."""
    hashes = np.zeros(len(ids[0]), np.uint64)
    for each in ids:
        if each.is_coded:
            own = pd.util.hash_array(np.array(each.levels, object), categorize=False)[each.data]
        else:
            own = pd.util.hash_array(each.numbers() + 0.0)
        hashes = pd.util.hash_array(hashes) ^ own
    return hashes


def _is_split(design: PartitionedDesign, left: Mapping[int, _Stretch], cut: frozenset[int]) -> bool:
    """Tell whether an id is in two partitions, once the first runs of those ``cut`` have moved."""
    ranges = sorted((stretch.low, stretch.high) for stretch in left.values())
    if all(a[1] < b[0] for a, b in itertools.pairwise(ranges)):
        return False
    least = [each for stretch in left.values() for each in stretch.least]
    if len(set(least)) < len(least):
        return True
    hashes = design.pieces.map(partial(_distinct_hashes, design.build, cut), numbered=True)
    meta = pd.DataFrame({"hash": np.empty(0, np.uint64)})
    return any(shuffled(hashes, "hash", meta, _repeats, "ids").gather(bool, counted=False))


def _distinct_hashes(
    build: Builder, cut: frozenset[int], piece: Piece, number: int
) -> pd.DataFrame:
    rows, ids, starts = _ids(build, piece)
    firsts = starts[int(number in cut) : -1]
    hashes = _hashes([each.take(firsts) for each in ids]) if len(rows) else np.empty(0, np.uint64)
    return pd.DataFrame({"hash": pd.unique(hashes)})


def _repeats(frame: pd.DataFrame) -> bool:
    return not frame["hash"].is_unique


def _require_room(design: PartitionedDesign, key: Key, size: int) -> None:
    width = min(len(design.names), 4 * len(design.spec.term_labels) + 1)
    needed = 8 * _COPIES * size * (width + len(design.build.schema.columns))
    # A cluster no longer than a partition needs no more room than the passes so far.
    if size > max(design.sizes) and needed > task_memory(current_client(design.pieces.client)):
        names = (column.name for column in design.shown_extras["id"])
        spelled = ", ".join(f"{name} = {value}" for name, value in zip(names, key, strict=True))
        raise DataError(
            f"The cluster {spelled} has {size:,} rows or more, which one worker must hold. That "
            f"needs about {needed / 1e6:,.0f} MB, and none has as much. Check id, use smaller "
            "clusters, or give the workers more memory."
        )


def _joined(cuts: Mapping[int, int], piece: Piece, number: int, others: Sequence[Any]) -> Piece:
    own = piece.take(slice(cuts.get(number, 0), None))
    return stacked([own, *(head for _, head in others)]) if others else own


def _shuffle(design: PartitionedDesign, runs: int) -> Together:
    build = design.build
    frames = design.pieces.map(partial(_packed, build))
    meta = _packed(build, build.sample).iloc[:0]
    pieces = shuffled(frames, "hash", meta, partial(_unpacked, build.schema), "shuffle")
    design.traffic.rows_moved += design.n_rows
    found = pieces.gather(partial(_edges, build), "clusters")
    edges = [each for each in found if each is not None]
    key, largest = max((each.whole.largest for each in edges), key=operator.itemgetter(1))
    _require_room(design, key, largest)
    parts = design.parts_of(pieces, [0 if each is None else each.rows for each in found])
    return Together(parts, sum(each.whole.clusters for each in edges), runs, largest, "shuffle")


def _edges(build: Builder, piece: Piece) -> _Edges | None:
    return _ends(build, False, piece)[0]


def _packed(build: Builder, piece: Piece) -> pd.DataFrame:
    """Write the rows used as a frame whose types are plain, and the same in every partition."""
    rows, ids, _ = _ids(build, piece)
    hashes = _hashes(ids) if len(rows) else np.empty(0, np.uint64)
    columns: dict[str, Any] = {"hash": hashes, "place": piece.places[rows].astype(np.int64)}
    for i, whole in enumerate(piece.vectors().values()):
        vector = whole.take(rows)
        if vector.kind == "text":
            words = pd.array(list(vector.levels), "string[pyarrow]")
            columns[str(i)] = words.take(vector.data, allow_fill=True)
        elif vector.kind in ("factor", "logical"):
            columns[str(i)] = vector.data.astype(np.int32 if vector.is_coded else np.float32)
        else:
            columns[str(i)] = vector.data
        if vector.kind == "integer":
            columns[f"{i} absent"] = vector.missing()
    return pd.DataFrame(columns, copy=False)


def _unpacked(schema: Schema, frame: pd.DataFrame) -> Piece:
    frame, columns = frame.take(np.argsort(frame["place"].to_numpy())), {}
    likes: Any = schema.columns
    for i, (name, like) in enumerate(likes.items()):
        stored = frame[str(i)]
        if like.kind == "text":
            columns[name] = schema.cast(name, to_vector(stored, name))
            continue
        data = stored.to_numpy(np.float64 if like.kind == "logical" else None, copy=True)
        absent = frame[f"{i} absent"].to_numpy(copy=True) if like.kind == "integer" else NO_ROWS
        columns[name] = replace(like, data=data, absent=absent if absent.any() else None)
    return Piece(columns, frame["place"].to_numpy(copy=True))
