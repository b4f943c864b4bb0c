"""The base of the fits whose terms can be added to and searched."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, TypeVar

import pandas as pd

from pygeesel.errors import DataError, warn
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.building.criteria import Criterion
from pygeesel.inference.building.scope import (
    Scope,
    Term,
    addable,
    changed,
    is_formula_like,
    outside,
    read_terms,
    terms_of,
)
from pygeesel.inference.fit import Fit, any_analysis
from pygeesel.inference.term_tests import Addition
from pygeesel.report import tables
from pygeesel.report.printout import AnovaTable, Block, Table

_A = TypeVar("_A", bound=Analysis)


class StepTable(AnovaTable):
    """The path of a search, which prints as an R data frame does."""

    def tidy(self) -> pd.DataFrame:
        """Return the table as a plain frame, under broom's names."""
        names = {"Step": "term", "Df": "df", "Deviance": "deviance", "Resid. Df": "df.residual"}
        names["Resid. Dev"] = "residual.deviance"
        return pd.DataFrame(self).rename(columns=names).reset_index(drop=True)

    def _blocks(self) -> list[Block]:
        frame = pd.DataFrame(self)
        return [Table(frame, tables.data_frame(frame), 7)]


class Buildable(Fit[_A]):
    """A kind of model lists its criteria for ``step``, the default first. Every kind has "p"."""

    _criteria: ClassVar[Mapping[str, type[Criterion[Any]]]] = {}
    _steps: pd.DataFrame | None = None

    @property
    def steps(self) -> StepTable | None:
        """The path by which :func:`step` reached this fit, R's ``fit$anova``; otherwise None."""
        return None if self._steps is None else StepTable(self._steps.copy())

    def _additions(self, scope: Any) -> tuple[_A, Iterator[Addition[_A]]]:
        """Return the fit on the rows that the scope leaves, and the steps of ``add1`` from it."""
        formula = self._model.design.spec.written_out
        terms = read_terms(self._model.design, scope)
        if not (terms := addable(formula, terms) if is_formula_like(scope) else terms):
            raise DataError("The scope has no term that the model lacks. Name one: '~ . + age'.")
        fit, models = self._scoped(terms)
        base: Any = any_analysis(fit)
        larger = ((term.label, models.model_of(changed(formula, "+", term))) for term in terms)
        return base, (Addition(label, base, model, base.model) for label, model in larger)

    def _scoped(self, terms: list[Term]) -> tuple[Self, Scope]:
        """Return this fit on the rows that are complete in the terms too, and their scope."""
        formula = self._model.design.spec.written_out
        new = outside(terms, terms_of(formula))
        widest = changed(formula, "+", *new) if new else formula
        scope = Scope(self._model, self._call.arguments, widest)
        if (lost := scope.lost_rows()) is None:
            return self, scope
        warn(lost)
        fit = self.update(**scope.subset_for(formula))
        return fit, Scope(any_analysis(fit).model, self._call.arguments, widest)

    def _with_steps(self, steps: pd.DataFrame) -> Self:
        fit = copy.copy(self)
        vars(fit)["_steps"] = steps
        return fit
