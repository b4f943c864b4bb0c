"""Distinct locations, and the pairs of them that lie within a distance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pygeesel.arrays import Floats, Integers, Mask
from pygeesel.runtime import require_memory
from pygeesel.simulate.distances import embed, from_chord, to_chord

_BYTES_PER_PAIR = 160  # The list itself, and the arrays that a pass of the likelihood makes.
_SAMPLED_SITES = (256, 16_384)
_STRAY = 5


@dataclass(frozen=True, eq=False)
class SitePairs:
    """Each site's neighbours in rising order, as the rows of a sparse matrix.

    Two sites stand in each other's lists, and a site stands in its own at distance zero.
    """

    starts: Integers
    neighbour: NDArray[np.int32]
    distance: Floats

    @cached_property
    def site(self) -> NDArray[np.int32]:
        """The site whose list each entry belongs to."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))

    def where(self, keep: Mask) -> SitePairs:
        """The entries marked in ``keep``, which must treat both ends of a pair alike."""
        kept = np.flatnonzero(keep)
        starts = np.searchsorted(kept, self.starts).astype(np.int64)
        return SitePairs(starts, self.neighbour[kept], self.distance[kept])

    def matrix(self, values: Floats) -> Any:
        """A sparse site-by-site matrix that holds ``values``."""
        from scipy.sparse import csr_array

        size = len(self.starts) - 1
        return csr_array((values, self.neighbour, self.starts), shape=(size, size))

    def by_site(self, values: Floats) -> Floats:
        """Sum ``values`` over each site's list."""
        return np.bincount(self.site, values, len(self.starts) - 1).astype(np.float64)

    def people_pairs(self, people: Floats) -> Floats:
        """Each entry's share of the pairs of people: the two ends of a pair count half each."""
        return 0.5 * people[self.site] * (people[self.neighbour] - (self.site == self.neighbour))


class Sites:
    """Distinct locations under a metric."""

    def __init__(self, points: Floats, metric: str) -> None:
        self.points = points
        self.metric = metric
        self.embedded = embedded = embed(points, metric)
        self.extent = float(from_chord(np.linalg.norm(np.ptp(embedded, axis=0)), metric))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def unit(self) -> str:
        """What follows a distance in a message."""
        return " km" if self.metric == "great_circle" else ""

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.embedded)

    @cached_property
    def nearest(self) -> Floats:
        """The distance from each site to the closest other one."""
        return from_chord(self._tree.query(self.embedded, k=2)[0][:, 1], self.metric)

    @cached_property
    def radius(self) -> float:
        """The median distance of the sites from their centre, which a few strays do not move."""
        away = np.linalg.norm(self.embedded - np.median(self.embedded, axis=0), axis=1)
        is_near = away <= _STRAY * np.quantile(away, 0.9)
        offsets = self.embedded - self.embedded[is_near].mean(axis=0)
        return float(np.median(np.linalg.norm(offsets, axis=1)))

    def distances(self, first: Floats, second: Floats) -> Floats:
        """The matrix of distances between two sets of embedded points."""
        from scipy.spatial.distance import cdist

        return from_chord(cdist(first, second), self.metric)

    def cells(self, count: int) -> Integers:
        """Number each site's cell, of at most so many, about centres far apart (Gonzalez 1985)."""
        if len(self) <= count:
            return np.arange(len(self))
        axes = np.ascontiguousarray((self.embedded - self.embedded.mean(axis=0)).T)
        cell, gap = np.zeros(len(self), dtype=np.int64), np.full(len(self), np.inf)
        centre = np.square(axes).sum(axis=0).argmax()
        for number in range(count):
            squares = np.square(axes - axes[:, [centre]]).sum(axis=0)
            cell[squares < gap] = number
            centre = np.minimum(gap, squares, out=gap).argmax()
        return cell

    def reach(self, neighbours: float) -> float:
        """Estimate the distance within which a site has so many others, on average."""
        from scipy.spatial.distance import cdist

        if neighbours >= len(self) - 1:
            return self.extent
        order = np.random.default_rng(0).permutation(len(self))
        centres, others = (self.embedded[order[:size]] for size in _SAMPLED_SITES)
        chords = cdist(centres, others).ravel()
        # The first entries in order are the centres' distances to themselves.
        rank = len(centres) + int(neighbours / (len(self) - 1) * (len(chords) - len(centres)))
        return float(from_chord(np.partition(chords, rank)[rank], self.metric))

    def pairs(self, dmax: float) -> SitePairs:
        """Find the pairs at ``dmax`` or less."""
        from scipy.sparse import coo_array

        size = len(self)
        # The tree's rounding must not decide on a pair that lies at dmax exactly.
        radius = float(to_chord(dmax, self.metric)) * (1 + 1e-9)
        if size > 2000:
            entries = int(self._tree.count_neighbors(self._tree, radius))
            require_memory(
                entries * _BYTES_PER_PAIR,
                f"the {(entries - size) // 2:,} pairs of sites within {dmax:.4g} of each other",
                "Give a smaller dmax.",
            )
        first, second = self._tree.query_pairs(radius, output_type="ndarray").astype(np.int32).T
        squares = sum((axis[first] - axis[second]) ** 2 for axis in self.embedded.T)
        distance = from_chord(np.sqrt(squares), self.metric)
        inside = distance <= dmax
        first, second, distance = first[inside], second[inside], distance[inside]
        own = np.arange(size, dtype=np.int32)
        ends = np.concatenate([first, second, own]), np.concatenate([second, first, own])
        lengths = np.concatenate([distance, distance, np.zeros(size)])
        rows = coo_array((lengths, ends), shape=(size, size)).tocsr()
        rows.sort_indices()
        return SitePairs(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data)
