"""Alternating logistic regressions with their solution."""

from dataclasses import dataclass
from functools import cached_property

from pygeesel.inference.analysis import Caution
from pygeesel.marginal.analysis import GeeAnalysis
from pygeesel.marginal.odds_ratios.cautions import of_visits, own_cautions
from pygeesel.marginal.odds_ratios.covariance import AlrInfluence, Association, association_of
from pygeesel.marginal.odds_ratios.solver import AlrSolution


@dataclass(frozen=True, eq=False)
class AlrAnalysis(GeeAnalysis):
    solution: AlrSolution

    @property
    def title(self) -> str:
        return f"GEE with {self.solution.structure.name}"

    @cached_property
    def association(self) -> Association:
        return association_of(self.solution)

    @cached_property
    def influence(self) -> AlrInfluence:
        return AlrInfluence(self.solution, self.grouping.name)

    def own_cautions(self, type: str | None) -> list[Caution]:
        return [*of_visits(self), *own_cautions(self.solution, self.association)]
