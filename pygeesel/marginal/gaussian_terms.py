"""The sums L = sum log det R and Q = sum e'R^-1 e, as functions of the correlation parameters.

Clusters that share a matrix are pooled into a group, so an evaluation does not visit the rows.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pygeesel.arrays import Floats, Indices
from pygeesel.marginal.clusters import WAY_OUT, Clusters
from pygeesel.marginal.structures import Autoregressive, Structure, UserDefined
from pygeesel.runtime import require_memory

COLLAPSED = 1e-9  # A row's variance, given those before it.
DOMINANT = 0.05  # The variance of a cluster's mean, over that of independent rows.
_MOST_STEPS = 100
_MOST_HALVINGS = 30
_CLOSE = 1e-3  # From a fall this small, Newton's step needs no check.
_DIFFERENCE = 1e-5
_CELLS_AT_ONCE = 1_000_000
_BARRIER = 1e-9  # The weight of a cluster with all the visits, where the data have none.


class Unbounded(Exception):
    """The pseudo-likelihood rises for ever towards a singular correlation."""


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

    If ``anchored``, one of the largest clusters is added, and a share of one to the other groups,
    with uncorrelated residuals. That bounds the pseudo-likelihood.
    """

    n_rows: float

    @abstractmethod
    def load(self, pearson: Floats, variance: float) -> None:
        """Take in the residuals, and the variance of those that anchor."""

    @abstractmethod
    def climb(self, point: Floats) -> Floats:
        """Return the nearest maximum, or raise Unbounded."""

    @abstractmethod
    def at(self, point: Floats) -> Terms | None:
        """Return the terms, or None where some R is not positive definite."""

    @abstractmethod
    def by_cluster(self, values: Floats) -> Floats:
        """Sum the values of groups that were not pooled over each cluster."""

    def start(self, alpha: Floats) -> Floats:
        return self.inward(alpha)

    def inward(self, alpha: Floats) -> Floats:
        return alpha

    def alpha(self, point: Floats) -> Floats:
        return point

    def stretch(self, point: Floats) -> float:
        """Return the slope of alpha in the point."""
        return 1.0


class NewtonTerms(GaussianTerms):
    """Terms of several parameters, which Newton's method climbs."""

    _anchored: bool

    @abstractmethod
    def is_definite(self, point: Floats) -> bool:
        """Tell whether every R is positive definite."""

    def climb(self, point: Floats) -> Floats:
        if not len(point) or (terms := self.at(point)) is None:
            return point
        for _ in range(_MOST_STEPS):
            step, fall = _newton_step(terms, self.n_rows)
            if fall < _CLOSE and self.is_definite(point + step):
                return point + step
            level = _objective(terms, self.n_rows)
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self.at(point + share * step)
                if trial and _objective(trial, self.n_rows) < level - 0.1 * share * fall:
                    point, terms = point + share * step, trial
                    break
            else:
                break
            if terms.least_variance < COLLAPSED:
                raise Unbounded
        if not self._anchored:  # Only a ridge towards a singular matrix holds Newton up so.
            raise Unbounded
        return point


class _Block(NamedTuple):
    """Groups of one size, which start at ``firsts`` among the lines of ``rows``.

    ``cells`` tells where each cell of R is among the correlations. ``added`` is the part of the
    ``counts`` that has uncorrelated residuals.
    """

    rows: Indices
    firsts: Indices
    cells: Indices
    counts: Floats
    added: float


class MatrixTerms(NewtonTerms):
    """Any structure, with a matrix for each pattern of visits or, under zcor, for each cluster."""

    def __init__(
        self, structure: Structure, clusters: Clusters, anchored: bool, pooled: bool
    ) -> None:
        self._structure, self._clusters, self._blocks, members = structure, clusters, [], []
        self._anchored = anchored
        size, visits = structure.size(clusters), clusters.n_visits
        cells = 2 * clusters.n_pairs if structure.by_pair else visits**2
        require_memory(24 * cells * size, "the pseudo-likelihood's derivatives", WAY_OUT)
        for chosen, rows, firsts in clusters.pattern_groups:
            if structure.by_pair or not pooled:
                firsts = np.arange(len(rows))
            require_memory(64 * len(firsts) * rows.shape[1] ** 2, "the pseudo-likelihood", WAY_OUT)
            added = anchored / (
                len(firsts) if rows.shape[1] == clusters.largest else clusters.count
            )
            counts = np.diff(firsts, append=len(rows)) + added
            self._blocks.append(_Block(rows, firsts, self._cells(rows[firsts]), counts, added))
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
            every, nobody = np.arange(cells).reshape(1, visits, visits), np.empty((0, visits), int)
            self._blocks.append(_Block(nobody, nobody[:, 0], every, np.array([_BARRIER]), _BARRIER))
        self.n_rows = sum(float(b.counts.sum()) * b.cells.shape[1] for b in self._blocks)

    def load(self, pearson: Floats, variance: float) -> None:
        self._products = []
        for rows, firsts, _, _, added in self._blocks:
            e, products = pearson[rows], added * variance * np.eye(rows.shape[1])[None]
            if len(e):
                sums = [np.add.reduceat(e * column[:, None], firsts) for column in e.T]
                products = products + np.stack(sums, 1)
            self._products.append(products)

    def is_definite(self, point: Floats) -> bool:
        return self._factors(point) is not None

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

    def at(self, point: Floats) -> Terms | None:
        if (factors := self._factors(point)) is None:
            return None
        slopes, q = self._slopes, len(point)
        if isinstance(self._structure, Autoregressive):  # The others are linear in alpha.
            slopes = self._differences(point)
        log_det, least, by_group, curvatures = 0.0, 1.0, [], np.zeros((2, q, q))
        for block, products, factor in zip(self._blocks, self._products, factors, strict=True):
            cells, counts = block.cells, block.counts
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


def _objective(terms: Terms, n: float) -> float:
    return terms.log_det + n * math.log(terms.squares) if terms.squares > 0 else math.inf


def _newton_step(terms: Terms, n: float) -> tuple[Floats, float]:
    """Return the step, and the fall that its slope promises. It is Fisher's where need be."""
    of_log_det, of_squares = terms.log_det_slopes.sum(axis=0), terms.square_slopes.sum(axis=0)
    of_squares = of_squares / terms.squares
    slope = of_log_det + n * of_squares
    bend = terms.square_curvature / terms.squares - of_squares[:, None] * of_squares
    observed = n * bend - terms.information
    expected = terms.information - of_log_det[:, None] * of_log_det / n
    for share in (0.0, 0.1, 0.5, 1.0):
        curvature = (1 - share) * observed + share * expected
        _, step, failed = lapack.dposv(curvature, -slope)
        if not failed:
            return step, float(-slope @ step)
    raise Unbounded
