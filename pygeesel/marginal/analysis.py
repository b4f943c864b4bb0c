"""A GEE with its solution."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

from pygeesel.algebra.compressed import Deferred
from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.inference.analysis import Analysis, Caution, Iteration
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.model import Model
from pygeesel.marginal.cautions import own_cautions
from pygeesel.marginal.covariance import JACKKNIVES, Influence, covariance, covariance_name
from pygeesel.marginal.grouping import Grouping
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import GeeSolution
from pygeesel.regression.analysis import GlmAnalysis


@dataclass(frozen=True, eq=False)
class GeeAnalysis(Analysis):
    """``std_err`` is the default covariance, and ``separated`` the starting glm's warning.

    ``limit`` names the argument that allows more iterations.
    """

    grouping: Grouping
    solution: GeeSolution
    separated: str | None = None
    limit: str = "maxiter"
    std_err: str = "robust"
    may_fit_exactly: ClassVar[bool] = False
    _covariances: dict[tuple[str, bool], Covariance] = field(default_factory=dict, init=False)

    def refit(self, model: Model) -> "GeeAnalysis":
        glm, full = GlmAnalysis.of(model), self.solution
        # As in geepack, a scale that was only frozen at its start is free in the smaller model.
        scale_fix = full.scale_is_fixed and full.scale_value is not None
        problem = GeeProblem.of(glm.model, self.grouping)
        solution = full.again(problem, glm.iteration.beta, scale_fix=scale_fix)
        return replace(self, model=glm.model, solution=solution, separated=glm.separation)

    @property
    def title(self) -> str:
        return f"GEE with the {self.solution.structure.name} working correlation"

    @cached_property
    def iteration(self) -> Iteration:
        found, limit = self.solution, self.limit
        parts = found.beta, found.equations.root, found.equations.step, found.iterations
        return Iteration(*parts, found.converged, f"Raise {limit}, or try a simpler structure.")

    @cached_property
    def mu(self) -> Floats:
        return self.grouping.unsorted(self.solution.mu)

    @cached_property
    def influence(self) -> Influence:
        return Influence(self.solution, self.grouping.name)

    @cached_property
    def dispersion(self) -> float:
        return float(self.solution.calibrated.scale)

    @property
    def separation(self) -> str | None:
        return self.separated

    @property
    def sandwich(self) -> Covariance | None:
        return None if self.std_err == "naive" else self.covariance("robust", None)

    def own_cautions(self, type: str | None) -> list[Caution]:
        return own_cautions(self.solution, type)

    @property
    def n_visits(self) -> int:
        clusters = self.grouping.clusters
        return clusters.n_visits if self.solution.structure.uses_visits else clusters.largest

    def correlation(self, most: int) -> Floats:
        """Return the working correlation of the first visits."""
        solution, visits = self.solution, min(most, self.n_visits)
        self.grouping.clusters.require_matrix(visits)
        return solution.structure.matrix(solution.alpha, self.grouping.clusters, visits)

    def covariance(self, type: str | None, cluster: Any) -> Covariance:
        if cluster is not None:
            raise DataError(
                "A GEE's clusters are those of its id. To change them, use update(id=)."
            )
        name = self.std_err if type is None else covariance_name(type)
        # A jackknife that is the fit's std_err keeps geepack's chi-squared tests.
        t_tests = type is not None or name not in JACKKNIVES
        if (name, t_tests) not in self._covariances or name == "fay-graubard":  # That may warn.
            found = covariance(self.influence, name, t_tests=t_tests)
            is_late = isinstance(self.solution.equations.root, Deferred)
            self._covariances[name, t_tests] = replace(found, is_late=True) if is_late else found
        return self._covariances[name, t_tests]
