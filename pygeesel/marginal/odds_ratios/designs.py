"""Which log odds ratio each pair of rows in a cluster has: the choices of ``logor``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, choose
from pygeesel.marginal.clusters import Clusters, offsets_of, ranges_of
from pygeesel.marginal.grouping import Grouping
from pygeesel.marginal.structures import finite_matrix
from pygeesel.marginal.subclusters import check_subcluster

_MOST_PARAMETERS = 5000


@dataclass(frozen=True, eq=False)
class PairDesign:
    """Sorted rows j < k of a cluster are of the class ``left[j] + right[k]``.

    Under ``"nested"``, all sums but 0 count as 1. A class has a row of ``z`` or, without that, its
    own parameter.
    """

    name: str
    labels: tuple[str, ...]
    left: Indices
    right: Indices
    z: Floats | None = None
    uses_visits: bool = False

    @property
    def is_nested(self) -> bool:
        return self.name == "nested"

    def classes(self, first: Indices, second: Indices) -> Indices:
        sums = self.left[first] + self.right[second]
        return (sums != 0).astype(np.intp) if self.is_nested else sums

    def predictor(self, alpha: Floats) -> Floats:
        """Return each class's log odds ratio. One that no pair has is NaN in alpha, and 0 here."""
        return np.nan_to_num(alpha) if self.z is None else self.z @ alpha

    def take(self, rows: Indices) -> "PairDesign":
        return replace(self, left=self.left[rows], right=self.right[rows])


def read_logor(logor: Any, subcluster: Any) -> str | None:
    """Return the name of a design, or None for a matrix."""
    is_name = logor is None or bool(np.isscalar(logor))
    name: str | None = choose("logor", logor, _DESIGNS) if is_name else None
    check_subcluster(subcluster, "logor", name == "nested")
    return name


def pair_design(name: str | None, logor: Any, grouping: Grouping) -> PairDesign:
    """Return the design of that name or, without one, of the matrix ``logor``."""
    if name is None:
        return _given(logor, grouping)
    return _DESIGNS[name](grouping.clusters)


def _exchangeable(clusters: Clusters) -> PairDesign:
    zeros = np.zeros(clusters.n_rows, np.int64)
    return PairDesign("exchangeable", ("alpha",), zeros, zeros)


def _toeplitz(clusters: Clusters) -> PairDesign:
    visits = _visits(clusters, clusters.n_visits - 1, "toeplitz")
    labels = tuple(f"lag{lag}" for lag in range(1, max(clusters.n_visits, 2)))
    return PairDesign("toeplitz", labels, -visits - 1, visits, uses_visits=True)


def _fullclust(clusters: Clusters) -> PairDesign:
    count = clusters.n_visits
    visits = _visits(clusters, count * (count - 1) // 2, "fullclust")
    cells = zip(*np.triu_indices(max(count, 2), 1), strict=True)
    labels = tuple(f"alpha.{j + 1}:{k + 1}" for j, k in cells)
    return PairDesign("fullclust", labels, _before(visits, count), visits, uses_visits=True)


def _before(places: Indices, size: Indices | int) -> Indices:
    """Return what, added to a later place, numbers a pair in the order 1:2, 1:3, ..., 2:3."""
    return places * (2 * size - places - 1) // 2 - places - 1


def _visits(clusters: Clusters, parameters: int, name: str) -> Indices:
    if clusters.tie:
        raise DataError(clusters.tie.replace("corstr=", "logor="))
    if parameters > _MOST_PARAMETERS:
        raise DataError(
            f"With {clusters.n_visits:,} visits, logor={name!r} has {parameters:,} log odds "
            f"ratios, and the limit is {_MOST_PARAMETERS:,}. Use 'exchangeable' or 'nested'; or, "
            "if waves are times, give the number of each visit."
        )
    return clusters.positions


def _nested(clusters: Clusters) -> PairDesign:
    codes = clusters.require_subclusters().codes
    return PairDesign("nested", ("within", "between"), -codes, codes)


def _given(logor: Any, grouping: Grouping) -> PairDesign:
    clusters, z = grouping.clusters, np.array(finite_matrix(logor, "logor"), order="C")
    labels = tuple(map(str, getattr(logor, "columns", ())))
    labels = labels or tuple(f"alpha:{i + 1}" for i in range(z.shape[1]))
    count, pairs = clusters.n_visits, clusters.n_pairs
    by_visits = count * (count - 1) // 2
    if len(z) == by_visits == pairs:
        raise DataError(
            f"The {pairs} rows of logor could be the pairs of visits or the pairs of rows. For "
            "the pairs of rows, leave out waves."
        )
    if len(z) == by_visits:
        visits = _visits(clusters, 0, "")
        design = PairDesign("user-defined", labels, _before(visits, count), visits, z, True)
        used = z[clusters.visit_counts[np.triu_indices(count, 1)] > 0]
    elif len(z) == pairs:
        design, used = _by_pairs(labels, z, grouping), z
    else:
        raise DataError(
            f"logor has {len(z):,} rows. Give it one for each of the {by_visits:,} pairs of "
            f"visits, or for each of the {pairs:,} pairs of rows within clusters, without the rows "
            "that have missing values. The order is 1:2, 1:3, ..., 2:3, ..."
        )
    sizes = np.abs(used).max(axis=0, initial=0)
    if not sizes.all() or np.linalg.matrix_rank(used / sizes, rtol=1e-7) < len(labels):
        raise DataError(
            "The columns of logor are collinear among the pairs that occur. Drop those that are "
            "redundant, or centre them."
        )
    return design


def _by_pairs(labels: tuple[str, ...], z: Floats, grouping: Grouping) -> PairDesign:
    """As with zcor, the rows of z follow the clusters and their rows in the order of the data."""
    clusters, order = grouping.clusters, grouping.order
    if order is not None:
        owners, sizes = clusters.owners, clusters.sizes
        places = np.empty(len(order), np.int64)
        places[np.lexsort((order, owners))] = ranges_of(0 * sizes, sizes)
        appearance = np.argsort(np.minimum.reduceat(order, clusters.starts[:-1]))
        bases = np.empty(clusters.count, np.int64)
        bases[appearance] = offsets_of((sizes * (sizes - 1) // 2)[appearance])[:-1]
        first, second = clusters.pairs()
        low, high = np.sort([places[first], places[second]], axis=0)
        z = z[bases[owners[first]] + _before(low, sizes[owners[first]]) + high]
    rows = np.arange(clusters.n_rows)
    return PairDesign("user-defined", labels, clusters.pair_starts[:-1] - rows - 1, rows, z)


_DESIGNS: dict[str, Callable[[Clusters], PairDesign]] = {
    "exchangeable": _exchangeable,
    "fullclust": _fullclust,
    "toeplitz": _toeplitz,
    "nested": _nested,
}
