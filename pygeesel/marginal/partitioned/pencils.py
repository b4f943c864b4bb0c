"""Sums from which the Gram matrix follows for any alpha.

With them, the pass that gives alpha also gives the estimating equations under that alpha.
"""

from typing import Any

import numpy as np

from pygeesel.algebra.bordered import Bordered
from pygeesel.algebra.conditioning import Change
from pygeesel.algebra.leverage import cluster_sums
from pygeesel.arrays import Floats
from pygeesel.marginal import whitening
from pygeesel.marginal.partitioned.census import Census
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.structures import Ar1, Exchangeable, Structure
from pygeesel.marginal.totals import Tally

_MOST_CELLS = 250_000
_LEAST_EIGENVALUE = 1e-3  # Over the largest. Below it, a difference of sums loses too many digits.


class ExchangeablePencil:
    """(1 - alpha) R^-1 is I - 11' alpha / (1 + (m - 1) alpha), for a cluster of size m."""

    @staticmethod
    def sums(problem: GeeProblem, evaluated: Floats, change: Change | None, whole: bool) -> Any:
        clusters, (sizes, group, counts) = problem.clusters, problem.clusters.size_groups
        x, owners = np.asarray(problem.x), clusters.owners
        totals = cluster_sums(x, evaluated[1], owners)
        if change is not None:
            totals[:, change.columns] = cluster_sums(change.swaps(x).columns, evaluated[1], owners)
        totals = np.column_stack([totals, clusters.sums(evaluated[2])])
        if len(sizes) > 1:
            totals = totals[np.argsort(group, kind="stable")]
        squares = np.array([each.T @ each for each in np.split(totals, np.cumsum(counts)[:-1])])
        plain = problem.sums(evaluated, whitening.INDEPENDENT, change, whole=True)[0]
        return plain.corner, Tally(sizes, squares)

    @staticmethod
    def gram(sums: Any, alpha: float) -> Bordered | None:
        plain, by_size = sums
        values = 1 + (by_size.keys - 1) * alpha
        if min(1 - alpha, values.min()) < _LEAST_EIGENVALUE * max(1 - alpha, values.max()):
            return None
        return Bordered.whole((plain - np.tensordot(alpha / values, by_size.sums, 1)) / (1 - alpha))


class Ar1Pencil:
    """Without missed visits, (1 - alpha^2) R^-1 is a quadratic in alpha. Three values fix it."""

    @staticmethod
    def sums(problem: GeeProblem, evaluated: Floats, change: Change | None, whole: bool) -> Any:
        probes: Any = (whitening.autoregressive(a, problem.clusters) for a in (-0.5, 0.0, 0.5))
        return tuple(problem.sums(evaluated, each, change, whole=whole)[0] for each in probes)

    @staticmethod
    def gram(sums: Any, alpha: float) -> Bordered | None:
        if 1 - abs(alpha) < 2 * _LEAST_EIGENVALUE:
            return None
        shares = [0.75 * alpha * (2 * alpha - 1), 1 - 4 * alpha**2, 0.75 * alpha * (2 * alpha + 1)]
        low, plain, high = (
            each * float(share / (1 - alpha**2)) for each, share in zip(sums, shares, strict=True)
        )
        return low + plain + high


def pencil_for(structure: Structure, census: Census, p: int, is_dense: bool) -> Any:
    """Return the structure's pencil, or None if it has none of a modest size."""
    if type(structure) is Exchangeable:
        is_small = is_dense and len(census.size_groups[0]) * (p + 1) ** 2 <= _MOST_CELLS
        return ExchangeablePencil if is_small else None
    if type(structure) is Ar1 and census.times is None and census.gap_groups[0][-1] <= 1:
        return Ar1Pencil if is_dense or not census.is_crossed else None
    return None
