"""The groups of rows within clusters, such as the periods of a clinic."""

from functools import cached_property

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats, Integers
from pygeesel.errors import DataError


def check_subcluster(subcluster: object, argument: str, is_nested: bool) -> None:
    """Refuse a ``subcluster`` that is missing, or that the choice in ``argument`` would ignore."""
    if is_nested and subcluster is None:
        raise DataError(
            f"{argument}='nested' needs subcluster, the column of groups within a cluster."
        )
    if not is_nested and subcluster is not None:
        raise DataError(
            f"subcluster is used only with {argument}='nested'. Add that, or leave it out."
        )


class Subclusters:
    """Rows are sorted by cluster, at ``starts``. Those of a subcluster need not be adjacent.

    ``codes`` numbers each row's subcluster in order of appearance, so cluster k has the subclusters
    ``firsts[k]`` up to ``firsts[k + 1]``. ``closed_codes`` ends with their count, for the kernels.
    """

    def __init__(self, starts: Integers, labels: Integers) -> None:
        """Rows share a subcluster if they have the same cluster and the same label, from 0."""
        owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        codes, distinct = pd.factorize(owners * (int(labels.max()) + 1) + labels)
        self.starts, self.count = starts, len(distinct)
        self.closed_codes = np.append(codes, self.count).astype(np.int64, copy=False)
        self.codes, self.firsts = self.closed_codes[:-1], self.closed_codes[starts]
        self.sizes = np.bincount(self.codes).astype(np.float64)

    @cached_property
    def owners(self) -> Integers:
        """Each subcluster's cluster."""
        return np.repeat(np.arange(len(self.firsts) - 1), np.diff(self.firsts))

    def sums(self, values: Floats) -> Floats:
        """Sum a vector, or each column of a matrix, over the rows of each subcluster."""
        if values.ndim == 1:
            return np.bincount(self.codes, values).astype(np.float64, copy=False)
        return np.asarray(np.add.reduceat(values[self._sorted[0]], self._sorted[1]))

    def by_cluster(self, values: Floats) -> Floats:
        """Sum the subclusters of each cluster."""
        return np.asarray(np.add.reduceat(values, self.firsts[:-1]))

    def partners(self, values: Floats) -> Floats:
        """Sum for each row the others in its subcluster, and the rest of its cluster: two lines."""
        sums = self.sums(values)
        rest = self.by_cluster(sums)[self.owners] - sums
        return np.array([sums[self.codes] - values, rest[self.codes]])

    def pair_sums(self, values: Floats) -> Floats:
        """Sum each cluster's products of two rows, within and between subclusters: two lines."""
        sums = self.sums(values)
        within = sums * sums - self.sums(values * values)
        between = sums * (self.by_cluster(sums)[self.owners] - sums)
        return np.array([self.by_cluster(within), self.by_cluster(between)]) / 2

    @cached_property
    def pair_counts(self) -> Floats:
        """How many pairs of rows lie within a subcluster, and how many between two."""
        return np.asarray(self.pair_sums(np.ones(len(self.codes))).sum(axis=1))

    def solve(self, diagonal: np.ndarray, sd: Floats, alpha: Floats, right: Floats) -> np.ndarray:
        """Solve with a diagonal, plus S (a - b) S within subclusters and S b S within clusters.

        S is the diagonal of ``sd``. Nothing need be definite, and ``diagonal`` may be complex.
        """
        (within, between), codes, spread = alpha, self.codes, (sd / diagonal)[:, None]
        sums = self.sums(np.column_stack([sd, right]) * spread)
        damping = 1 / (1 + (within - between) * sums[:, :1])  # Sherman and Morrison, twice.
        totals = self.by_cluster(sums * damping)
        shared = (between * totals[:, 1:] / (1 + between * totals[:, :1]))[self.owners]
        taken = damping * ((within - between) * sums[:, 1:] + shared)
        return np.asarray(right / diagonal[:, None] - spread * taken[codes])

    @cached_property
    def _sorted(self) -> tuple[Integers | slice, Integers]:
        is_sorted = (self.codes[1:] >= self.codes[:-1]).all()
        order = slice(None) if is_sorted else np.argsort(self.codes, kind="stable")
        return order, (np.cumsum(self.sizes) - self.sizes).astype(np.int64)
