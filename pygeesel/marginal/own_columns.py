"""Each cluster's influence from the few columns that it uses, where clusters span levels.

A cluster's block of the hat matrix is W M W', for its whitened rows W in those columns and the
matching block M of the inverse information. With M = C C', W C therefore serves as its block of Q.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pygeesel._ext import gee as kernels
from pygeesel.algebra.bordered import Bordered, row_squares
from pygeesel.algebra.conditioning import Change
from pygeesel.algebra.cross_products import Products
from pygeesel.algebra.leverage import FULL_LEVERAGE, lines_of, without_own_pull
from pygeesel.algebra.normal import NormalEquations
from pygeesel.arrays import Floats, Indices
from pygeesel.marginal.dense import DenseRows
from pygeesel.marginal.sandwiches import fay_graubard_scores
from pygeesel.marginal.solver import GeeSolution
from pygeesel.marginal.whitening import nested
from pygeesel.runtime import require_memory, serial_blas

_ADVICE = "Merge levels, or use 'robust'."
_ROUNDING = 1e-13  # The most that a leverage errs by, for each unit of variance inflation.


class Batch(NamedTuple):
    """Clusters of one shape, with the places of their columns and their whitened rows in those."""

    clusters: Indices
    columns: Indices
    design: Floats
    residuals: Floats


class Corrected(NamedTuple):
    """Sparse scores times (I - G)^power, and their squared lengths in the coordinates of Q.

    The clusters ``alone`` have a leverage of 1.
    """

    scores: Any
    sizes: Floats
    leverage: Floats
    alone: Indices


class OwnColumns:
    """A solution with a compressed design and a dense root, both in well-conditioned columns."""

    def __init__(self, solution: GeeSolution, root: Floats) -> None:
        x, slope, p = solution.problem.x, solution.evaluated[1], len(root)
        require_memory(40 * p * p, "the leverage of these clusters", _ADVICE)

        def sums(change: Change | None) -> Bordered:
            return Products.by_rows(x if change is None else change.compressed(x), slope).gram()

        with serial_blas():
            (normal := NormalEquations(p, 0.0)).solve(sums)
        self.solution, self._change = solution, (change := normal.change)
        self.x = (x if change is None else change.compressed(x)).tocsr()
        self.root = root if change is None else change.new(root)
        inflation = slope**2 @ self.x.power(2) @ row_squares(self.root)
        self._full = min(FULL_LEVERAGE, 1 - _ROUNDING * inflation)

    def corrected(self, power: float, less: Floats | None = None) -> Corrected:
        """Correct the scores of the whitened residuals, or of those less Q times ``less``."""
        count, parts, alone = self.solution.problem.clusters.count, [], []
        sizes, leverage = np.zeros((2, count))
        with serial_blas():
            inverse, step = self.root @ self.root.T, None if less is None else self.root @ less
            for chosen, columns, design, residuals in batches(self.solution, self.x):
                if step is not None:
                    residuals = residuals - np.einsum("gij,gj->gi", design, step[columns])
                basis = design @ np.linalg.cholesky(inverse[columns[..., None], columns[:, None]])
                flat = basis.reshape(residuals.size, -1)
                owners = np.arange(len(chosen)).repeat(basis.shape[1])
                freed = without_own_pull(flat.__getitem__, residuals.ravel(), owners, power)
                pulls = freed.residuals.reshape(len(chosen), 1, -1)
                sizes[chosen] = np.square(pulls @ basis).sum(axis=(1, 2))
                leverage[chosen] = np.einsum("gij,gij->g", basis, basis)
                parts.append((pulls @ design, chosen, columns))
                if power and (is_heavy := leverage[chosen] > self._full).any():
                    largest = np.linalg.norm(basis[is_heavy], 2, axis=(1, 2)) ** 2
                    alone += chosen[is_heavy][largest > self._full].tolist()
        return Corrected(self._joined(parts), sizes, leverage, np.sort(np.array(alone, np.intp)))

    def fay_graubard(self) -> Any:
        """Return the scores that are inflated in the model's own columns, and then conditioned."""
        from scipy.sparse import hstack

        change, p, parts = self._change, len(self.root), []
        # The model's columns go first. Only the conditioned ones meet each other, to keep digits.
        both = (
            self.x if change is None else hstack([self.solution.problem.x.tocsr(), self.x], "csr")
        )
        with serial_blas():
            inverse = self.root @ self.root.T
            inverse = inverse if change is None else change.old(inverse)
            for chosen, columns, design, residuals in batches(self.solution, both):
                is_new, places = columns >= both.shape[1] - p, columns % p
                block = inverse[places[:, None], places[..., None]] * is_new[..., None]
                shares = np.einsum("gij,gij->gj", design, design @ block)
                scores = np.einsum("gi,gij->gj", residuals, design)
                parts.append((fay_graubard_scores(scores, shares) * (columns < p), chosen, places))
        found = self._joined(parts)
        return found if change is None else found + found @ change.excess

    def _joined(self, parts: list[tuple[Floats, Indices, Indices]]) -> Any:
        """Put batches of scores, each with its clusters and columns, in one CSR array."""
        from scipy.sparse import coo_array

        cells = [(values, own.repeat(columns.shape[1]), columns) for values, own, columns in parts]
        values, *places = (np.concatenate(each, axis=None) for each in zip(*cells, strict=True))
        shape = self.solution.problem.clusters.count, len(self.root)
        return coo_array((values, tuple(places)), shape).tocsr()

    def squared(self, scores: Any) -> tuple[Floats, Floats]:
        """Return the sum of squares of such scores, and their sum, in the coordinates of Q."""
        with serial_blas():
            squares = self.root.T @ ((scores.T @ scores).toarray() @ self.root)
            return (squares + squares.T) / 2, scores.sum(axis=0) @ self.root


def batches(solution: GeeSolution, x: Any) -> Iterator[Batch]:
    """Whiten a CSR design, for as many clusters at a time as fit in a few megabytes."""
    from scipy.sparse import csr_array

    clusters, p = solution.problem.clusters, x.shape[1]
    marks = np.ones(x.nnz, dtype=bool), x.indices.copy(), x.indptr[clusters.starts]
    used = csr_array(marks, (clusters.count, p))
    used.sum_duplicates()
    widths = np.diff(used.indptr)
    for width in np.unique(widths[widths > 0]).tolist():
        for rows in lines_of(clusters.starts, np.flatnonzero(widths == width), width * width):
            (count, size), chosen = rows.shape, clusters.starts.searchsorted(rows[:, 0])
            require_memory(48 * count * width * (size + width), "a cluster's leverage", _ADVICE)
            columns = used.indices[used.indptr[chosen, None] + np.arange(width)].astype(np.intp)
            entries, keys = x[rows.ravel()].tocoo(), np.arange(count)[:, None] * p + columns
            slots = keys.ravel().searchsorted(entries.row.astype(np.intp) // size * p + entries.col)
            own = np.zeros((rows.size, width), order="F")
            own[entries.row, slots % width] = entries.data
            white = _whitened(solution, chosen, own).reshape(count, size, -1)
            yield Batch(chosen, columns, white[..., :-1], white[..., -1])


def _whitened(solution: GeeSolution, chosen: Indices, columns: Floats) -> Floats:
    """Whiten these columns of the chosen clusters, and their residuals after them."""
    (clusters, rows), whole = solution.problem.clusters.take(chosen), solution.whitening
    if whole.kind == kernels.NESTED:
        own = nested(solution.alpha, clusters)
        assert own is not None
    else:
        starts, gaps = whole.factor_starts, whole.gaps
        own = whole._replace(
            gaps=None if gaps is None else gaps[rows],
            factor_starts=None if starts is None else starts[chosen],
        )
    return DenseRows(columns, clusters).whitened(solution.evaluated.take(rows, axis=1), own)
