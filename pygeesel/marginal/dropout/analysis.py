"""A weighted GEE with its solution."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, warn
from pygeesel.inference.analysis import Analysis, Caution, Iteration
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.model import Model
from pygeesel.marginal.dropout.cautions import own_cautions, too_short
from pygeesel.marginal.dropout.covariance import offered_name, sandwiches_of
from pygeesel.marginal.dropout.problem import weighted_problem
from pygeesel.marginal.dropout.solver import WeightedSolution, solve
from pygeesel.marginal.dropout.weights import Weighting
from pygeesel.marginal.grouping import Grouping
from pygeesel.marginal.sandwiches import Sandwiches
from pygeesel.marginal.structures import Structure
from pygeesel.regression.analysis import GlmAnalysis


@dataclass(frozen=True, eq=False)
class DropoutAnalysis(Analysis):
    """The model has the observed rows. ``separated`` is the starting glm's warning."""

    weighting: Weighting
    solution: WeightedSolution
    separated: str | None
    may_fit_exactly: ClassVar[bool] = False
    small_sample: ClassVar[tuple[str, ...]] = ("mancl-derouen",)
    _covariances: dict[str, Covariance] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        model: Model,
        weighting: Weighting,
        structure: Structure,
        tol: float,
        maxiter: int,
        start: Floats,
        separation: str | None,
    ) -> "DropoutAnalysis":
        """Solve a model whose aliased columns are known."""
        try:
            solution = solve(weighted_problem(model, weighting), structure, start, tol, maxiter)
        except FitError as error:
            raise FitError(f"{error} {separation or ''}".rstrip()) from None
        return cls(model, weighting, solution, separation)

    def refit(self, model: Model) -> "DropoutAnalysis":
        glm, full = GlmAnalysis.of(model), self.solution
        rules = full.structure, full.tol, full.maxiter
        return self.of(glm.model, self.weighting, *rules, glm.iteration.beta, glm.separation)

    @property
    def title(self) -> str:
        return f"weighted GEE with the {self.solution.structure.name} working correlation"

    @property
    def grouping(self) -> Grouping:
        return self.weighting.schedule.grouping

    @cached_property
    def iteration(self) -> Iteration:
        found, advice = self.solution, "Raise maxit, or try a simpler structure or dropout model."
        parts = found.beta, found.equations.root, found.equations.step, found.iterations
        return Iteration(*parts, found.converged, advice)

    @cached_property
    def dispersion(self) -> float:
        return self.solution.scale

    @property
    def separation(self) -> str | None:
        return self.separated

    @cached_property
    def influence(self) -> Sandwiches:
        return sandwiches_of(self.solution, self.weighting)

    @property
    def sandwich(self) -> Covariance:
        return self.covariance("robust", None)

    def own_cautions(self, type: str | None) -> list[Caution]:
        return own_cautions(self.weighting)

    @cached_property
    def shortness(self) -> Caution | None:
        """The robust covariance's caution. Only what uses that covariance gives it."""
        return None if self.separated else too_short(self.weighting, self.influence)

    def _caveat(self) -> str | None:
        return self.shortness.text if self.shortness and self.shortness.warns else None

    def covariance(self, type: str | None, cluster: Any) -> Covariance:
        if cluster is not None:
            raise DataError(
                "A GEE's clusters are those of its id. To change them, use update(id=)."
            )
        name = offered_name(type)
        if name not in self._covariances or name == "fay-graubard":  # That may warn.
            self._covariances[name] = replace(self.influence.covariance(name), has_naive=False)
        found = self._covariances[name]
        return replace(found, caveat=self._caveat) if name == "robust" else found

    def score_step(self, larger: Model, vcov: str) -> tuple[Floats, Covariance]:
        """Return the larger model's scoring step from this fit, and the covariance of that."""
        small, problem = self.solution, weighted_problem(larger, self.weighting)
        equations = problem.equations(small.evaluated, small.whitening)
        there = replace(small, problem=problem, equations=equations)
        name, meat = offered_name(vcov), sandwiches_of(there, self.weighting).meat
        floor = 1e-12 * small.scale
        return equations.step, Covariance(name, equations.root, meat, floor=floor, has_naive=False)

    @cached_property
    def planned(self) -> "DropoutAnalysis":
        """The same estimates, for the rows that there would be without dropout."""
        return replace(self, model=self.weighting.schedule.planned(self.model))

    @property
    def population(self) -> "DropoutAnalysis":
        """What means and averages are taken over. The observed rows are a selected sample."""
        if lost := self.weighting.schedule.rows.size - len(self.planned.model.design.x):
            warn(
                f"{lost:,} visit(s) after dropout lack a covariate, so means of the covariates and "
                "averages over the rows leave them out, and lean towards those who stayed. Fill "
                "in the covariate, or set the values with at= or newdata=."
            )
        return self.planned

    def correlation(self) -> Floats:
        """Return the working correlation of the planned visits."""
        solution, clusters = self.solution, self.grouping.clusters
        clusters.require_matrix(clusters.n_visits)
        return solution.structure.matrix(solution.alpha, clusters, clusters.n_visits)
