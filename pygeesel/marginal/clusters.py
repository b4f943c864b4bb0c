"""Which sorted rows form a cluster, and which visit each row is."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pygeesel._ext import gee as kernels
from pygeesel.marginal.subclusters import Subclusters, check_subcluster
from pygeesel.runtime import require_memory

WAY_OUT = "Use corstr='exchangeable' or 'ar1', whose memory is linear in the rows."


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    """Return where each of these consecutive stretches starts, and where the last one ends."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def ranges_of(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Join the ranges that start at ``firsts`` and have these sizes."""
    offsets = offsets_of(sizes)
    return np.arange(offsets[-1]) + np.repeat(firsts - offsets[:-1], sizes)


def _groups(values: np.ndarray) -> tuple[np.ndarray, ...]:
    if values.dtype.kind == "f":
        return np.unique(values, return_inverse=True, return_counts=True)
    counts = np.bincount(values)  # Counting is far quicker than sorting.
    return np.flatnonzero(counts), (np.cumsum(counts > 0) - 1)[values], counts[counts > 0]


class Clusters:
    """Rows sorted by cluster, and by visit within it.

    ``starts`` has the K + 1 offsets. ``positions`` numbers each row's visit from 0; by default,
    a cluster has the first visits. ``times`` has each visit's time, if distances count in AR(1).
    Where a cluster has a visit twice, ``tie`` is the error for the structures that use visits.
    """

    def __init__(
        self,
        starts: np.ndarray,
        positions: np.ndarray | None = None,
        n_visits: int | None = None,
        times: np.ndarray | None = None,
        tie: str | None = None,
    ) -> None:
        self.starts = np.ascontiguousarray(starts, dtype=np.int64)
        self.sizes = self.starts[1:] - self.starts[:-1]
        self.count = len(self.sizes)
        self.n_rows = int(self.starts[-1])
        self.largest = int(self.sizes.max())
        self.times, self.tie = times, tie
        self.subclusters: Subclusters | None = None
        self._visit_pairs: dict[int, tuple[np.ndarray, ...]] = {}
        self.leading = True  # No cluster misses a visit before its last.
        self.n_visits = n_visits or self.largest
        if positions is not None:
            self.positions = np.ascontiguousarray(positions, dtype=np.int64)
            lasts = self.positions[self.starts[1:] - 1] + 1
            self.leading = bool((lasts == self.sizes).all())
            self.n_visits = n_visits or int(lasts.max())

    @classmethod
    def balanced(cls, count: int, size: int) -> "Clusters":
        """Return ``count`` clusters that all have ``size`` visits."""
        return cls(np.arange(count + 1) * size)

    @cached_property
    def positions(self) -> np.ndarray:
        return np.arange(self.n_rows) - np.repeat(self.starts[:-1], self.sizes)

    @property
    def owners(self) -> np.ndarray:
        """Each row's cluster."""
        return np.repeat(np.arange(self.count), self.sizes)

    @cached_property
    def n_pairs(self) -> int:
        return int(self.sizes @ (self.sizes - 1)) // 2

    @cached_property
    def gaps(self) -> np.ndarray | None:
        """Each row's distance from the one before, 1 where there is none; None if all are 1."""
        if self.leading and self.times is None:
            return None
        gaps = np.ones(self.n_rows)
        gaps[1:] = np.diff(self.positions if self.times is None else self.times[self.positions])
        gaps[self.starts[:-1]] = 1.0
        return gaps

    def lags(self, first: Any, second: Any) -> np.ndarray:
        """Return the distances from some rows to others: in time if it counts, else in visits."""
        times = self.positions if self.times is None else self.times[self.positions]
        return times[second] - times[first]

    @cached_property
    def is_balanced(self) -> bool:
        """Whether all clusters have the same visits."""
        if self.n_rows != self.count * self.largest:
            return False
        return self.leading or not np.ptp(self.positions.reshape(self.count, -1), axis=0).any()

    @cached_property
    def typical_gap(self) -> float:
        return 1.0 if self.gaps is None else float(np.median(self.gaps[self.followers]))

    @cached_property
    def size_groups(self) -> tuple[np.ndarray, ...]:
        """The distinct sizes, each cluster's place among them, and how many clusters have each."""
        return _groups(self.sizes)

    @cached_property
    def gap_groups(self) -> tuple[np.ndarray, ...]:
        """The same for each row's distance from the one before, which is 0 for a first row."""
        gaps = np.ones(self.n_rows) if self.gaps is None else self.gaps.copy()
        gaps[self.starts[:-1]] = 0
        return _groups(gaps.astype(np.int64) if self.times is None else gaps)

    @cached_property
    def pattern_groups(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """``by_size`` in the order of the patterns of visits, and the first line of each."""
        pattern, groups = self.patterns[2], []
        for members, rows in self.by_size():
            own = np.zeros(len(members)) if pattern is None else pattern[members]
            order = np.argsort(own, kind="stable")
            groups.append(
                (members[order], rows[order], np.unique(own[order], return_index=True)[1])
            )
        return groups

    @cached_property
    def followers(self) -> np.ndarray:
        """The rows that are not the first of their cluster."""
        return np.delete(np.arange(self.n_rows), self.starts[:-1])

    @cached_property
    def pair_starts(self) -> np.ndarray:
        """Where, in ``pairs``, each row's pairs with the later rows of its cluster start."""
        return offsets_of(np.repeat(self.starts[1:], self.sizes) - np.arange(self.n_rows) - 1)

    @cached_property
    def visit_counts(self) -> np.ndarray:
        """How many clusters have each pair of visits, in the upper triangle."""
        return self.visit_sums(np.ones(self.n_rows))

    def visit_pairs(self, most: int) -> tuple[np.ndarray, ...]:
        """Return the upper cells of the correlation matrix whose lag is at most ``most``."""
        if most not in self._visit_pairs:
            self.require_matrix(self.n_visits)
            lag = np.arange(self.n_visits) - np.arange(self.n_visits)[:, None]
            self._visit_pairs[most] = np.nonzero((lag > 0) & (lag <= most))
        return self._visit_pairs[most]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows of each cluster."""
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def visit_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum the products of two rows of a cluster, by their visits, in the upper triangle."""
        self.require_matrix(self.n_visits)
        out = np.zeros((self.n_visits, self.n_visits))
        kernels.visit_sums(values, self.starts, self.positions, out)
        return out

    def lag_sums(self, values: np.ndarray, most: int) -> np.ndarray:
        """By lag from 1: summed products, summed cluster means of them, and clusters with any."""
        out = np.zeros((5, most))
        kernels.lag_sums(values, self.starts, self.positions, out)
        return out[:3]

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of every pair within a cluster, in geepack's order: 1:2, 1:3, 2:3."""
        require_memory(64 * self.n_pairs, f"a list of {self.n_pairs:,} pairs of rows", WAY_OUT)
        rows, later = np.arange(self.n_rows), np.diff(self.pair_starts)
        return np.repeat(rows, later), ranges_of(rows + 1, later)

    def by_size(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the clusters of each size, with a matrix that has a line of rows for each."""
        order = np.argsort(self.sizes, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(self.sizes[order])) + 1):
            yield members, self.starts[members, None] + np.arange(self.sizes[members[0]])

    def take(self, chosen: np.ndarray) -> tuple["Clusters", np.ndarray]:
        """Return these clusters, a repeated one as a new one, and their rows."""
        sizes = self.sizes[chosen]
        rows = ranges_of(self.starts[chosen], sizes)
        positions = None if self.leading else self.positions[rows]
        taken = Clusters(offsets_of(sizes), positions, self.n_visits, self.times, self.tie)
        if self.subclusters is not None:
            taken.subclusters = Subclusters(taken.starts, self.subclusters.codes[rows])
        return taken, rows

    def require_subclusters(self) -> Subclusters:
        """Return the subclusters, which a nested correlation cannot do without."""
        check_subcluster(self.subclusters, "corstr", is_nested=True)
        assert self.subclusters is not None
        return self.subclusters

    @cached_property
    def patterns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The distinct sets of visits, each of which needs one factorisation.

        Returns their cells of the flattened correlation matrix, packed by lower rows; their sizes;
        and each cluster's pattern. That is None if all clusters use a leading block of one.
        """
        if self.leading:
            self.require_matrix(self.largest)
            row, column = np.tril_indices(self.largest)
            return row * self.n_visits + column, np.array([self.largest], dtype=np.int64), None
        distinct, found = [], 0
        pattern = np.empty(self.count, dtype=np.int64)
        for members, rows in self.by_size():
            visits = self.positions[rows]
            if self.n_visits < 63:  # A bit for each visit: numbers sort far sooner than rows do.
                keys = (1 << visits).sum(axis=1)
            else:
                keys = visits.view(f"V{visits.strides[0]}")[:, 0]
            _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
            pattern[members] = found + which
            found += len(firsts)
            distinct.append(visits[firsts])
        nbytes = sum(24 * visits.size * visits.shape[1] for visits in distinct)
        require_memory(nbytes, f"factoring {found:,} patterns of visits", WAY_OUT)
        cells = []
        for visits in distinct:
            row, column = np.tril_indices(visits.shape[1])
            cells.append((visits[:, row] * self.n_visits + visits[:, column]).ravel())
        sizes = np.concatenate([np.full(len(v), v.shape[1], dtype=np.int64) for v in distinct])
        return np.concatenate(cells), sizes, pattern

    @staticmethod
    def require_matrix(order: int) -> None:
        """Refuse a correlation matrix that, with the copies made of it, would not fit."""
        if order > 500:
            require_memory(48 * order**2, f"a working correlation of {order:,} visits", WAY_OUT)
