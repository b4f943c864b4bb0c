"""The models of a scope, and the criteria by which ``step`` compares them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pygeesel.inference.building.criteria import Criterion
from pygeesel.inference.building.scope import Scope
from pygeesel.inference.categories.model import CategoryModel
from pygeesel.marginal.multinomial.analysis import MultinomialAnalysis
from pygeesel.runtime import serial_blas


@dataclass(frozen=True, eq=False)
class CategoryScope(Scope):
    """The scope of the design's columns, whose models then get their equations."""

    levels: tuple[str, ...]

    def model_of(self, formula: str) -> CategoryModel:
        return CategoryModel.over(super().model_of(formula), self.levels)


@dataclass(frozen=True, eq=False)
class QicU(Criterion[MultinomialAnalysis]):
    """Pan's (2001) criterion, with the number of coefficients as its penalty."""

    name: ClassVar[str] = "QICu"

    def value(self, analysis: MultinomialAnalysis) -> float:
        return -2 * analysis.solution.point.sums.loglik + self.k * self.size(analysis)

    def size(self, analysis: MultinomialAnalysis) -> float:
        return analysis.model.rank


@dataclass(frozen=True, eq=False)
class Qic(QicU):
    """The same, with the trace of the sandwich times the information under independence."""

    name: ClassVar[str] = "QIC"

    def size(self, analysis: MultinomialAnalysis) -> float:
        with serial_blas():
            information = analysis.solution.independence_information()
        return float(np.sum(information * analysis.influence.meat))


CRITERIA = {criterion.name: criterion for criterion in (Qic, QicU)}
