"""The quantities of a solved GEE that the criteria are made of, each computed on first use."""

from functools import cached_property

import numpy as np

from pygeesel._ext import selection as kernels
from pygeesel.marginal.problem import mirrored
from pygeesel.marginal.solver import GeeSolution
from pygeesel.marginal.whitening import INDEPENDENT
from pygeesel.runtime import chunk_bounds, run_chunks
from pygeesel.selection.empirical import log_ratio

MOST_VISITS = 1000
_MOST_LIKELIHOOD_WORK = 5e9  # Multiplications in one Newton step.
_MOST_INFLATION = 1e6  # Beyond it, a Gram matrix keeps fewer than ten digits.
_ROWS_PER_CHUNK = 32_768
_ZERO_EIGENVALUE = 1e-13


class Undefined(Exception):
    """A criterion has no value for this fit; the message says why."""


class Evidence:
    """The notation is Patarini's (2024): V = scale A^1/2 R A^1/2, and S = y - mu."""

    def __init__(self, solution: GeeSolution, constant: bool = False) -> None:
        self.solution = solution
        self.problem = solution.problem
        self.clusters = solution.problem.clusters
        self.scale = solution.scale
        self.constant = constant
        self.p = len(solution.beta)
        self.dimension = self.p + solution.n_correlation_parameters

    @cached_property
    def _row_terms(self) -> tuple[float, float, np.ndarray]:
        """Return the sums of the quasi-likelihood and of log A, and the diagonal of A^1/2."""
        problem, mu = self.problem, self.solution.mu
        variance, edges = problem.family.variance, chunk_bounds(len(mu), _ROWS_PER_CHUNK, 4096)
        sums, sd = np.empty((len(edges) - 1, 2)), np.empty(len(mu))

        def task(chunk: int) -> None:
            rows = slice(edges[chunk], edges[chunk + 1])
            terms, a = variance.quasi_likelihood(problem.y[rows], mu[rows]), variance(mu[rows])
            if problem.weights is not None:
                terms, a = terms * problem.weights[rows], a / problem.weights[rows]
            sums[chunk] = terms.sum(), np.log(a).sum()
            np.sqrt(a, out=sd[rows])

        run_chunks(task, len(sums))
        quasi_likelihood, log_variances = sums.sum(axis=0)
        return quasi_likelihood, log_variances, sd

    @property
    def quasi_likelihood(self) -> float:
        """Q: the quasi-likelihood under independence, over the scale."""
        return self._row_terms[0] / self.scale

    @property
    def weighted_squares(self) -> float:
        """The sum of S'V^-1 S."""
        return self.solution.quadratic_form / self.scale

    @cached_property
    def gaussian_deviance(self) -> float:
        """Minus twice the Gaussian pseudo-likelihood."""
        per_row = np.log(self.scale * (2 * np.pi if self.constant else 1))
        log_det = self.solution.log_determinant + self._row_terms[1]
        return self.weighted_squares + log_det + self.clusters.n_rows * per_row

    @cached_property
    def psi_eigenvalues(self) -> np.ndarray:
        """Those of (sum D'V^-1 D)^-1 (sum D'V^-1 SS'V^-1 D)."""
        return _eigenvalues(self.solution.rotated_meat)

    @cached_property
    def omega_eigenvalues(self) -> np.ndarray:
        """Those of Omega W: the information under independence, times the sandwich."""
        solution = self.solution
        root, omega = solution.equations.root, solution.independence_information
        if (np.square(root).sum(axis=1) * omega.diagonal()).max(initial=0) < _MOST_INFLATION:
            factor = np.linalg.cholesky(root.T @ omega @ root)
        else:
            rotated = self.problem.whitened(solution.evaluated, INDEPENDENT)[:, :-1] @ root
            factor = np.linalg.qr(rotated, mode="r").T
        return _eigenvalues(factor.T @ solution.rotated_meat @ factor)

    @cached_property
    def kappa(self) -> np.ndarray:
        """The eigenvalues of W (W + Omega^-1)^-1."""
        return self.omega_eigenvalues / (1 + self.omega_eigenvalues)

    @cached_property
    def covariance_ratio(self) -> np.ndarray:
        """(mean V)^-1 (mean SS'), each cell averaged over the clusters that have it."""
        clusters, visits = self.clusters, self._visits()
        if self.solution.structure.by_pair:
            raise Undefined("the clusters do not share one working correlation")
        residuals, sd = self.problem.y - self.solution.mu, self._row_terms[2]
        edges = self._cluster_edges(most=max(1, min(64, 10**6 // visits**2)))
        sums = np.zeros((len(edges) - 1, 3, visits, visits))
        rows = (clusters.starts, clusters.positions, residuals, sd)
        run_chunks(
            lambda i: kernels.add_visit_moments(*rows, *edges[i : i + 2], sums[i]), len(sums)
        )
        products, spreads, counts = map(mirrored, sums.sum(axis=0))
        working = self.solution.working_correlation
        if not counts.all():
            seen = np.ix_(counts.diagonal() > 0, counts.diagonal() > 0)
            products, spreads, counts, working = (
                part[seen] for part in (products, spreads, counts, working)
            )
            if not counts.all():
                raise Undefined("some two visits never occur in the same cluster")
        try:
            return np.linalg.solve(self.scale * working * spreads / counts, products / counts)
        except np.linalg.LinAlgError:
            raise Undefined("the mean working covariance is singular") from None

    @cached_property
    def empirical_deviance(self) -> float:
        """-2 log R for the estimating functions (2.4) of Zhu & Zhu (2013)."""
        solution, clusters, p = self.solution, self.clusters, self.p
        if not solution.is_stationary:
            raise Undefined("the structure is not a stationary one")
        size = p + self._visits() - 1
        if clusters.count * size**2 > _MOST_LIKELIHOOD_WORK:
            raise Undefined(f"{size:,} estimating functions are too many for so many clusters")
        # The correlations were estimated against the estimated scale, even where it is fixed.
        scale = self.scale
        if solution.scale_is_fixed:
            scale = np.square(solution.pearson_residuals).sum() / (clusters.n_rows - p)
        assert solution.lag_correlations is not None
        expected = scale * solution.lag_correlations
        functions = np.empty((size, clusters.count))
        np.matmul(solution.equations.root.T, solution.cluster_scores().T, out=functions[:p])
        functions[p:] = (expected * p / clusters.count)[:, None]
        rows = (clusters.starts, clusters.positions, solution.pearson_residuals, expected)
        edges = self._cluster_edges(most=64)
        run_chunks(
            lambda i: kernels.add_lag_products(*rows, *edges[i : i + 2], functions[p:]),
            len(edges) - 1,
        )
        # Neither a lag that no cluster has, nor a score that is zero in every cluster, restricts
        # the weights; left in, their rounding errors would.
        if self.psi_eigenvalues.min(initial=1) == 0:
            directions = np.linalg.eigh(solution.rotated_meat)[1] * (self.psi_eigenvalues > 0)
            functions[:p] = directions.T @ functions[:p]
        if not clusters.leading or clusters.largest < clusters.n_visits:
            functions[p:][clusters.lag_sums(np.ones(clusters.n_rows), size - p)[0] == 0] = 0
        return log_ratio(functions)[0]

    def _visits(self) -> int:
        if self.clusters.n_visits > MOST_VISITS:
            raise Undefined(f"there are more than {MOST_VISITS:,} visits")
        return self.clusters.n_visits

    def _cluster_edges(self, most: int) -> list[int]:
        grain = _ROWS_PER_CHUNK * self.clusters.count // self.clusters.n_rows
        return chunk_bounds(self.clusters.count, grain, most)


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """A sandwich from few clusters is singular: its zeros must not become rounding noise."""
    values = np.linalg.eigvalsh(matrix)
    values[values < _ZERO_EIGENVALUE * max(1.0, values.max(initial=0))] = 0
    return values
