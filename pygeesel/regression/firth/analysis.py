"""A glm with Firth's estimates."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, FitError, warn
from pygeesel.inference.analysis import Caution
from pygeesel.inference.covariance import Covariance
from pygeesel.inference.model import Model
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.firth.method import has_objective, require_family
from pygeesel.regression.firth.problem import FirthProblem, is_scant
from pygeesel.regression.firth.profile import PenalisedProfile
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.regression.separation import Separation

USUAL_ITERATIONS, AMPLE_ITERATIONS = 25, 100  # R's limit was set for steps that close in faster.


class Penalised:
    """An analysis of any kind that has Firth's penalty."""

    model: Model
    is_penalised = True  # For the layers that this package builds on.

    @cached_property
    def null_mu(self) -> Floats:
        """The means of the null model, under its own penalty."""
        null = FirthAnalysis.of(self.model.with_columns(self.model.design.assign == 0))
        if not null.solution.converged:
            warn("The penalised fit that gives the null deviance did not converge.")
        return null.mu


@dataclass(frozen=True, eq=False)
class FirthAnalysis(Penalised, GlmAnalysis):
    """As in brglm2, the deviance and the likelihood are the plain ones, at Firth's estimates."""

    problem: FirthProblem
    penalised_deviance: float

    @classmethod
    def of(
        cls, model: Model, start: Floats | None = None, *controls: Any, **options: Any
    ) -> "FirthAnalysis":
        require_family(model.family)
        design, outcome, kept = model.design, model.outcome, model.kept.copy()
        arrays = (model.x, outcome.y, model.family, outcome.weights, design.offset)
        problem, first = FirthProblem.started(GlmProblem(*arrays, *controls))
        if problem.maxit == USUAL_ITERATIONS:
            problem = replace(problem, maxit=AMPLE_ITERATIONS)
        found = problem.solve((first.beta if start is None else start)[~first.aliased])
        kept[model.kept] = ~first.aliased
        plain = replace(found, deviance=float(model.deviances(found.mu).sum()))
        names = list(compress(design.names, kept))
        return cls(replace(model, kept=kept), problem, plain, names, found.deviance)

    @property
    def title(self) -> str:
        return "penalised fit"

    @cached_property
    def lost(self) -> list[str]:
        return []

    @cached_property
    def ran_off(self) -> bool:
        return False

    @cached_property
    def separated(self) -> Separation | None:
        return None

    def own_cautions(self, type: str | None) -> list[Caution]:
        return []

    def covariance(self, type: str | None, cluster: Any) -> Covariance:
        found = super().covariance(type, cluster)
        if found.name != "model":
            raise DataError(
                "A fit with method='firth' has no sandwich covariance: separated rows have next "
                "to no residuals, so it would be far too small. Use the model's own or, for "
                "clusters of binary responses, gee with method='firth'."
            )
        return found

    def require_objective(self, lacking: str, way_out: str) -> None:
        if not has_objective(self.model.family):
            raise DataError(
                f"Under the {self.model.family.link.name} link, Firth's estimates maximise no "
                f"penalised likelihood, so there is no {lacking}. Use {way_out}, or the logit link."
            )

    def intervals(self, level: float, type: str | None, columns: Indices, cluster: Any) -> Floats:
        if type is None and cluster is None:
            type = "profile" if has_objective(self.model.family) else "wald"
        if type != "profile" or cluster is not None:
            return super().intervals(level, type, columns, cluster)
        self.require_objective("profile", "type='wald'")
        best: IrlsSolution = replace(self.solution, deviance=self.penalised_deviance)
        ends, places = np.full((len(columns), 2), np.nan), np.cumsum(self.model.kept) - 1
        for row in np.flatnonzero(self.model.kept[columns]):
            place = places[columns[row]]
            profile = PenalisedProfile(self.problem, best, place, 1.0, self.names[place])
            ends[row] = profile.interval(level, np.inf, None)
        return ends

    def likelihood_ratio(self, smaller: Model, label: str) -> float:
        """Return the statistic for a model inside this one, with this one's penalty on both."""
        held = replace(self.problem, x=smaller.x, offset=smaller.design.offset)
        try:
            found = held.highest() if is_scant(self.solution) else held.solve()
        except FitError as error:
            raise FitError(f"The model without '{label}' could not be fitted. {error}") from None
        if not found.converged:
            warn(f"The penalised fit without '{label}' did not converge. Raise maxit.")
        elif found.deviance < self.penalised_deviance - 1e-3:
            warn(
                f"The model without '{label}' has the higher penalised likelihood, so the larger "
                "fit is not at its highest maximum. Refit it with another start."
            )
        return max(found.deviance - self.penalised_deviance, 0.0)
