"""The clusters of a Dask frame: each whole in one partition, with visits ranked over all rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pygeesel.arrays import Indices
from pygeesel.formula import Column, Design
from pygeesel.formula.partitioned import Part, PartitionedDesign, bring_together
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.grouping import (
    Grouping,
    Visits,
    check_ids,
    rank_visits,
    sort_by_id,
    sort_by_visit,
)
from pygeesel.runtime.partitions import Partitions


class GroupedPart(NamedTuple):
    """Whole clusters, in the user's order of rows. ``grouping`` is None if there are no rows."""

    design: Design
    places: Indices
    grouping: Grouping | None


@dataclass(frozen=True, eq=False)
class GroupedPartitions:
    """The counts are those of the whole data. ``moved`` is as in ``Together``."""

    parts: Partitions[GroupedPart]
    count: int
    largest: int
    n_visits: int
    times: np.ndarray | None
    moved: str
    runs: int
    by_id: Partitions[GroupedPart]

    def without_waves(self) -> "GroupedPartitions":
        """If any cluster has a visit twice, the waves count in none, as in memory."""
        return replace(self, parts=self.by_id, n_visits=self.largest, times=None)


class _Ranking(NamedTuple):
    """The distinct waves in order, as labels or values, and the rank of each."""

    waves: np.ndarray
    ranks: Indices
    n_visits: int
    times: np.ndarray | None

    def visits(self, waves: Column) -> Visits:
        if waves.levels is None:
            ranks = self.ranks[np.searchsorted(self.waves, waves.values)]
        else:
            ranks = self.ranks[np.searchsorted(self.waves, _labels(waves))][waves.values]
        return Visits(ranks, np.bincount(ranks, minlength=self.n_visits), self.times)


def _labels(waves: Column) -> Any:
    return np.array(waves.levels, object)


def group_partitions(design: PartitionedDesign, id_runs: bool, spacing: str) -> GroupedPartitions:
    """Do for a Dask frame what ``group_rows`` does in memory, with its warnings and errors."""
    waves, ranking = design.shown_extras.get("waves"), None
    if (visits := rank_visits(waves, spacing)) is not None and waves is not None:
        values = waves[0].values if waves[0].levels is None else _labels(waves[0])[waves[0].values]
        distinct, firsts = np.unique(values, return_index=True)
        ranks = visits.ranks[firsts].astype(np.int64)
        ranking = _Ranking(distinct, ranks, len(visits.counts), visits.times)
    together = bring_together(design, id_runs)
    check_ids(design.shown_extras["id"], together.count, together.runs, waves is not None)
    n_visits = together.largest if ranking is None else ranking.n_visits
    parts = together.parts.map(partial(_grouped, id_runs, ranking, n_visits))
    by_id = together.parts.map(partial(_grouped, id_runs, None, together.largest))
    times = None if ranking is None else ranking.times
    return GroupedPartitions(
        parts,
        together.count,
        together.largest,
        n_visits,
        times,
        together.moved,
        together.runs,
        by_id,
    )


def _grouped(id_runs: bool, ranking: _Ranking | None, n_visits: int, part: Part) -> GroupedPart:
    if not len(part.places):
        return GroupedPart(*part, None)
    ids = part.design.extras["id"]
    by_id = sort_by_id(ids, id_runs)
    if ranking is None:
        return GroupedPart(
            *part, Grouping(Clusters(by_id.starts, None, n_visits), by_id.order, ids)
        )
    waves = part.design.extras["waves"]
    return GroupedPart(*part, sort_by_visit(by_id, ids, waves, ranking.visits(waves[0])))
