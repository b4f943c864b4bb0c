"""The sums L = sum log det R and Q = sum e'R^-1 e, as functions of the correlation parameters.

Clusters that share a matrix are pooled into a group, so an evaluation does not visit the rows.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.marginal.clusters import WAY_OUT, Clusters
from pygeesel.marginal.moments import at_distance_one
from pygeesel.marginal.structures import Ar1, Autoregressive, Exchangeable, Structure, UserDefined
from pygeesel.runtime import require_memory

_DIFFERENCE = 1e-5
_DOMINANT = 0.05  # The variance of a cluster's mean, over that of independent rows.
_CELLS_AT_ONCE = 1_000_000
_BARRIER = 1e-9  # The weight of a cluster with all the visits, where the data have none.


class Terms(NamedTuple):
    """L and Q at one point. The slopes have a row for each group.

    With D the slope of R in a parameter, ``information`` sums tr(R^-1 D R^-1 D), and
    ``square_curvature`` sums 2 e'R^-1 D R^-1 D R^-1 e.
    """

    log_det: float
    squares: float
    group_squares: Floats
    log_det_slopes: Floats
    square_slopes: Floats
    information: Floats
    square_curvature: Floats
    least_variance: float


class GaussianTerms(ABC):
    """The terms of some residuals, at a ``point`` that holds the parameters which have data.

    A positive ``anchor`` adds one of the largest clusters, and a share of one to the other
    groups, with uncorrelated residuals of that variance. That bounds the pseudo-likelihood.
    """

    n_rows: float

    @abstractmethod
    def at(self, point: Floats) -> Terms | None:
        """Return the terms, or None where some R is not positive definite."""

    @abstractmethod
    def by_cluster(self, values: Floats) -> Floats:
        """Sum the values of groups that were not pooled over each cluster."""

    def allows(self, point: Floats) -> bool:
        return self.at(point) is not None

    def is_doomed(self, point: Floats, n_coefficients: int) -> bool:
        """Tell whether the point is on its way to a singular correlation, though not yet there."""
        return False

    def start(self, alpha: Floats) -> Floats:
        return self.inward(alpha)

    def inward(self, alpha: Floats) -> Floats:
        return alpha

    def alpha(self, point: Floats) -> Floats:
        return point

    def stretch(self, point: Floats) -> float:
        """Return the slope of alpha in the point."""
        return 1.0


def terms_of(
    structure: Structure, clusters: Clusters, pearson: Floats, anchor: float, pooled: bool = True
) -> GaussianTerms:
    """Reduce the residuals to what the structure's terms depend on."""
    if isinstance(structure, Exchangeable):
        return _ExchangeableTerms(clusters, pearson, anchor, pooled)
    if isinstance(structure, Ar1):
        return _Ar1Terms(clusters, pearson, anchor, pooled)
    return _MatrixTerms(structure, clusters, pearson, anchor, pooled)


class _Spectral(GaussianTerms):
    """One parameter, and matrices whose eigenvectors do not depend on it.

    Each column is a group and each row an eigenspace, with its ``counts`` of dimensions and the
    ``sums`` of the squared residuals in it.
    """

    counts: Floats
    sums: Floats

    @abstractmethod
    def eigenvalues(self, value: float) -> tuple[Floats, Floats]:
        """Return them, and their slopes."""

    def allows(self, point: Floats) -> bool:
        return bool(self.eigenvalues(point.item())[0].min() > 1e-11)

    def at(self, point: Floats) -> Terms | None:
        values, slopes = self.eigenvalues(point.item())
        if not (least := values.min()) > 1e-11:
            return None
        rates, shares = slopes / values, self.sums / values
        of_log_det, of_squares = self.counts * rates, shares * rates
        squares = shares.sum(axis=0)
        return Terms(
            float(np.vdot(self.counts, np.log(values))),
            float(squares.sum()),
            squares,
            of_log_det.sum(axis=0)[:, None],
            -of_squares.sum(axis=0)[:, None],
            np.array([[np.vdot(of_log_det, rates)]]),
            np.array([[2 * np.vdot(of_squares, rates)]]),
            least,
        )


class _ExchangeableTerms(_Spectral):
    """A cluster's mean has the eigenvalue 1 + (m - 1) alpha, and its contrasts 1 - alpha."""

    def __init__(self, clusters: Clusters, pearson: Floats, anchor: float, pooled: bool) -> None:
        sizes, of_means = clusters.sizes, clusters.sums(pearson) ** 2 / clusters.sizes
        of_contrasts, counts = clusters.sums(pearson**2) - of_means, np.ones(clusters.count)
        if pooled:
            sizes, group, counts = clusters.size_groups
            of_means, of_contrasts = np.bincount(group, of_means), np.bincount(group, of_contrasts)
        self._clusters = clusters
        dimensions = np.array([np.ones(len(sizes)), sizes - 1])
        self._slopes = np.array([sizes - 1.0, -np.sign(sizes - 1.0)])
        self.counts, self.sums = counts * dimensions, np.array([of_means, of_contrasts])
        if anchor:
            added = dimensions * np.where(sizes == clusters.largest, 1, 1 / clusters.count)
            self.counts, self.sums = self.counts + added, self.sums + anchor * added
        self.n_rows = float(self.counts.sum())

    def eigenvalues(self, value: float) -> tuple[Floats, Floats]:
        return 1 + value * self._slopes, self._slopes

    def is_doomed(self, point: Floats, n_coefficients: int) -> bool:
        # The coefficients can fit the means of the largest clusters, whose variance then vanishes.
        sizes, _, counts = self._clusters.size_groups
        return bool(counts[-1] <= n_coefficients and 1 + (sizes[-1] - 1) * point.item() < _DOMINANT)

    def by_cluster(self, values: Floats) -> Floats:
        return values


class _Ar1Terms(_Spectral):
    """A chain's density is that of its pairs of neighbours, over that of the rows they share.

    A pair's sum has the eigenvalue 1 + rho, and its difference 1 - rho. The third row takes the
    single rows out again. The point is the correlation at the typical distance.
    """

    def __init__(self, clusters: Clusters, pearson: Floats, anchor: float, pooled: bool) -> None:
        gaps, group, counts = clusters.gap_groups  # The first is for the clusters' first rows.
        self._clusters, self._timed = clusters, clusters.times is not None
        self._unit = clusters.typical_gap if self._timed else 1.0
        before = np.concatenate([[0.0], pearson[:-1]])
        before[clusters.starts[:-1]] = 0.0
        own, earlier, products = pearson**2, before**2, pearson * before
        if pooled:
            own, earlier, products = np.array(
                [np.bincount(group, v) for v in (own, earlier, products)], float
            )
        else:
            gaps, counts = gaps[group], np.ones(len(group))
        paired = gaps > 0
        if anchor:
            added = counts * paired / clusters.count
            counts, own, earlier = counts + added, own + anchor * added, earlier + anchor * added
        half = (own + earlier) / 2
        self.sums = np.array([half + products, half - products, -earlier])
        self.counts = np.array([counts, counts, -counts])
        self.n_rows, self._signs = float(counts.sum()), np.outer([1.0, -1.0, 0.0], paired)
        self._gaps = np.where(paired, gaps / self._unit, 1.0)

    def eigenvalues(self, value: float) -> tuple[Floats, Floats]:
        if not (0 if self._timed else -1) < value < 1:
            return 0 * self._signs, self._signs
        power = value ** (self._gaps - 1)
        return 1 + self._signs * (value * power), self._signs * (self._gaps * power)

    def start(self, alpha: Floats) -> Floats:
        if alpha.any():
            return self.inward(alpha)
        # At zero, pairs further apart than one visit have no slope.
        total, difference = self.sums[:2] @ self._signs[0]
        guess = 0.99 * (total - difference) / (total + difference or 1.0)
        return np.array([max(guess, 0.0) if self._timed else guess])

    def inward(self, alpha: Floats) -> Floats:
        return alpha**self._unit

    def alpha(self, point: Floats) -> Floats:
        if not self._timed:
            return point
        return np.array([at_distance_one(point.item(), self._unit) if point > 1e-9 else 0.0])

    def stretch(self, point: Floats) -> float:
        return float(point.item() ** (1 / self._unit - 1) / self._unit)

    def by_cluster(self, values: Floats) -> Floats:
        return self._clusters.sums(values)


class _Block(NamedTuple):
    """Groups of one size: where each cell of R is among the correlations, and the sums of ee'."""

    cells: Indices
    counts: Floats
    products: Floats


class _MatrixTerms(GaussianTerms):
    """Any structure, with a matrix for each pattern of visits or, under zcor, for each cluster."""

    def __init__(
        self, structure: Structure, clusters: Clusters, pearson: Floats, anchor: float, pooled: bool
    ) -> None:
        self._structure, self._clusters, self._blocks, members = structure, clusters, [], []
        size, visits = structure.size(clusters), clusters.n_visits
        cells = 2 * clusters.n_pairs if structure.by_pair else visits**2
        require_memory(24 * cells * size, "the pseudo-likelihood's derivatives", WAY_OUT)
        for chosen, rows, firsts in clusters.pattern_groups:
            if structure.by_pair or not pooled:
                firsts = np.arange(len(rows))
            e, counts = pearson[rows], np.diff(firsts, append=len(rows)).astype(float)
            require_memory(64 * len(firsts) * e.shape[1] ** 2, "the pseudo-likelihood", WAY_OUT)
            products = np.stack(
                [np.add.reduceat(e * e[:, [j]], firsts) for j in range(e.shape[1])], 1
            )
            if anchor:
                added = 1 / (len(firsts) if e.shape[1] == clusters.largest else clusters.count)
                counts, products = counts + added, products + added * anchor * np.eye(e.shape[1])
            self._blocks.append(_Block(self._cells(rows[firsts]), counts, products))
            members.append(chosen)
        self._order = np.argsort(np.concatenate(members))
        self._known: np.ndarray = np.ones(size, dtype=bool)
        self._slopes = self._differences(np.zeros(size))
        if not isinstance(structure, Autoregressive):
            seen = np.zeros(self._slopes.shape[1], dtype=bool)
            for block in self._blocks:
                seen[block.cells] = True
            self._known = np.count_nonzero(self._slopes[:, seen], axis=1) > 0
            self._slopes = self._slopes[self._known]
        if pooled and self._known.all() and clusters.largest < visits and not structure.by_pair:
            whole = _BARRIER * np.mean(pearson**2) * np.eye(visits)
            every = np.arange(cells).reshape(1, visits, visits)
            self._blocks.append(_Block(every, np.array([_BARRIER]), whole[None]))
        self.n_rows = sum(float(b.counts.sum()) * b.cells.shape[1] for b in self._blocks)

    def _cells(self, rows: Indices) -> Indices:
        if not self._structure.by_pair:
            visits = self._clusters.positions[rows]
            return visits[:, :, None] * self._clusters.n_visits + visits[:, None]
        low, apart = (
            np.minimum(rows[:, :, None], rows[:, None]),
            abs(rows[:, :, None] - rows[:, None]),
        )
        return np.where(apart, self._clusters.pair_starts[low] + apart, 0)

    def _correlations(self, point: Floats) -> Floats:
        structure, alpha = self._structure, np.nan_to_num(self.alpha(point))
        if isinstance(structure, UserDefined):
            return np.append(1.0, np.asarray(structure.given) @ structure.weights(alpha))
        return structure.matrix(alpha, self._clusters, self._clusters.n_visits).ravel()

    def _differences(self, point: Floats) -> Floats:
        steps = _DIFFERENCE * np.eye(len(point))
        rises = [self._correlations(point + h) - self._correlations(point - h) for h in steps]
        return np.reshape(rises, (len(point), len(self._correlations(point)))) / (2 * _DIFFERENCE)

    def inward(self, alpha: Floats) -> Floats:
        return alpha[self._known]

    def alpha(self, point: Floats) -> Floats:
        alpha = np.full(len(self._known), np.nan)
        alpha[self._known] = point
        return alpha

    def by_cluster(self, values: Floats) -> Floats:
        return values[self._order]

    def _factors(self, point: Floats) -> list[Floats] | None:
        correlations = self._correlations(point)
        try:
            factors = [
                np.linalg.cholesky(correlations[b.cells]).astype(float) for b in self._blocks
            ]
        except np.linalg.LinAlgError:
            return None
        return factors if all(f.diagonal(0, 1, 2).min() ** 2 > 1e-11 for f in factors) else None

    def allows(self, point: Floats) -> bool:
        return self._factors(point) is not None

    def at(self, point: Floats) -> Terms | None:
        if (factors := self._factors(point)) is None:
            return None
        slopes, q = self._slopes, len(point)
        if isinstance(self._structure, Autoregressive):  # The others are linear in alpha.
            slopes = self._differences(point)
        log_det, least, by_group, curvatures = 0.0, 1.0, [], np.zeros((2, q, q))
        for (cells, counts, products), factor in zip(self._blocks, factors, strict=True):
            pivots, batch = (
                factor.diagonal(0, 1, 2) ** 2,
                1 + _CELLS_AT_ONCE // (1 + q * cells[0].size),
            )
            log_det += float(counts @ np.log(pivots).sum(axis=1))
            least = min(least, pivots.min()) if counts[0] > _BARRIER else least
            for some in (slice(at, at + batch) for at in range(0, len(counts), batch)):
                inverse, n = np.linalg.inv(factor[some]), counts[some]
                white, change = (
                    inverse @ m @ inverse.mT for m in (products[some], slopes[:, cells[some]])
                )
                pulled, flat = change @ white, change.reshape(q, white.size)
                curvatures[0] += (change * n[:, None, None]).reshape(flat.shape) @ flat.T
                curvatures[1] += 2 * pulled.reshape(flat.shape) @ flat.T
                traces = white.trace(0, 1, 2), n * change.trace(0, 2, 3), -pulled.trace(0, 2, 3)
                by_group.append(np.vstack(traces).T)
        squares, of_log_det, of_squares = np.split(np.vstack(by_group), [1, 1 + q], axis=1)
        parts = squares[:, 0], of_log_det, of_squares, curvatures[0], curvatures[1]
        return Terms(log_det, float(squares.sum()), *parts, least)
