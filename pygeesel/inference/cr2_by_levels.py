"""CR2 where each cluster lies in one level of a large factor, without a column for each level.

A cluster's adjustment needs only the dense columns and its own level's. ``satterthwaite`` explains
the degrees of freedom. Here, two clusters of different levels meet in the dense columns alone.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pygeesel.algebra.bias_reduction import Columns, Correlation
from pygeesel.algebra.bordered import ABSENT, row_squares
from pygeesel.algebra.compressed import Compressed
from pygeesel.algebra.cross_products import cross_product
from pygeesel.algebra.levels import Folded
from pygeesel.algebra.leverage import cluster_sums
from pygeesel.arrays import Floats, Indices
from pygeesel.inference.covariance import Covariance, blind_spots
from pygeesel.inference.satterthwaite import (
    HEAVY,
    adjustment_of,
    all_pairs,
    hotelling_degrees,
    pair_spread,
)
from pygeesel.runtime import require_memory, serial_blas

_MOST_CANCELLED = 1e7
_FEW_DENSE = 40  # The sums that serve all coefficients have the fourth power of this many cells.


def cr2_by_levels(
    columns: Columns,
    sd: Floats,
    clusters: Indices,
    correlation: Correlation,
    name: str = "CR2",
    bread: tuple[Compressed, Compressed] | None = None,
) -> Covariance:
    """Return the covariance, for ``columns`` whose design and root are compressed.

    ``bread`` is another root for the covariance, and the matrix that turns the columns' into it.
    """
    root: Any = columns.root
    with serial_blas():
        folded = Folded.of(columns.x @ root, clusters)
        own = columns._replace(x=folded.columns, root=None)
        adjustment = adjustment_of(own, sd, clusters, correlation)
        white, adjusted = adjustment.rows()
        basis, residuals = white[:, :-1], white[:, -1]
        if bread is not None:
            root, turn = bread
            adjusted = Folded.of(folded.unfolded(adjusted, clusters) @ turn, clusters).columns
        meat = cross_product(folded.unfolded(cluster_sums(adjusted, residuals, clusters)))
        score = folded.unfolded(cluster_sums(basis, residuals, clusters)).sum(axis=0)
        floor, blind = blind_spots(meat, float(np.mean(residuals**2)), score)
    degrees = LevelDegrees(folded._replace(columns=basis), adjusted, clusters)
    return Covariance(name, root, meat, degrees, False, floor, blind, adjustment.count)


class LevelDegrees:
    """Satterthwaite's degrees of freedom, from the folded basis and the adjusted one."""

    is_hotelling: ClassVar[bool] = True

    def __init__(self, basis: Folded, adjusted: Floats, clusters: Indices) -> None:
        self._basis, self._adjusted, self._clusters = basis, adjusted, clusters
        self._k = basis.like.dense.shape[1]

    def each(self, rows: Any) -> Floats:
        from scipy.sparse import csr_array

        like, found = self._basis.like, np.full(len(rows), np.inf)
        if like.is_like(rows):
            rows = replace(rows, levels=like.levels)
        else:
            rows = np.asarray(rows)
            parts = rows[:, like.dense_places], csr_array(rows[:, like.sparse_places])
            rows = Compressed(*parts, like.order, like.levels)
        if self._k <= _FEW_DENSE and len(rows):
            with serial_blas(), np.errstate(divide="ignore", invalid="ignore"):
                found = self._within_levels(rows / np.sqrt(row_squares(rows))[:, None])
        for row in np.flatnonzero(np.isinf(found)):
            found[row] = self._wishart(rows[row][None])
        return found

    def joint(self, rows: Floats) -> float:
        return hotelling_degrees(self._wishart(rows), len(rows))

    @cached_property
    def _by_level(self) -> list[Indices]:
        """The clusters of each row of ``members``."""
        return _grouped(self._basis.levels, len(self._basis.members))

    @cached_property
    def _products(self) -> tuple[Floats, Floats]:
        """Each cluster's matrices that turn a contrast into f and a'a; see ``Sums``."""
        adjusted, clusters = self._adjusted, self._clusters
        cells = len(self._basis.levels) * adjusted.shape[1] ** 2
        require_memory(24 * cells, "CR2's degrees of freedom", "Use fewer terms.")
        shared, own = (
            np.stack([cluster_sums(other, column, clusters) for column in adjusted.T], axis=2)
            for other in (self._basis.columns, adjusted)
        )
        return shared, own

    @cached_property
    def _quartics(self) -> tuple[Floats, ...]:
        """The ``_sums`` of a contrast d of the dense columns, as forms in the cells of dd'."""
        (shared, own), k = self._products, self._k
        width = shared.shape[1]
        mean, corner, spread, lost = np.zeros(k * k), *np.zeros((3, k * k, k * k))
        weights = np.repeat([2**0.5, 1.0], [k, width - k])[:, None, None]
        for chosen in self._by_level:
            maps, kept = shared[chosen, :, :k], own[chosen, :k, :k].reshape(len(chosen), k * k)
            taken = (maps.mT @ maps).reshape(kept.shape)
            flat = maps.reshape(len(chosen), width * k)
            gram = (flat.T @ flat).reshape(width, k, width, k).transpose(0, 2, 1, 3)
            border = (gram[k:] * weights).reshape((width - k) * width, k * k)
            mean += np.sum(kept - taken, axis=0)
            corner += gram[:k, :k].reshape(corner.shape)
            spread += np.vstack([kept, border]).T @ np.vstack([kept - 2 * taken, border])
            lost += taken.T @ taken
        return mean, spread, lost, corner

    def _within_levels(self, units: Compressed) -> Floats:
        """Return those of the contrasts that touch one level at most, and infinity for others."""
        k, folded = self._k, Folded.of(units, np.arange(len(units)))
        pairs = (units.dense[:, :, None] * units.dense[:, None]).reshape(len(units), k * k)
        mean, spread, lost, corner = (pairs @ each.T for each in self._quartics)
        sums = np.column_stack(
            [mean, *(np.sum(each * pairs, 1) for each in (spread, lost)), corner]
        )
        groups = _grouped(folded.levels, len(folded.members))[:-1]
        for rows, chosen in zip(groups, self._by_level, strict=False):
            if len(rows):
                whole = folded.columns[rows]
                both = self._sums(
                    chosen, np.vstack([whole, whole * (np.arange(whole.shape[1]) < k)])
                )
                sums[rows] += both[: len(rows)] - both[len(rows) :]
        mean, spread, lost = sums[:, :3].T
        variance = spread + row_squares(sums[:, 3:])
        degrees = np.where(mean > 1e-12, mean**2 / variance, np.nan)
        # A cluster of nearly full leverage swamps those sums, and needs a term of its own. It may
        # swamp only the dense columns' part, which the level's then takes back.
        cancelled = np.square(np.abs(pairs) @ np.sqrt(self._quartics[2].diagonal()))
        is_other = (lost + cancelled > _MOST_CANCELLED * variance) & (mean > 1e-12)
        is_other |= row_squares(folded.unfolded(folded.columns) - units) > 0
        return np.where(is_other, np.inf, degrees)

    def _sums(self, chosen: Indices, contrasts: Floats) -> Floats:
        """Return what one level's clusters add to the mean, spread, lost and the corner of ff'."""
        (shared, own), k = self._products, self._k
        f = (shared[chosen] @ contrasts.T).transpose(2, 0, 1)
        kept, taken = np.sum(own[chosen] @ contrasts.T * contrasts.T, 1).T, np.square(f).sum(axis=2)
        gram = f.mT @ f
        squares = np.square(gram[:, k:])
        spread = np.sum(kept * (kept - 2 * taken), 1) + squares.sum((1, 2))
        spread += squares[:, :, :k].sum((1, 2))
        totals = np.sum(kept - taken, 1), spread, np.square(taken).sum(axis=1)
        return np.column_stack([*totals, gram[:, :k, :k].reshape(len(gram), k * k)])

    def _wishart(self, rows: Floats) -> float:
        """Return what ``wishart_degrees`` would of the unfolded basis."""
        basis, k, q = self._basis, self._k, len(rows)
        (shared, own), levels = self._products, basis.levels
        width, members = shared.shape[1], basis.members[levels]
        require_memory(32 * q * (q + width) * (len(levels) + q * width), "this test", "Test fewer.")
        with serial_blas(), np.errstate(invalid="ignore"):
            units = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).T
            dense = np.broadcast_to(units[basis.like.dense_places], (len(levels), k, q))
            sparse = units[basis.like.sparse_places][members] * (members != ABSENT)[:, :, None]
            units = np.concatenate([dense, sparse], axis=1)
            own, shared = units.mT @ own @ units, (shared @ units).mT
            if not np.isfinite(mean := np.sum(own - shared @ shared.mT, axis=0)).all():
                return np.nan
            values, vectors = np.linalg.eigh(mean)
            if not values[0] > 1e-12:
                return np.nan
            standard = (vectors / np.sqrt(values)).T
            own, shared = standard @ own @ standard.T, standard @ shared
            lost = shared @ shared.mT
            is_heavy = lost.trace(0, 1, 2) > HEAVY
            light = np.where(is_heavy[:, None, None], 0.0, shared)
            total = pair_spread(own - lost).sum() - pair_spread(lost[~is_heavy]).sum()
            total += _all_pairs(light[..., :k])
            for chosen in self._by_level:
                total += _all_pairs(light[chosen]) - _all_pairs(light[chosen, :, :k])
            for one in np.flatnonzero(is_heavy):
                meets = (levels == levels[one])[:, None, None] | (np.arange(width) < k)
                terms = pair_spread(shared[one] @ (shared * meets).mT) * (2 - is_heavy)
                total += np.delete(terms, one).sum()
        return float(q * (q + 1) / total)


def _grouped(levels: Indices, count: int) -> list[Indices]:
    """Return the positions of each level, and last those of none."""
    codes = levels % count
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes, None, count).cumsum()[:-1])


def _all_pairs(shared: Floats) -> float:
    """Return the sum of ``pair_spread`` over the products of all pairs of these clusters."""
    count, q, width = shared.shape
    flat = shared.reshape(count, q * width)
    return all_pairs((flat.T @ flat).reshape(q, width, q, width))
