"""A GEE with its solution."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pygeesel.algebra.compressed import Deferred
from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.inference.analysis import Analysis, Caution, Iteration
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.model import Model
from pygeesel.marginal.cautions import own_cautions
from pygeesel.marginal.covariance import JACKKNIVES, Influence, covariance, covariance_name
from pygeesel.marginal.firth_start import plain_glm
from pygeesel.marginal.grouping import Grouping
from pygeesel.marginal.problem import Equations, GeeProblem
from pygeesel.marginal.solver import GeeSolution, equations_under

BY_CLUSTER: dict[str, Callable[[Influence, float], Floats]] = {
    "hatvalues": lambda influence, _: influence.leverage(),
    "cooks_distance": lambda influence, dispersion: influence.cooks_distance(dispersion),
}


def quasi_likelihood_of(model: Model, mu: Floats) -> float:
    return float(
        (model.weights * model.family.variance.quasi_likelihood(model.outcome.y, mu)).sum()
    )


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
        glm, full = plain_glm(model), self.solution
        # As in geepack, a scale that was only frozen at its start is free in the smaller model.
        scale_fix = full.scale_is_fixed and full.scale_value is not None
        problem, grouping = self.problem_of(glm.model)
        solution = full.again(problem, glm.iteration.beta, scale_fix=scale_fix)
        found: Any = {"model": glm.model, "solution": solution, "separated": glm.separation}
        return replace(self, grouping=grouping, **found)

    def problem_of(self, model: Model) -> tuple[GeeProblem, Grouping]:
        """Return the problem of another model of these rows, and its grouping."""
        return GeeProblem.of(model, self.grouping), self.grouping

    @property
    def in_memory(self) -> "GeeAnalysis":
        """The same with all its rows, for what sums cannot give."""
        return self

    @property
    def lasting(self) -> "GeeAnalysis":
        """The same in a form that outlives this process, for a pickle."""
        return self

    def score_equations(self, larger: Model) -> Equations:
        """Return the equations of a larger model at this fit."""
        small, problem = self.solution, GeeProblem.of(larger, self.grouping)
        return equations_under(small.working, problem, small.evaluated, meat=True)

    def quasi_likelihood(self) -> float:
        """Return that under independence, at a scale of 1."""
        return quasi_likelihood_of(self.model, self.mu)

    def residual_quantiles(self, shares: Floats) -> Floats:
        return np.quantile(self.residuals("response"), shares)

    def by_cluster(self, name: str) -> pd.Series:
        """Return a column of ``BY_CLUSTER``, labelled by id."""
        return pd.Series(BY_CLUSTER[name](self.influence, self.dispersion), self.grouping.labels())

    def per_cluster(self) -> Any:
        """Return a frame of the ids, the sizes and all of ``BY_CLUSTER``."""
        columns = {name: find(self.influence, self.dispersion) for name, find in BY_CLUSTER.items()}
        sizes = {"size": self.grouping.clusters.sizes}
        return pd.DataFrame(sizes | columns, self.grouping.labels()).reset_index()

    @property
    def has_deleted_visits(self) -> bool:
        """Whether a row was dropped from inside a cluster, in rows sorted and without waves."""
        design, grouping = self.model.design, self.grouping
        if "waves" in design.extras or grouping.order is not None:
            return False  # Unsorted rows have had a warning about their order.
        return bool((np.diff(design.rows)[grouping.clusters.followers - 1] > 1).any())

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
