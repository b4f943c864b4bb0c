"""The arrays of a GEE, and the two passes over them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from pygeesel._ext import gee as kernels
from pygeesel._ext.irls import solve_normal_equations
from pygeesel.algebra.aliasing import MOST_INFLATION
from pygeesel.algebra.columns import SplitDesign, sorted_columns, split_sparse_columns
from pygeesel.errors import FitError
from pygeesel.families import Family
from pygeesel.families.family import kernel_codes
from pygeesel.inference.model import Model
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.grouping import Grouping
from pygeesel.marginal.whitening import Whitening
from pygeesel.runtime import chunk_bounds, require_memory, run_chunks, vector_level

_CELLS_PER_CHUNK = 300_000
# A design this small is one dense chunk, on which managing chunks costs more than the sums.
_FEW_CELLS, _FEW_COLUMNS = 20_000, 16


class Equations(NamedTuple):
    """The estimating equations at one beta, with the scale left out of V."""

    root: np.ndarray  # T, with TT' the inverse of the information
    step: np.ndarray
    information: np.ndarray  # lower triangle only
    quadratic_form: float
    rotated_meat: np.ndarray | None  # T' meat T, which stays accurate where the meat does not
    scores: np.ndarray | None = None  # Those of ``GeeProblem.scores``, where they came for free.
    score_size: float = np.inf  # The length of T' score, where the columns nearly cancel.
    # Under an indefinite correlation, T is that of independence and the inverse of the information
    # is T bread T'. Each cluster's T shift is its pull on beta, and the meat their squares.
    bread: np.ndarray | None = None
    shifts: np.ndarray | None = None

    def naive_core(self, scale: float) -> np.ndarray | float:
        """Return the model-based covariance in the coordinates of the root."""
        return scale if self.bread is None else scale * self.bread


@dataclass(frozen=True, eq=False)
class GeeProblem:
    """A design without aliased columns and a response, in rows sorted by cluster."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None
    family: Family
    clusters: Clusters
    is_small: bool = field(init=False)

    def __post_init__(self) -> None:
        for name in ("x", "y", "weights", "offset"):
            if (values := getattr(self, name)) is not None:
                if len(values) != self.clusters.n_rows:
                    raise ValueError(f"{name} does not have a row for each row of the clusters")
                object.__setattr__(self, name, np.asfortranarray(values, dtype=np.float64))
        small = self.x.size <= _FEW_CELLS and self.x.shape[1] <= _FEW_COLUMNS
        object.__setattr__(self, "is_small", small)

    @classmethod
    def of(cls, model: Model, grouping: Grouping) -> "GeeProblem":
        """Sort a model's rows by cluster."""
        x = sorted_columns(model.design.x, model.kept, grouping.order)
        weights, offset = (
            None if values is None else grouping.sorted(values)
            for values in (model.outcome.weights, model.design.offset)
        )
        y = grouping.sorted(model.outcome.y)
        return cls(x, y, weights, offset, model.family, grouping.clusters)

    @property
    def n_weighted_clusters(self) -> int:
        """The number of clusters that take part in the fit: those with some weight."""
        if self.weights is None:
            return self.clusters.count
        return int(np.count_nonzero(self.clusters.sums(self.weights)))

    def take(self, chosen: np.ndarray) -> "GeeProblem":
        """Return the problem of these clusters, where a repeated one counts as a new one."""
        clusters, rows = self.clusters.take(chosen)
        weights, offset = (None if v is None else v[rows] for v in (self.weights, self.offset))
        x = self.x.T.take(rows, axis=1).T
        return GeeProblem(x, self.y[rows], weights, offset, self.family, clusters)

    def evaluate(self, beta: np.ndarray, out: np.ndarray) -> bool:
        """Write mu, dmu/deta over the SD and the Pearson residuals; tell if all mu are valid."""
        x, offset = self.x, self.offset
        if self.is_small:
            rows = (x, self.y, offset, self.weights, beta, 0, len(x), out)
            return not kernels.evaluate(vector_level(), kernel_codes(self.family), *rows)
        if self._split is not None:
            from scipy.sparse import csr_array

            x, (starts, columns, values, width), order = self._split
            rest = csr_array((values, columns, starts), (len(x), width)) @ beta[order[-width:]]
            beta, offset = beta[order[:-width]], rest if offset is None else rest + offset
        model = (vector_level(), kernel_codes(self.family), x, self.y, offset, self.weights, beta)
        edges, invalid = self._row_edges, []
        run_chunks(
            lambda i: invalid.append(kernels.evaluate(*model, edges[i], edges[i + 1], out)),
            len(edges) - 1,
        )
        return not any(invalid)

    def equations(
        self, evaluated: np.ndarray, whitening: Whitening, *, meat: bool = False
    ) -> Equations:
        """Sum the estimating equations, and solve for the scoring step."""
        p = self.x.shape[1]
        middle, scores, size = None, None, np.inf
        if self.is_small:
            gram, scores = self._small_sums(evaluated, whitening, meat)
        else:
            gram, middle = self.accumulate(evaluated, whitening, meat=meat)
        root, step = np.zeros((p, p), order="F"), np.empty(p)
        if solve_normal_equations(gram, np.arange(p), p, root, step)[0] < MOST_INFLATION:
            if middle is not None:
                middle = root.T @ mirrored(middle) @ root
            elif scores is not None:
                rotated = scores.dot(root)
                middle = rotated.T.dot(rotated)
        else:
            basis, root, residuals = self.orthogonalised(evaluated, whitening)
            basis *= residuals[:, None]
            rotated = self.clusters.sums(basis)
            total, middle = rotated.sum(axis=0), rotated.T @ rotated if meat else None
            step, size = root @ total, float(np.linalg.norm(total))
        return Equations(root, step, gram[:p, :p], gram.item(-1), middle, scores, size)

    def orthogonalised(
        self, evaluated: np.ndarray, whitening: Whitening
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return Q and T with (whitened D) T = Q orthonormal, and the whitened residuals."""
        whitened = self.whitened(evaluated, whitening)
        residuals = whitened[:, -1].copy()
        basis, upper = qr(whitened[:, :-1], mode="economic", overwrite_a=True, check_finite=False)
        signs = np.copysign(1.0, upper.diagonal())  # Those of the normal equations' factor.
        basis *= signs
        root, singular = lapack.dtrtri(upper * signs[:, None])
        if singular or not np.isfinite(root).all():
            raise FitError(
                "The GEE's information matrix became singular: the estimates diverged, or some "
                "columns are collinear. Try fewer terms or a simpler working correlation."
            )
        return basis, root, residuals

    def whitened(self, evaluated: np.ndarray, whitening: Whitening) -> np.ndarray:
        """Return L^-1 A^-1/2 [D, y - mu]."""
        n, p = self.x.shape
        require_memory(8 * n * (p + 1), "a whitened copy of the design", "Use fewer terms.")
        out = np.zeros((n, p + 1), order="F")
        self._run(evaluated, whitening, whitened=out)
        return out

    def scores(self, evaluated: np.ndarray, whitening: Whitening) -> np.ndarray:
        """Return D'V^-1 (y - mu) without the scale, with a row for each cluster."""
        out = np.zeros((self.clusters.count, self.x.shape[1]), order="F")
        self._run(evaluated, whitening, scores=out)
        return out

    def accumulate(
        self, evaluated: np.ndarray, whitening: Whitening, *, meat: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the lower triangles of the Gram matrix of ``whitened``, and of the meat."""
        p, chunks = self.x.shape[1], len(self._cluster_edges) - 1
        grams = np.zeros((chunks, p + 1, p + 1))
        meats = np.zeros((chunks, p, p)) if meat else None
        self._run(evaluated, whitening, grams, meats)
        return _total(grams), None if meats is None else _total(meats)

    def _small_sums(
        self, evaluated: np.ndarray, whitening: Whitening, with_scores: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the Gram matrix of ``accumulate`` and the ``scores``, from one kernel call."""
        clusters, p = self.clusters, self.x.shape[1]
        gram = np.zeros((p + 1, p + 1))
        scores = np.zeros((clusters.count, p), order="F") if with_scores else None
        work = np.zeros(kernels.work_size(whitening.kind, p, clusters.largest, False))
        rows = (self.x, None, None, evaluated, clusters.starts, clusters.largest, 0, clusters.count)
        arguments: tuple[Any, ...] = (*whitening, *rows, work, gram, None, scores, None)
        kernels.accumulate(vector_level(), *arguments)
        return gram, scores

    @cached_property
    def _split(self) -> SplitDesign | None:
        return split_sparse_columns(self.x)

    @cached_property
    def _row_edges(self) -> list[int]:
        """Chunks are long enough that their sums take little memory, and little time to add."""
        n, p = self.x.shape
        if self._split is not None:
            return chunk_bounds(n, max(16_384, p * p // 8))
        return chunk_bounds(n, max(_CELLS_PER_CHUNK // (p + 1), 16 * p))

    @cached_property
    def _cluster_edges(self) -> list[int]:
        if len(self._row_edges) == 2:
            return [0, self.clusters.count]
        return np.unique(self.clusters.starts.searchsorted(self._row_edges)).tolist()

    def _run(
        self,
        evaluated: np.ndarray,
        whitening: Whitening,
        grams: np.ndarray | None = None,
        meats: np.ndarray | None = None,
        scores: np.ndarray | None = None,
        whitened: np.ndarray | None = None,
    ) -> None:
        clusters, edges, split = self.clusters, self._cluster_edges, self._split
        size = kernels.work_size(whitening.kind, self.x.shape[1], clusters.largest, bool(split))
        design = split or (self.x, None, None)
        rows = (*design, evaluated, clusters.starts, clusters.largest)
        level = vector_level()

        def task(i: int) -> None:
            gram, meat = None if grams is None else grams[i], None if meats is None else meats[i]
            outputs = (gram, meat, scores, whitened)
            chunk: tuple[Any, ...] = (
                *whitening,
                *rows,
                *edges[i : i + 2],
                np.zeros(size),
                *outputs,
            )
            kernels.accumulate(level, *chunk)

        run_chunks(task, len(edges) - 1)


def _total(parts: np.ndarray) -> np.ndarray:
    return parts[0] if len(parts) == 1 else parts.sum(axis=0)


def mirrored(lower: np.ndarray) -> np.ndarray:
    """Complete a symmetric matrix whose upper triangle is zero."""
    full = lower + lower.T
    full.flat[:: len(full) + 1] = lower.diagonal()
    return full
