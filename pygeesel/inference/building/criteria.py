"""What ``step`` asks of a criterion, and the one that suits every model: Wald's p-values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pygeesel.arrays import Indices
from pygeesel.errors import DataError, FitError, warn
from pygeesel.inference.analysis import Analysis
from pygeesel.inference.building.partial import usual_test
from pygeesel.inference.building.scope import Scope
from pygeesel.inference.cautions import on_edge, unconverged
from pygeesel.inference.covariance import CovarianceChoice
from pygeesel.inference.model import Model
from pygeesel.inference.term_tests import Step

_A = TypeVar("_A", bound=Analysis)
_T = TypeVar("_T")


class Move(NamedTuple):
    """A change of one term: its label, such as ``"- age"``, its formula, and its columns."""

    label: str
    formula: str
    df: int

    @property
    def adds(self) -> bool:
        return self.label.startswith("+")


@dataclass(frozen=True, eq=False)
class Criterion(ABC, Generic[_A]):
    """A number to make small, for the models of one scope. ``k`` is the penalty on a parameter."""

    scope: Scope
    start: _A
    k: float
    name: ClassVar[str]
    _said: set[str] = field(default_factory=set, init=False)

    @abstractmethod
    def value(self, analysis: _A) -> float:
        """Return the criterion of a fit."""

    def as_in_mass(self) -> "Criterion[_A]":
        """Return the criterion that ``stepAIC`` goes by."""
        return self

    def fit(self, formula: str) -> _A:
        """Fit a model of the scope."""
        analysis: _A = self.start.fit_anew(self.scope.model_of(formula))
        return analysis

    def table(self, current: _A, moves: Sequence[Move]) -> pd.DataFrame:
        """Return the trace's columns after ``Df``: a row for no change, and one for each move."""
        found = (self.attempt(move, self.value) for move in moves)
        return pd.DataFrame({self.name: np.array([self.value(current), *found], dtype=float)})

    def order(self, table: pd.DataFrame, moves: Sequence[Move]) -> Indices:
        """Return the table's rows from best to worst. Rounding error does not break a tie."""
        values = table[self.name].to_numpy()
        return np.argsort(np.round(values - values[0], 8), kind="stable")

    def history(self, fits: Sequence[dict[str, float]]) -> dict[str, Any]:
        """Return the columns of the table of steps after ``Df``, from each fit's ``record``."""
        return {name: [fit[name] for fit in fits] for name in fits[0]}

    def record(self, analysis: _A) -> dict[str, float]:
        """Return what the table of steps keeps of a fit on the path."""
        return {"Resid. Df": analysis.model.df_residual, self.name: self.value(analysis)}

    def attempt(self, move: Move, measure: Callable[[_A], _T]) -> _T | None:
        """Fit and measure a candidate. Warn of one that fails or would mislead, and give None."""
        try:
            analysis = self.fit(move.formula)
            if not (caution := unconverged(analysis) or on_edge(analysis)):
                if analysis.separation and not self.start.separation:
                    raise FitError(analysis.separation)
                return measure(analysis)
            reason = caution.text
        except (DataError, FitError) as error:
            reason = str(error)
        self.pass_over(move, reason)
        return None

    def pass_over(self, move: Move, reason: str) -> None:
        self.warn_once(move, f"step passed over '{move.label}'. {reason}")

    def warn_once(self, move: Move, text: str) -> None:
        if move.label not in self._said:
            self._said.add(move.label)
            warn(text)


@dataclass(frozen=True, eq=False)
class PValues(Criterion[Any]):
    """Drop the term with the largest p above ``leave``; else add the smallest below ``enter``."""

    enter: float = 0.05
    leave: float = 0.05
    vcov: CovarianceChoice = None
    cluster: Any = None
    name: ClassVar[str] = "p"

    def __post_init__(self) -> None:
        self.start.estimates(self.vcov, self.cluster)  # A wrong name is no candidate's fault.

    def value(self, analysis: Analysis) -> float:
        return np.nan

    def record(self, analysis: Analysis) -> dict[str, float]:
        return {"Resid. Df": analysis.model.df_residual}

    def table(self, current: Analysis, moves: Sequence[Move]) -> pd.DataFrame:
        estimates = current.estimates(self.vcov, self.cluster)
        test = usual_test(estimates)

        def tested(move: Move, large: Analysis, smaller: Model) -> list[float]:
            own = estimates if large is current else large.estimates(self.vcov, self.cluster)
            step = Step(move.label, large, large.model, smaller)
            found = own.wald_test(*step.restriction, [repr(move.label[2:])], test)
            return [found.df_residual, found.statistic, found.p_value]

        def row(move: Move) -> list[float] | None:
            if move.adds:
                return self.attempt(move, lambda new: tested(move, new, current.model))
            try:
                return tested(move, current, self.scope.model_of(move.formula))
            except (DataError, FitError) as error:
                self.pass_over(move, str(error))
                return None

        rows = [found or [np.nan] * 3 for found in (None, *map(row, moves))]
        table = pd.DataFrame(rows, columns=["Res.Df", test, f"Pr(>{test})"])
        return table if test == "F" else table.drop(columns="Res.Df")

    def order(self, table: pd.DataFrame, moves: Sequence[Move]) -> Indices:
        statistic, p = table.to_numpy()[:, -2:].T
        adds = np.array([False, *(move.adds for move in moves)])
        rank = np.where(adds, np.where(p < self.enter, 1, 4), np.where(p > self.leave, 0, 3))
        rank[0] = 2
        # The statistic decides between p-values that are too small to hold.
        return np.lexsort((-statistic, np.where(adds, p, -p), rank))
