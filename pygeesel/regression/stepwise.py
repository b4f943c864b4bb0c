"""Akaike's criterion for ``step``, and the quick ways to the deviances of a glm's neighbours."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pygeesel.algebra.spans import triangle_of
from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.errors import DataError, FitError
from pygeesel.families.family import kernel_codes
from pygeesel.inference.building.criteria import Criterion, Move
from pygeesel.inference.model import Model
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.least_squares import WorkingProblem
from pygeesel.regression.term_tests import scaled_rise
from pygeesel.runtime import serial_blas

_FEWEST_ROWS_TO_WARM = 2000  # Below it, a start from the response costs next to nothing.
_SMALL_FALL, _CLOSE_CALL = 20, 100  # In units of the stopping rule's tolerance.


@dataclass(frozen=True, eq=False)
class Aic(Criterion[GlmAnalysis]):
    """As in R's ``add1`` and ``drop1``, a table holds the dispersion at the current model's."""

    name: ClassVar[str] = "AIC"

    def __post_init__(self) -> None:
        family = self.start.model.family
        if not family.has_likelihood:
            raise DataError(
                f"The {family.name} family has no likelihood, so no AIC. Use criterion='p'."
            )
        if not np.isfinite(self.value(self.start)):
            raise DataError(
                "The model's AIC is not finite, as where it fits exactly, or counts are not whole "
                "numbers. Start from a smaller model, or use criterion='p'."
            )

    def value(self, analysis: GlmAnalysis) -> float:
        return analysis.criterion() + (self.k - 2) * analysis.model.rank

    def record(self, analysis: GlmAnalysis) -> dict[str, float]:
        df, deviance = analysis.model.df_residual, analysis.solution.deviance
        return {"Resid. Df": df, "Resid. Dev": deviance, "AIC": self.value(analysis)}

    def history(self, fits: Sequence[dict[str, float]]) -> dict[str, Any]:
        columns = super().history(fits)
        changes = np.abs(np.diff(columns["Resid. Dev"]))
        changes[changes < 1e-12 * columns["Resid. Dev"][0]] = 0  # An aliased term's is rounding.
        return {"Deviance": np.r_[np.nan, changes], **columns}

    def table(self, current: GlmAnalysis, moves: Sequence[Move]) -> pd.DataFrame:
        found = [self._deviance(current, move, warm=True) for move in moves]
        deviance = np.array([current.solution.deviance, *found])
        penalty = self.k * np.array([0, *(move.df if move.adds else -move.df for move in moves)])
        change = scaled_rise(current, deviance) + penalty
        # Where the start could decide the winner, it is R's start that must.
        slack = scaled_rise(current, deviance[:1] * (1 + _CLOSE_CALL * current.problem.epsilon))
        close = np.flatnonzero(change <= np.fmin.reduce(change) + slack)
        if len(close) > 1 and current.model.nobs >= _FEWEST_ROWS_TO_WARM:
            for row in close[close > 0]:
                deviance[row] = self._deviance(current, moves[row - 1], warm=False)
            change = scaled_rise(current, deviance) + penalty
        return pd.DataFrame({"Deviance": deviance, "AIC": self.value(current) + change})

    def _deviance(self, current: GlmAnalysis, move: Move, warm: bool) -> float:
        model = replace(self.scope.model_of(move.formula), family=current.model.family)
        if model.design is self.scope.widest.design and isinstance(model.design.x, np.ndarray):
            if model.family.link.name == "identity" and model.family.variance.name == "constant":
                rest = triangle_of(self._triangle[:, np.append(model.kept, True)])
                return float(rest[-1, -1] ** 2)
            is_worth = model.rank and model.nobs >= _FEWEST_ROWS_TO_WARM
            if warm and is_worth and current.solution.converged:
                with suppress(FitError), serial_blas():
                    return self._from_the_neighbour(current, model)
        return self._from_the_response(current, model, move)

    def _from_the_neighbour(self, current: GlmAnalysis, model: Model) -> float:
        """Score from the current fit, and give up at the first step that is not plain descent."""
        x, columns = self._bench.holding(model.kept)
        given, beta, previous = current.problem, None, np.inf
        if current.model.design is model.design:
            beta = _projected(current, model.kept)[columns]
        vectors = given.weights, given.offset, current.eta.copy()
        problem = WorkingProblem(x, given.y, kernel_codes(model.family), *vectors)
        for _ in range(given.maxit):
            deviance, is_valid, _ = problem.evaluate(beta)
            if (
                not is_valid
                or deviance > previous
                or len((step := problem.solve()).kept) < len(columns)
            ):
                break
            if beta is not None:
                # So small a fall is known well enough without a pass to confirm it.
                if step.expected_fall < _SMALL_FALL * given.epsilon * (abs(deviance) + 0.1):
                    return deviance - step.expected_fall
                previous = deviance
            beta = step.beta
        raise FitError

    def _from_the_response(self, current: GlmAnalysis, model: Model, move: Move) -> float:
        try:
            found = current.refit(model)
        except FitError as error:
            self.pass_over(move, str(error))
            return np.nan
        if not found.solution.converged or found.solution.boundary:
            fact = "stopped at the edge of the family's range"
            if not found.solution.converged:
                fact = f"did not converge in {found.solution.iterations} iterations"
            self.warn_once(
                move,
                f"The model after '{move.label}' {fact}. As in R, it stays a candidate, though "
                f"its AIC may be too high. {found.separation or found.iteration.advice}",
            )
        return found.solution.deviance

    @cached_property
    def _triangle(self) -> Floats:
        """A few rows in which every least-squares fit leaves the same sum of squares."""
        model, design = self.scope.widest, self.scope.widest.design
        both = np.empty((len(design.x), len(design.names) + 1), order="F")
        both[:, :-1] = design.x
        both[:, -1] = model.outcome.y - (0 if design.offset is None else design.offset)
        if model.outcome.weights is not None:
            both *= np.sqrt(model.outcome.weights)[:, None]
        with serial_blas():
            return triangle_of(both)

    @cached_property
    def _bench(self) -> "_Bench":
        return _Bench(self.scope.widest.design.x)


def _projected(current: GlmAnalysis, wanted: Mask) -> Floats:
    """Return the coefficients of those columns alone that are nearest, by the information."""
    kept, root, beta = current.model.kept, current.iteration.root, np.nan_to_num(current.beta)
    if (lost := ~wanted[kept]).any():
        beta[kept] -= root @ np.linalg.lstsq(root[lost], beta[kept][lost], rcond=0)[0]
    return beta


class _Bench:
    """Holds some columns of ``x`` side by side. Neighbouring models share most, and those stay."""

    def __init__(self, x: Floats) -> None:
        self._x, self._buffer = x, np.empty(x.shape, order="F")
        self._held = np.full(x.shape[1], -1)

    def holding(self, wanted: Mask) -> tuple[Floats, Indices]:
        """Return the wanted columns and the order they are in, valid until the next call."""
        columns = np.flatnonzero(wanted)
        held = self._held[: len(columns)]
        self._held[len(columns) :] = -1
        stale = np.flatnonzero(~np.isin(held, columns))
        for place, column in zip(stale, np.setdiff1d(columns, held), strict=True):
            self._buffer[:, place], held[place] = self._x[:, column], column
        return self._buffer[:, : len(columns)], held
