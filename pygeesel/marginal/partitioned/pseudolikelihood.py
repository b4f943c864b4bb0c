"""The Gaussian pseudo-likelihood, from residuals that each partition pools by its own groups."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.marginal.gaussian_terms import MatrixTerms
from pygeesel.marginal.moments import Moments, Residuals
from pygeesel.marginal.partitioned.census import by_pattern
from pygeesel.marginal.pseudolikelihood import Maximiser
from pygeesel.marginal.spectra import Ar1Terms, ExchangeableTerms
from pygeesel.marginal.structures import Ar1, Exchangeable, Structure
from pygeesel.marginal.totals import Tally


def _spectral(pool: Callable[..., None], spaces: int, groups: Any, rows: Residuals) -> Tally:
    sums = np.zeros((spaces, len(groups[0])))
    pool(rows.pearson, rows.clusters.starts, groups[1].astype(np.int64, copy=False), sums)
    return Tally(groups[0], sums.T)


def _by_size(rows: Residuals) -> Tally:
    return _spectral(ExchangeableTerms.pool, 2, rows.clusters.size_groups, rows)


def _by_gap(rows: Residuals) -> Tally:
    return _spectral(Ar1Terms.pool, 3, rows.clusters.gap_groups, rows)


def _by_pattern(rows: Residuals) -> dict[int, Tally]:
    def products(lines: np.ndarray, firsts: np.ndarray) -> Floats:
        e = rows.pearson[lines]
        return np.stack([np.add.reduceat(e * column[:, None], firsts) for column in e.T], 1)

    return by_pattern(rows.clusters, products)


def pooling_for(structure: Structure) -> Callable[[Residuals], Any]:
    """Return the total that the structure's pseudo-likelihood is a function of."""
    if isinstance(structure, Exchangeable | Ar1):
        return _by_size if isinstance(structure, Exchangeable) else _by_gap
    return _by_pattern


class _Exchangeable(ExchangeableTerms):
    def load(self, pearson: Any, variance: float) -> None:
        self.sums = variance * self.added + np.ascontiguousarray(pearson.sums.T)


class _Ar1(Ar1Terms):
    load = _Exchangeable.load


class _Matrix(MatrixTerms):
    """The census lists each pattern once, so the counts are put right here."""

    def __init__(self, structure: Structure, census: Any, anchored: bool) -> None:
        super().__init__(structure, census, anchored, pooled=True)
        self._members = [chosen for chosen, _, _ in census.pattern_groups]
        for i, chosen in enumerate(self._members):
            counts = census.pattern_counts[chosen] + self._blocks[i].added
            self._blocks[i] = self._blocks[i]._replace(counts=counts)
        self.n_rows = sum(float(b.counts.sum()) * b.cells.shape[1] for b in self._blocks)

    def load(self, pearson: Any, variance: float) -> None:
        self._products = [b.added * variance * np.eye(b.rows.shape[1])[None] for b in self._blocks]
        for i, chosen in enumerate(self._members):
            sums = pearson[self._blocks[i].rows.shape[1]].sums[chosen - chosen.min()]
            self._products[i] = self._products[i] + sums


class PooledMaximiser(Maximiser):
    """Climbs on the pooled totals, without a pass of its own."""

    def __call__(self, structure: Structure, moments: Moments, alpha: Floats) -> Floats:
        census, terms = moments.clusters, self._terms
        if terms is None and isinstance(structure, Exchangeable):
            terms = _Exchangeable(census, self._p, self._anchored, pooled=True)
        elif terms is None and isinstance(structure, Ar1):
            terms = _Ar1(census, self._anchored, pooled=True)
        self._terms = terms = terms or _Matrix(structure, census, self._anchored)
        terms.load(moments.rows.total(pooling_for(structure)), moments.squares / census.n_rows)
        return terms.alpha(terms.climb(terms.start(alpha)))
