"""The quantities of a solved GEE that the criteria are made of, each computed on first use."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from pygeesel._ext import selection as kernels
from pygeesel.algebra.aliasing import MOST_INFLATION
from pygeesel.errors import FitError
from pygeesel.families.family import kernel_codes
from pygeesel.marginal.solver import GeeSolution
from pygeesel.runtime import chunk_bounds, run_chunks, vector_level
from pygeesel.runtime.caching import computed_once
from pygeesel.selection.empirical import log_ratio

MOST_VISITS = 1000
_MOST_LIKELIHOOD_WORK = 5e9  # Multiplications in one Newton step.
_ROWS_PER_CHUNK = 32_768
_ZERO_EIGENVALUE = 1e-13
_T = TypeVar("_T")


class Undefined(Exception):
    """A criterion has no value for this fit; the message says why."""


class CovarianceRatio(NamedTuple):
    """Of M = (mean V)^-1 (mean SS'): tr (M - I)^2, and det M."""

    squared_gap: float
    determinant: float


class Evidence:
    """The notation is Patarini's (2024): V = scale A^1/2 R A^1/2, and S = y - mu."""

    def __init__(self, solution: GeeSolution, constant: bool = False) -> None:
        self.solution = solution
        self.problem = solution.problem
        self.clusters = solution.problem.clusters
        self.scale = self.pearson_scale = solution.scale
        if solution.estimator == "pseudolikelihood" and not solution.scale_is_fixed:
            # That scale moves with the structure, which would swamp the criteria that it divides.
            self.pearson_scale = float(np.square(solution.pearson_residuals).mean())
        self.constant = constant
        self.p = len(solution.beta)
        self.dimension = self.p + solution.n_correlation_parameters

    @computed_once
    def _row_terms(self) -> tuple[float, float, np.ndarray]:
        """Return the sums of the quasi-likelihood and of log A, and the diagonal of A^1/2."""
        problem, n = self.problem, self.clusters.n_rows
        rows = (
            vector_level(),
            kernel_codes(problem.family),
            problem.y,
            self.solution.mu,
            problem.weights,
        )
        sd = np.empty(n)
        sums = _by_chunk(lambda a, b: kernels.row_sums(*rows, a, b, sd), n, _ROWS_PER_CHUNK)
        quasi_likelihood, log_variances = map(sum, zip(*sums, strict=True))
        return quasi_likelihood, log_variances, sd

    @property
    def quasi_likelihood(self) -> float:
        """Q: the quasi-likelihood under independence, over the scale."""
        return self._row_terms[0] / self.pearson_scale if self.scale else math.nan

    @property
    def weighted_squares(self) -> float:
        """The sum of S'V^-1 S."""
        return self.solution.quadratic_form / self.pearson_scale

    @computed_once
    def gaussian_deviance(self) -> float:
        """Minus twice the Gaussian pseudo-likelihood."""
        per_row = math.log(self.scale * (2 * math.pi if self.constant else 1))
        log_det = self.solution.log_determinant + self._row_terms[1]
        return self.solution.quadratic_form / self.scale + log_det + self.clusters.n_rows * per_row

    @computed_once
    def psi_eigenvalues(self) -> list[float]:
        """Those of (sum D'V^-1 D)^-1 (sum D'V^-1 SS'V^-1 D), in rising order."""
        return self._eigenvalues(None)

    @computed_once
    def omega_eigenvalues(self) -> list[float]:
        """Those of Omega W: the information under independence, times the sandwich."""
        solution, x, root = self.solution, self.problem.x, self.solution.equations.root
        if not self.problem.is_small:
            omega = solution.independence_information
            if np.square(root).sum(axis=1) @ omega.diagonal() < MOST_INFLATION:
                return self._eigenvalues(root.T @ omega @ root)
        # Rotating the rows first keeps the digits of nearly collinear columns.
        rotated = np.zeros((self.p, self.p))
        kernels.add_rotated_gram(vector_level(), x, solution.evaluated[1], root, rotated)
        return self._eigenvalues(rotated)

    @computed_once
    def kappa(self) -> list[float]:
        """The eigenvalues of W (W + Omega^-1)^-1."""
        return [value / (1 + value) for value in self.omega_eigenvalues]

    @computed_once
    def covariance_ratio(self) -> CovarianceRatio:
        """Each cell of the two means is averaged over the clusters that have it."""
        solution, clusters, visits = self.solution, self.clusters, self._visits()
        if solution.structure.by_pair:
            raise Undefined("the clusters do not share one working correlation")
        rows = (clusters.starts, clusters.positions, solution.pearson_residuals, self._row_terms[2])

        def moments(first: int, last: int) -> np.ndarray:
            sums = np.zeros((visits, visits, 3))
            kernels.add_visit_moments(*rows, first, last, sums)
            return sums

        first, *rest = self._by_clusters(moments, most=max(1, min(64, 10**6 // visits**2)))
        ending, *ratio = kernels.covariance_ratio(
            sum(rest, first), solution.working_correlation, self.scale
        )
        if ending == kernels.UNPAIRED:
            raise Undefined("some two visits never occur in the same cluster")
        if ending == kernels.SINGULAR:
            raise Undefined("the mean working covariance is singular")
        return CovarianceRatio(*ratio)

    @computed_once
    def empirical_deviance(self) -> float:
        """-2 log R for the estimating functions (2.4) of Zhu & Zhu (2013)."""
        solution, clusters, p = self.solution, self.clusters, self.p
        if (lags := solution.lag_correlations) is None:
            raise Undefined("the structure is not a stationary one")
        size = p + self._visits() - 1
        if clusters.count * size**2 > _MOST_LIKELIHOOD_WORK:
            raise Undefined(f"{size:,} estimating functions are too many for so many clusters")
        # The correlations were estimated against the estimated scale, even where it is fixed.
        pearson, scale = solution.pearson_residuals, self.scale
        if solution.scale_is_fixed:
            scale = np.square(pearson).sum() / (clusters.n_rows - p)
        if (scores := solution.equations.scores) is None:
            scores = self.problem.scores(solution.evaluated, solution.whitening)
        rows = (clusters.starts, clusters.positions, pearson, scores, solution.equations.root)
        functions = np.empty((size, clusters.count))
        self._by_clusters(lambda a, b: kernels.fill_functions(*rows, lags, scale, a, b, functions))
        # Neither a lag that no cluster has, nor a score that is zero in every cluster, restricts
        # the weights; left in, their rounding errors would.
        if not all(self.psi_eigenvalues):
            directions = np.linalg.eigh(solution.rotated_meat)[1] * np.sign(self.psi_eigenvalues)
            functions[:p] = directions.T @ functions[:p]
        if not clusters.leading or clusters.largest < clusters.n_visits:
            functions[p:][clusters.lag_sums(np.ones(clusters.n_rows), size - p)[0] == 0] = 0
        try:
            return log_ratio(functions)[0]
        except (FitError, np.linalg.LinAlgError):
            raise Undefined("the empirical likelihood did not converge") from None

    def _eigenvalues(self, factor: np.ndarray | None) -> list[float]:
        """A sandwich from few clusters is singular: its zeros must not become rounding noise."""
        meat = self.solution.equations.rotated_meat
        assert meat is not None
        values = kernels.eigenvalues(
            meat, factor, self.scale if factor is None else self.pearson_scale, _ZERO_EIGENVALUE
        )
        if values is None:
            raise Undefined("the information matrix is singular")
        return values

    def _visits(self) -> int:
        if self.clusters.n_visits > MOST_VISITS:
            raise Undefined(f"there are more than {MOST_VISITS:,} visits")
        return self.clusters.n_visits

    def _by_clusters(self, task: Callable[[int, int], _T], most: int = 64) -> list[_T]:
        grain = _ROWS_PER_CHUNK * self.clusters.count // self.clusters.n_rows
        return _by_chunk(task, self.clusters.count, grain, most)


def _by_chunk(task: Callable[[int, int], _T], n: int, grain: int, most: int = 64) -> list[_T]:
    """Return ``task(first, last)`` for each fixed chunk of n items, in order."""
    if n < 2 * grain:
        return [task(0, n)]
    edges, results = chunk_bounds(n, grain, most), dict[int, _T]()
    run_chunks(lambda i: results.__setitem__(i, task(edges[i], edges[i + 1])), len(edges) - 1)
    return [results[i] for i in sorted(results)]
