"""From the id and waves columns to clusters of sorted rows."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pygeesel._ext import gee as kernels
from pygeesel.errors import DataError, warn
from pygeesel.formula import Column, Design
from pygeesel.formula.collation import collation_key
from pygeesel.marginal.clusters import Clusters, offsets_of
from pygeesel.marginal.subclusters import Subclusters

_SAME_TIME = 1e-15  # Relative. R compares waves by their first 15 digits.


@dataclass(frozen=True, eq=False)
class Grouping:
    """Sorted row j is the design's row ``order[j]``; ``order`` is None if they are the same."""

    clusters: Clusters
    order: np.ndarray | None
    ids: tuple[Column, ...]

    def sorted(self, values: np.ndarray) -> np.ndarray:
        return values if self.order is None else values[self.order]

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        if self.order is None:
            return values
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def name(self, cluster: int) -> str:
        """Spell a cluster's id, for a message."""
        row = self.clusters.starts[cluster]
        return describe(self.ids, int(row if self.order is None else self.order[row]))

    def labels(self) -> pd.Index:
        """Return each cluster's id."""
        firsts = self.clusters.starts[:-1]
        rows = firsts if self.order is None else self.order[firsts]
        labels = [pd.Index(shown(column, rows), name=column.name) for column in self.ids]
        return labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)


def group_rows(design: Design, id_runs: bool, spacing: str, as_given: bool) -> Grouping:
    """Group the rows by id, and order each cluster by its waves.

    With ``as_given``, clusters and their rows stay in order of appearance, as zcor needs.
    Besides the users' two, ``spacing`` may be "any": the distance wherever waves have one.
    """
    ids, waves = design.extras["id"], design.extras.get("waves")
    by_id = sort_by_id(ids, id_runs, as_given)
    check_ids(ids, len(by_id.starts) - 1, by_id.runs, waves is not None)
    visits = rank_visits(waves, spacing)
    if waves is None or visits is None:
        grouping = Grouping(Clusters(by_id.starts), by_id.order, ids)
    else:
        grouping = sort_by_visit(by_id, ids, waves, visits, as_given)
    return with_subclusters(grouping, design.extras.get("subcluster"))


def with_subclusters(grouping: Grouping, columns: tuple[Column, ...] | None) -> Grouping:
    """Divide the clusters by these columns, if there are any. The rows keep their order."""
    if columns:
        labels = grouping.sorted(_codes(_keys(columns))[0])
        grouping.clusters.subclusters = Subclusters(grouping.clusters.starts, labels)
    return grouping


class ById(NamedTuple):
    """Rows sorted by id. ``coded`` has each row's number and their counts, if rows were moved."""

    starts: np.ndarray
    order: np.ndarray | None
    runs: int
    coded: tuple[np.ndarray, np.ndarray] | None = None


class Visits(NamedTuple):
    """Each row's rank, the rows at each rank, and the ranks' times if distances count."""

    ranks: np.ndarray
    counts: np.ndarray
    times: np.ndarray | None


def sort_by_id(ids: tuple[Column, ...], id_runs: bool, as_given: bool = False) -> ById:
    keys = _keys(ids)
    starts = np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])
    heads = keys[starts[:-1]]
    if not id_runs and not (heads[1:] > heads[:-1]).all():
        codes, sizes = _codes(keys, by_appearance=as_given)
        if np.count_nonzero(sizes) < len(heads):
            order = _sort(codes, sizes, None)
            return ById(offsets_of(sizes[sizes > 0]), order, len(heads), (codes, sizes))
    return ById(starts, None, len(heads))


def check_ids(ids: tuple[Column, ...], count: int, runs: int, has_waves: bool) -> None:
    """Warn of ids that may not mean what they seem to, and refuse a single cluster."""
    for column in ids:
        values = column.values
        if values.dtype.kind == "f" and max(values.max(), -values.min()) >= 2**53:
            warn(
                f"{column.name} is stored as floating-point numbers past 2^53, where distinct ids "
                "can be rounded to one. Read it as text or as nullable integers (Int64)."
            )
    if count < runs:
        _warn_of_runs(ids, count, runs, has_waves)
    if count == 1:
        raise DataError(
            f"All rows are in one cluster: {describe(ids, 0)}. A GEE needs several independent "
            "clusters. Check id, or use glm if the rows are independent."
        )


def rank_visits(waves: tuple[Column, ...] | None, spacing: str) -> Visits | None:
    if waves is None:
        if spacing == "distance":
            raise DataError("spacing='distance' needs waves, the time of each row.")
        return None
    if len(waves) > 1:
        raise DataError("waves must be one column.")
    if spacing == "any":
        spacing = "distance" if waves[0].levels is None else "rank"
    return Visits(*_visits(waves[0], spacing))


def sort_by_visit(
    by_id: ById,
    ids: tuple[Column, ...],
    waves: tuple[Column, ...],
    visits: Visits,
    as_given: bool = False,
) -> Grouping:
    (starts, order, _, coded), (ranks, counts, times) = by_id, visits
    by_visit, positions = order, ranks if order is None else ranks[order]
    if (_steps(positions, starts) <= 0).any():
        if coded is None:
            sizes = np.diff(starts)
            coded = np.repeat(np.arange(len(sizes)), sizes), sizes
        by_visit = _sort(*coded, _sort(ranks, counts, None))
        positions = ranks[by_visit]
        if len(twice := np.flatnonzero(_steps(positions, starts) == 0)):
            row = int(by_visit[twice[0]])
            tie = (
                f"The cluster {describe(ids, row)} has the visit {describe(waves, row)} twice. "
                "Remove the repeated row; or, if ids are reused across centres, give both columns: "
                "id=['centre', 'id']; or, for several rows a visit, use corstr='exchangeable'."
            )
            return Grouping(Clusters(starts, tie=tie), order, ids)
    if as_given:
        return Grouping(Clusters(starts), order, ids)
    return Grouping(Clusters(starts, positions, len(counts), times), by_visit, ids)


def describe(columns: tuple[Column, ...], row: int) -> str:
    """Spell one row of these columns, as in ``centre = B, id = 7``."""
    rows = np.array([row])
    return ", ".join(f"{column.name} = {shown(column, rows)[0]}" for column in columns)


def shown(column: Column, rows: np.ndarray) -> np.ndarray:
    """Return the values of those rows as the user knows them."""
    values = column.values[rows]
    if column.levels is not None:
        return np.array(column.levels, dtype=object)[values]
    whole = values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and not (values % 1).any()
    return values.astype(np.int64) if whole else values


def _keys(ids: tuple[Column, ...]) -> np.ndarray:
    """Return one value a row, which two rows share only if they share every id."""
    keys = ids[0].values
    for column in ids[1:]:
        inner, distinct = pd.factorize(column.values)
        keys = pd.factorize(keys)[0] * len(distinct) + inner
    return keys


def _codes(keys: np.ndarray, by_appearance: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Number the keys, perhaps with gaps, and count each number."""
    compact = keys.dtype == np.int64 and int(keys.max()) - int(keys.min()) < 2 * len(keys)
    codes = keys - keys.min() if compact and not by_appearance else pd.factorize(keys)[0]
    return codes.astype(np.int64, copy=False), np.bincount(codes)


def _sort(codes: np.ndarray, counts: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    order = np.empty(len(codes), dtype=np.int64)
    kernels.sort_by_code(codes, rows, offsets_of(counts), order)
    return order


def _steps(positions: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the change of visit from each row to the next; 1 where a new cluster starts."""
    steps = positions[1:] - positions[:-1]
    steps[starts[1:-1] - 1] = 1
    return steps


def _warn_of_runs(ids: tuple[Column, ...], count: int, runs: int, has_waves: bool) -> None:
    name = " and ".join(column.name for column in ids)
    order = "" if has_waves else " Without waves, a cluster's visits are its rows in their order."
    warn(
        f"Rows with the same {name} are not all next to each other. They were grouped into "
        f"{count:,} clusters; R would take each of the {runs:,} runs as a cluster.{order} If ids "
        "are reused across centres, use id=['centre', 'id'], or id_runs=True for R's rule."
    )


def _visits(waves: Column, spacing: str) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return each row's rank, the rows at each rank, and the ranks' times if distances count."""
    values = waves.values
    if waves.levels is not None:
        if spacing == "distance":
            raise DataError(f"spacing='distance' needs numbers or dates, and {waves.name} is not.")
        ranks = _text_ranks(waves.name, waves.levels)[values] if waves.is_text else values
        if waves.places is not None:  # As in geepack, a declared visit counts though no row has it.
            ranks = (waves.places - waves.places[0])[values]
        return ranks, np.bincount(ranks), None
    if values.dtype == np.int64 and int(values.max()) - int(values.min()) < len(values):
        shifted = values - values.min()
        seen = np.bincount(shifted) > 0
        ranks = shifted if seen.all() else (np.cumsum(seen) - 1)[shifted]
        distinct = np.flatnonzero(seen)
    else:
        ranks, distinct = pd.factorize(values, sort=True)
        if values.dtype.kind == "f":  # 0.1 * 3 and 0.3 are one visit.
            new = np.r_[True, np.diff(distinct) > _SAME_TIME * np.abs(distinct[1:])]
            if not new.all():
                ranks, distinct = (np.cumsum(new) - 1)[ranks], distinct[new]
    times = None
    if spacing == "distance":
        elapsed = distinct - distinct[0]
        times = elapsed / np.timedelta64(1, "D") if values.dtype.kind == "M" else elapsed * 1.0
        times = None if (np.diff(times) == 1).all() else times
    return ranks.astype(np.int64, copy=False), np.bincount(ranks), times


def _text_ranks(name: str, levels: tuple[str, ...]) -> np.ndarray:
    order = sorted(range(len(levels)), key=lambda i: collation_key(levels[i]))
    ordered = [levels[i] for i in order]
    # Labels that differ only in one rising number, such as V1, V2, V3, cannot be out of order.
    numbers = [[float(n) for n in re.findall(r"[0-9]+", text)] for text in ordered]
    stems = {re.sub(r"[0-9]+", "", text) for text in ordered}
    if len(levels) > 2 and (len(stems) > 1 or numbers != sorted(numbers)):
        shown = ", ".join(ordered[:6]) + (", ..." if len(ordered) > 6 else "")
        warn(
            f"{name} is text, so the visits are in alphabetical order, as in R: {shown}. To set "
            "their order, give waves as numbers, dates or a categorical column."
        )
    return np.argsort(order)
