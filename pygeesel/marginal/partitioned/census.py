"""What ``Clusters`` knows of the whole data, where the rows are in partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pygeesel.algebra.compressed import Compressed
from pygeesel.algebra.cross_products import is_crossed
from pygeesel.arrays import Floats, Indices
from pygeesel.marginal.clusters import Clusters, offsets_of
from pygeesel.marginal.partition_grouping import GroupedPartitions
from pygeesel.marginal.partitioned.passes import NeedsRows, total
from pygeesel.marginal.partitioned.shard import Shard
from pygeesel.marginal.structures import Ar1, Exchangeable, Structure
from pygeesel.marginal.totals import Tally
from pygeesel.marginal.whitening import INDEPENDENT, Whitening
from pygeesel.runtime.caching import computed_once
from pygeesel.runtime.partitions import Partitions

_MOST_GAPS = 1_000_000


@dataclass(frozen=True, eq=False)
class _Gaps:
    """A tally that gives up, rather than grow as long as the data."""

    tally: Tally | None

    def __add__(self, other: "_Gaps") -> "_Gaps":
        if self.tally is None or other.tally is None:
            return _Gaps(None)
        both = self.tally + other.tally
        return _Gaps(both if len(both.keys) <= _MOST_GAPS else None)


class _Counts(NamedTuple):
    """Each of the last five counts the partitions of which it is true."""

    sizes: Tally
    gaps: _Gaps
    first_visits: list[bytes]
    ties: list[str]
    weighted_clusters: int
    weightless_rows: int
    weight: float
    with_weights: int
    skipping: int
    unbalanced: int
    crossed: int
    reordered: int
    closing_gaps: int


def _count(shard: Shard) -> _Counts:
    clusters, problem, (sizes, _, counts) = (
        shard.clusters,
        shard.problem,
        shard.clusters.size_groups,
    )
    weights, later = problem.weights, clusters.n_rows - clusters.count
    gaps = Tally(np.arange(1 + bool(later)), np.array([clusters.count, later][: 1 + bool(later)]))
    if clusters.gaps is not None:
        gaps = Tally(*clusters.gap_groups[::2])
    first = np.arange(clusters.sizes[0])
    first = first if clusters.leading else clusters.positions[first]
    spans = np.diff(shard.grouping.sorted(shard.places)) > 1
    spans[clusters.starts[1:-1] - 1] = False
    return _Counts(
        Tally(sizes, counts),
        _Gaps(gaps),
        [first.tobytes()] if clusters.is_balanced else [],
        [clusters.tie] if clusters.tie else [],
        problem.n_weighted_clusters,
        0 if weights is None else int(np.count_nonzero(weights == 0)),
        clusters.n_rows if weights is None else float(weights.sum()),
        int(weights is not None),
        int(not clusters.leading),
        int(not clusters.is_balanced),
        int(isinstance(problem.x, Compressed) and is_crossed(problem.x, clusters.starts)),
        int(shard.grouping.order is not None),
        int(spans.any()),
    )


def by_pattern(clusters: Clusters, values: Callable[[Indices, Indices], Any]) -> dict[int, Tally]:
    """Tally, for each size, ``values(rows, firsts)`` of a ``pattern_groups`` by the visits."""
    return {
        rows.shape[1]: Tally.of(clusters.positions[rows[firsts]], values(rows, firsts))
        for _, rows, firsts in clusters.pattern_groups
    }


def _count_patterns(shard: Shard) -> dict[int, Tally]:
    return by_pattern(shard.clusters, lambda rows, firsts: np.diff(firsts, append=len(rows)))


class Census:
    """It stands in for the ``Clusters`` wherever no single row or cluster is asked for.

    One pass makes it. The patterns of visits take another, if some cluster misses a visit.
    """

    gaps = None  # Each partition has its own.
    require_matrix = staticmethod(Clusters.require_matrix)
    visit_pairs = Clusters.visit_pairs

    def __init__(self, groups: GroupedPartitions, shards: Partitions[Shard | None]) -> None:
        self._shards, self._visit_pairs = shards, dict[int, Any]()
        self.count, self.largest = groups.count, groups.largest
        self.n_visits, self.times = groups.n_visits, groups.times
        found = total(shards, _count, "sizes")
        self._sizes, self._gaps = found.sizes, found.gaps.tally
        sizes, counts = found.sizes.keys, found.sizes.sums
        self.n_rows, self.n_pairs = int(sizes @ counts), int(sizes * (sizes - 1) // 2 @ counts)
        self.tie = found.ties[0] if found.ties else None
        self.leading, self.is_crossed = not found.skipping, bool(found.crossed)
        self.is_balanced = not found.unbalanced and len(set(found.first_visits)) == 1
        self.is_weighted, self.weight = bool(found.with_weights), found.weight
        self.n_weighted, self.n_weightless_rows = found.weighted_clusters, found.weightless_rows
        in_order = not found.reordered and groups.moved != "shuffle"
        self.has_deleted_visits = in_order and bool(found.closing_gaps)

    @property
    def size_groups(self) -> tuple[np.ndarray, ...]:
        """As in ``Clusters``, but no cluster has a place."""
        return self._sizes.keys, np.empty(0, np.int64), self._sizes.sums

    @property
    def gap_groups(self) -> tuple[np.ndarray, ...]:
        if self._gaps is None:
            raise NeedsRows(f"AR(1) with over {_MOST_GAPS:,} distinct distances between visits")
        return self._gaps.keys, np.empty(0, np.int64), self._gaps.sums

    @computed_once
    def typical_gap(self) -> float:
        gaps, _, counts = self.gap_groups
        return Tally(gaps[1:], counts[1:]).median() if len(gaps) > 1 else 1.0

    @computed_once
    def _kinds(self) -> tuple[Clusters, Indices]:
        """One cluster of each pattern, by size and then by visits; and how many there are."""
        if self.leading:
            return Clusters(offsets_of(self._sizes.keys), None, self.n_visits), self._sizes.sums
        found = total(self._shards, _count_patterns, "patterns")
        tallies = [found[size] for size in sorted(found)]
        sizes = np.concatenate([np.full(*each.keys.shape) for each in tallies])
        visits = np.concatenate([each.keys.ravel() for each in tallies])
        counts = np.concatenate([each.sums for each in tallies])
        return Clusters(offsets_of(sizes), visits, self.n_visits), counts

    @property
    def pattern_counts(self) -> Indices:
        return self._kinds[1]

    @property
    def patterns(self) -> Any:
        return self._kinds[0].patterns

    @property
    def pattern_groups(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return self._kinds[0].pattern_groups

    @property
    def positions(self) -> Indices:
        """The visits of the rows that ``pattern_groups`` lists."""
        return self._kinds[0].positions

    @computed_once
    def visit_counts(self) -> Floats:
        kinds, counts = self._kinds
        return kinds.visit_sums(np.repeat(np.sqrt(counts), kinds.sizes)).round()

    def working(self, structure: Structure, alpha: Floats, keep: bool) -> Any:
        """Return the working correlation, or None unless it is positive definite in all."""
        whitening = structure.whitening(alpha, self)  # type: ignore[arg-type]
        if whitening is None and keep and (np.isfinite(alpha).any() or not len(alpha)):
            raise NeedsRows("a working correlation that is not positive definite")
        return (
            whitening
            if whitening is None or whitening is INDEPENDENT
            else Working(structure, alpha)
        )


class Working(NamedTuple):
    """A working correlation that each partition factors for its own clusters."""

    structure: Structure
    alpha: Floats

    def log_determinant(self, census: Any) -> float:
        """Return the sum over all clusters of log det R."""
        if isinstance(self.structure, Exchangeable):
            (sizes, _, counts), alpha = census.size_groups, self.alpha[0]
            return float(counts @ ((sizes - 1) * np.log1p(-alpha) + np.log1p((sizes - 1) * alpha)))
        if isinstance(self.structure, Ar1):
            gaps, _, counts = census.gap_groups
            return float(counts[1:] @ np.log1p(-((self.alpha[0] ** 2) ** gaps[1:])))
        matrix, found = self.structure.matrix(self.alpha, census, census.n_visits), 0.0
        for chosen, rows, _ in census.pattern_groups:
            visits = census.positions[rows]
            own = np.linalg.slogdet(matrix[visits[:, :, None], visits[:, None]])[1]
            found += census.pattern_counts[chosen] @ own
        return float(found)


def whitening_of(working: Working | Whitening, clusters: Clusters) -> Whitening:
    """Return a working correlation as the kernel takes it for these clusters."""
    if isinstance(working, Whitening):
        return working
    found = working.structure.whitening(working.alpha, clusters)
    assert found is not None
    return found
