"""The weighted least-squares problem of one scoring step.

The normal equations solve it while they lose too few digits to matter. Otherwise, and to find
aliased columns, Householder reflections reduce the rows to a triangle, one block at a time. That
ignores a large factor's zeros, so there the normal equations get to name the aliased columns first.
"""

from typing import NamedTuple

import numpy as np

from pygeesel._ext.irls import TOTALS, Reduction, Sweep, solve_normal_equations
from pygeesel.algebra.aliasing import (
    ALIAS_TOLERANCE,
    MOST_INFLATION,
    reduce_triangle,
    suspected_relations,
)
from pygeesel.algebra.columns import SplitDesign, split_sparse_columns
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import FitError
from pygeesel.runtime import chunk_bounds, run_chunks, vector_level

STILL = 0.01  # A row whose linear predictor changes by less than this has not moved.
_CELLS_IN_CHUNK = 200_000
_UNEVEN = 1e-4


def may_hide_columns(root_weights: Floats, prior: Floats | None) -> bool:
    """Tell whether the working weights are so uneven that a sound column can pass for aliased."""
    if prior is not None:
        root_weights = root_weights[prior > 0] / np.sqrt(prior[prior > 0])
    return bool(root_weights.size and root_weights.min() < _UNEVEN * root_weights.max())


class Totals(NamedTuple):
    """What a pass over the rows found."""

    deviance: float
    valid: bool
    moving_rows: int


class Step(NamedTuple):
    """A solved problem: the new coefficients are zero outside the ``kept`` columns."""

    beta: Floats
    kept: Indices
    inverse_factor: Floats
    expected_fall: float


class WorkingProblem:
    """Evaluates a model at given coefficients, and solves for the next ones.

    ``x`` is column-major. ``eta`` holds the starting linear predictor, and is overwritten.
    Use it under ``serial_blas``.
    """

    def __init__(
        self,
        x: Floats,
        y: Floats,
        kernel: tuple[int, int, float, float],
        weights: Floats | None,
        offset: Floats | None,
        eta: Floats,
        tolerance: float = ALIAS_TOLERANCE,
    ) -> None:
        n, p = x.shape
        self.eta, self.mu, self.root_weights = eta, np.empty(n), np.empty(n)
        self._x, self._weights, self._tolerance = x, weights, tolerance
        self._kept = self._places = np.arange(p)
        self._ill_conditioned = self._may_regain = False
        self._relations: dict[int, Floats] = {}
        self._beta: Floats | None = None
        self._reduction = Reduction.NOTHING
        self._sums = np.empty((0, 0))

        vectors = (y, weights, offset, eta, self.mu, STILL)
        self._whole = Sweep(vector_level(), kernel, x, None, *vectors)
        self._bounds = chunk_bounds(n, max(_CELLS_IN_CHUNK // (p + 1), 16 * p))
        self._residual_place = p
        self._split = split_sparse_columns(x)
        if self._split is not None:
            dense, sparse, order = self._split
            self._compressed = Sweep(vector_level(), kernel, dense, sparse, *vectors)
            # Rows are cheap here, so clearing and adding each chunk's matrix must be rare.
            self._compressed_bounds = chunk_bounds(n, max(16_384, p * p // 4))
            self._residual_place = dense.shape[1]
            self._places = np.argsort(order)
            self._places += self._places >= self._residual_place

    def evaluate(self, beta: Floats | None, *, will_solve: bool = True) -> Totals:
        """Set eta, mu and the weights at ``beta``, or at the current eta if it is None."""
        self._beta = beta
        reduction = Reduction.TRIANGLE if self._ill_conditioned else Reduction.GRAM
        self._sweep(reduction if will_solve else Reduction.NOTHING)
        sums = self._sums
        totals = sums[0, :TOTALS] if len(sums) == 1 else sums[:, :TOTALS].sum(axis=0)
        deviance, invalid, moving = totals.tolist()
        return Totals(deviance, invalid == 0 and abs(deviance) < np.inf, int(moving))

    def solve(self) -> Step:
        """Solve the problem at the point last evaluated."""
        p = self._x.shape[1]
        if self._may_regain:
            self._kept, self._relations = np.arange(p), {}
        step = self._solve()
        self._may_regain = len(step.kept) < p and may_hide_columns(self.root_weights, self._weights)
        return step

    def _solve(self) -> Step:
        if not self._ill_conditioned:
            if self._reduction != Reduction.GRAM:
                self._sweep(Reduction.GRAM)
            if (step := self._solve_by_gram()) is not None:
                return step
        if self._reduction != Reduction.TRIANGLE:
            self._sweep(Reduction.TRIANGLE)
        return self._solve_by_triangle()

    def null_space(self) -> Floats:
        """Return a column for each direction that the last problem solved left undetermined."""
        p = self._x.shape[1]
        aliased = np.setdiff1d(np.arange(p), self._kept)
        basis = np.zeros((p, len(aliased)))
        basis[aliased, np.arange(len(aliased))] = 1.0
        if self._reduction == Reduction.TRIANGLE and len(aliased):
            from scipy.linalg import solve_triangular

            triangle = self._reduced[: len(self._kept)]
            basis[self._kept] = -solve_triangular(triangle[:, self._kept], triangle[:, aliased])
        elif self._relations:
            basis = np.column_stack([self._relations[j] for j in aliased.tolist()])
        return basis

    def _sweep(self, reduction: Reduction) -> None:
        sweep, bounds, beta = self._whole, self._bounds, self._beta
        if self._split is not None and reduction != Reduction.TRIANGLE:
            sweep, bounds = self._compressed, self._compressed_bounds
            beta = None if beta is None else beta[self._split.order]
        shape = (len(bounds) - 1, TOTALS + (self._x.shape[1] + 1) ** 2)
        if self._sums.shape != shape:
            self._sums = np.empty(shape)
        root, sums = self.root_weights, self._sums
        run_chunks(
            lambda i: sweep.run(bounds[i], bounds[i + 1], beta, reduction, root, sums[i]), shape[0]
        )
        self._reduction = reduction

    def _solve_by_gram(self) -> Step | None:
        size = self._x.shape[1] + 1
        sums = self._sums[0] if len(self._sums) == 1 else self._sums.sum(axis=0)
        gram = sums[TOTALS:].reshape(size, size)
        step = self._try_gram(gram)
        if step is None and self._split is not None and self._drop_aliased(gram, self._split):
            return self._try_gram(gram)
        if step is None:
            self._relations = {}
            # Empty cells of an interaction are the common alias, and need no QR.
            unseen = np.flatnonzero(gram.diagonal()[self._places] == 0)
            used = self.root_weights != 0
            empty = [j for j in unseen if not np.any(self._x[:, j], where=used)]
            if empty:
                self._kept = np.setdiff1d(self._kept, empty)
                step = self._try_gram(gram)
        return step

    def _drop_aliased(self, gram: Floats, split: SplitDesign) -> bool:
        """Drop the columns that the Gram matrix suspects, if the rows bear all of them out."""
        whole = (np.tril(gram) + np.tril(gram, -1).T)[np.ix_(self._places, self._places)]
        if not np.isfinite(whole).all():
            return False
        relations = suspected_relations(whole)
        for j, direction in relations.items():
            left = np.abs(self.root_weights * split.times(direction))
            # A sum of squares that underflowed proves nothing.
            size = np.linalg.norm(left) if whole[j, j] else left.max()
            if not size <= self._tolerance * np.sqrt(whole[j, j]):
                return False
        self._relations = relations
        self._kept = np.setdiff1d(np.arange(len(whole)), list(relations))
        return bool(relations)

    def _try_gram(self, gram: Floats) -> Step | None:
        kept, beta = self._kept, self._beta
        if beta is not None and len(kept) < len(beta) and np.delete(beta, kept).any():
            return None  # Only the triangle can share out an aliased column's coefficient.
        inverse, change = np.zeros((len(kept), len(kept)), order="F"), np.empty(len(kept))
        inflation, fall = solve_normal_equations(
            gram, self._places[kept], self._residual_place, inverse, change
        )
        if not (inflation <= MOST_INFLATION and fall < np.inf):
            return None
        return Step(self._moved(change), kept, inverse, fall)

    def _solve_by_triangle(self) -> Step:
        from scipy.linalg import lapack

        n, p = self._x.shape
        parts = [sums[TOTALS:].reshape(p + 1, p + 1).T for sums in self._sums]
        triangle = parts[0].copy(order="F")
        for part in parts[1:]:
            triangle = lapack.dtpqrt(p + 1, min(p + 1, 32), triangle, part, overwrite_a=True)[0]
        if not np.isfinite(triangle).all():
            raise FitError(
                "The working weights overflowed, so the model cannot be fitted. "
                "Rescale the variables, or give starting values with start=."
            )
        most = n if self._weights is None else np.count_nonzero(self._weights)
        norms = np.hypot.reduce(triangle[:, :p], axis=0)
        triangle, kept, inverse = reduce_triangle(triangle, norms, self._tolerance, int(most))
        self._reduced, self._kept, self._relations = triangle, kept, {}

        rank = len(kept)
        effects = triangle[:rank, p]
        if self._beta is not None and rank < p:  # The others take over from a dropped column.
            dropped = np.setdiff1d(np.arange(p), kept)
            effects = effects + triangle[:rank, dropped] @ self._beta[dropped]
        change = lapack.dtrtrs(triangle[:rank, kept], effects)[0] if rank else effects
        self._ill_conditioned = not np.sum((norms[kept, None] * inverse) ** 2) <= MOST_INFLATION
        return Step(self._moved(change), kept, inverse, float(effects @ effects))

    def _moved(self, change: Floats) -> Floats:
        # Solving for the change, not for the coefficients, lets each step correct the last's error.
        p = self._x.shape[1]
        if len(change) == p:
            return change if self._beta is None else self._beta + change
        beta = np.zeros(p)
        beta[self._kept] = change if self._beta is None else self._beta[self._kept] + change
        return beta
