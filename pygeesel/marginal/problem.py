"""The arrays of a GEE, and the two passes over them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from pygeesel._ext import gee as kernels
from pygeesel.errors import FitError
from pygeesel.families import Family
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.whitening import Whitening
from pygeesel.runtime import chunk_bounds, require_memory, run_chunks, vector_level

_CELLS_PER_CHUNK = 300_000
# Beyond this variance inflation, normal equations keep fewer than ten digits.
_MOST_INFLATION = 1e6


class Equations(NamedTuple):
    """The estimating equations at one beta, with the scale left out of V."""

    root: np.ndarray  # T, with TT' the inverse of the information
    step: np.ndarray
    information: np.ndarray  # lower triangle only
    quadratic_form: float
    rotated_meat: np.ndarray | None  # T' meat T, which stays accurate where the meat does not


@dataclass(frozen=True, eq=False)
class GeeProblem:
    """A design without aliased columns and a response, in rows sorted by cluster."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None
    family: Family
    clusters: Clusters

    def __post_init__(self) -> None:
        for name in ("x", "y", "weights", "offset"):
            if (values := getattr(self, name)) is not None:
                if len(values) != self.clusters.n_rows:
                    raise ValueError(f"{name} does not have a row for each row of the clusters")
                object.__setattr__(self, name, np.asfortranarray(values, dtype=np.float64))

    def take(self, chosen: np.ndarray) -> "GeeProblem":
        """Return the problem of these clusters, where a repeated one counts as a new one."""
        clusters, rows = self.clusters.take(chosen)
        weights, offset = (None if v is None else v[rows] for v in (self.weights, self.offset))
        x = self.x.T.take(rows, axis=1).T
        return GeeProblem(x, self.y[rows], weights, offset, self.family, clusters)

    def evaluate(self, beta: np.ndarray, out: np.ndarray) -> bool:
        """Write mu, dmu/deta over the SD and the Pearson residuals; tell if all mu are valid."""
        n, p = self.x.shape
        edges = chunk_bounds(n, _CELLS_PER_CHUNK // (p + 1))
        model = (vector_level(), self.family.kernel, self.x, self.y, self.offset, self.weights)
        invalid = []

        def task(chunk: int) -> None:
            invalid.append(kernels.evaluate(*model, beta, edges[chunk], edges[chunk + 1], out))

        run_chunks(task, len(edges) - 1)
        return not any(invalid)

    def equations(
        self, evaluated: np.ndarray, whitening: Whitening, *, meat: bool = False
    ) -> Equations:
        """Sum the estimating equations, and solve for the scoring step."""
        p = self.x.shape[1]
        gram, middle = self.accumulate(evaluated, whitening, meat=meat)
        information, quadratic_form = gram[:p, :p], float(gram[p, p])
        if p == 0:
            return Equations(information, np.zeros(0), information, quadratic_form, middle)
        factor, failed = lapack.dpotrf(information, lower=1)
        if not failed:
            root = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].T
            if (np.square(root).sum(axis=1) * information.diagonal()).max() < _MOST_INFLATION:
                if middle is not None:
                    middle = root.T @ mirrored(middle) @ root
                step = root @ (gram[p, :p] @ root)
                return Equations(root, step, information, quadratic_form, middle)
        basis, root, residuals = self.orthogonalised(evaluated, whitening)
        basis *= residuals[:, None]
        scores = self.clusters.sums(basis)
        middle = scores.T @ scores if meat else None
        return Equations(root, root @ scores.sum(axis=0), information, quadratic_form, middle)

    def orthogonalised(
        self, evaluated: np.ndarray, whitening: Whitening
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return Q and T with (whitened D) T = Q orthonormal, and the whitened residuals."""
        whitened = self.whitened(evaluated, whitening)
        residuals = whitened[:, -1].copy()
        basis, upper = qr(whitened[:, :-1], mode="economic", overwrite_a=True, check_finite=False)
        root, singular = lapack.dtrtri(upper)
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
        out = np.empty((n, p + 1), order="F")
        self._run(evaluated, whitening, self._edges(), None, None, out)
        return out

    def accumulate(
        self, evaluated: np.ndarray, whitening: Whitening, *, meat: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the lower triangles of the Gram matrix of ``whitened``, and of the meat."""
        p = self.x.shape[1]
        edges = self._edges()
        grams = np.zeros((len(edges) - 1, p + 1, p + 1))
        meats = np.zeros((len(grams), p, p)) if meat else None
        self._run(evaluated, whitening, edges, grams, meats, None)
        return grams.sum(axis=0), None if meats is None else meats.sum(axis=0)

    def _edges(self) -> list[int]:
        """Cut the clusters into chunks of about equal rows, whose sums take little memory."""
        n, p = self.x.shape
        rows = chunk_bounds(n, max(_CELLS_PER_CHUNK // (p + 1), 16 * p))
        if len(rows) == 2:
            return [0, self.clusters.count]
        return np.unique(self.clusters.starts.searchsorted(rows)).tolist()

    def _run(
        self,
        evaluated: np.ndarray,
        whitening: Whitening,
        edges: list[int],
        grams: np.ndarray | None,
        meats: np.ndarray | None,
        whitened: np.ndarray | None,
    ) -> None:
        shape = kernels.work_shape(whitening.kind, self.x.shape[1], self.clusters.largest)
        model = (vector_level(), *whitening, self.x, evaluated, self.clusters.starts)

        def task(i: int) -> None:
            gram, meat = None if grams is None else grams[i], None if meats is None else meats[i]
            kernels.accumulate(
                *model, edges[i], edges[i + 1], np.empty(shape), gram, meat, whitened
            )

        run_chunks(task, len(edges) - 1)


def mirrored(lower: np.ndarray) -> np.ndarray:
    """Complete a symmetric matrix whose upper triangle is zero."""
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return full
