"""The criteria of an ordinal or nominal fit."""

from typing import NoReturn

import numpy as np

from pygeesel.marginal.multinomial.solver import Solution
from pygeesel.marginal.solver import GeeProblem, GeeSolution
from pygeesel.runtime.caching import computed_once
from pygeesel.selection.evidence import Evidence, Undefined
from pygeesel.selection.quantities import Quantities

_ZERO_EIGENVALUE = 1e-13


class CategoryEvidence(Quantities):
    """A row's response is the indicators of all its categories but the last. There is no scale.

    Q is the sum of the logs of the observed categories' probabilities. No criterion depends on
    which category is left out.
    """

    is_definite = True

    def __init__(self, solution: Solution, constant: bool = False) -> None:
        self.solution, self.clusters, self.constant = solution, solution.problem.clusters, constant
        self.scale = self.pearson_scale = 1.0
        self.p = len(solution.point.gamma)
        self.dimension = self.p + solution.n_correlation_parameters
        self.n_rows = self.clusters.n_rows * solution.problem.layout.n_equations
        sums, self._meat = solution.point.sums, solution.point.meat()
        self.quadratic_form, self.log_determinant = sums.squares, sums.log_determinant

    def at_once(self) -> None:
        """It is never stacked with others."""

    @computed_once
    def row_sums(self) -> tuple[float, float]:
        """A row's covariance has the product of its probabilities as its determinant."""
        problem, point = self.solution.problem, self.solution.point
        prob = problem.family.curves(problem.predictors(point.gamma))[0]
        return point.sums.loglik, float(np.log(prob).sum())

    @computed_once
    def psi_eigenvalues(self) -> list[float]:
        return _eigenvalues(self._meat)

    @computed_once
    def omega_eigenvalues(self) -> list[float]:
        values, vectors = np.linalg.eigh(self.solution.independence_information())
        factor = vectors * np.sqrt(np.maximum(values, 0))
        return _eigenvalues(factor.T @ self._meat @ factor)

    @property
    def covariance_ratio(self) -> NoReturn:
        raise Undefined("a visit has several categories, not one response")

    @property
    def empirical_deviance(self) -> NoReturn:
        raise Undefined("a visit has several categories, not one response")


def evidence_of(
    solution: GeeSolution | Solution, constant: bool = False, empirical: bool = True
) -> Evidence | CategoryEvidence:
    """Return the quantities behind the criteria of any kind of fit.

    Unless the ``empirical`` likelihood is wanted, a large Dask frame goes without it.
    """
    if isinstance(solution, Solution):
        return CategoryEvidence(solution, constant)
    if isinstance(solution.problem, GeeProblem):
        return Evidence(solution, constant)
    from pygeesel.selection.partitioned import PartitionedEvidence

    return PartitionedEvidence(solution, constant, empirical)


def _eigenvalues(matrix: np.ndarray) -> list[float]:
    values = np.linalg.eigvalsh(matrix)
    return list(np.where(values > _ZERO_EIGENVALUE * values[-1], values, 0.0).tolist())
