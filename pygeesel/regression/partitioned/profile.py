"""Profile-likelihood intervals over partitions."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pygeesel.arrays import Mask
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.profile import Profile
from pygeesel.regression.tracing import SETTLED, Tracer


class _SpreadTracer(Tracer):
    def __init__(self, problem: Any, solution: Any, column: int, dispersion: float) -> None:
        self._working = problem.working(solution.eta)
        self._best, self._kept = solution.beta, np.flatnonzero(~solution.aliased)
        self._column, self._place = column, int(self._kept.searchsorted(column))
        self._chords = {0.0: self._tangent(solution.inverse_factor)[0]}
        self._heights, self._settled = {}, SETTLED * dispersion


class SpreadProfile(Profile):
    """Its problem is a ``SpreadProblem``, whose solution's predictors lie in ``eta_range``."""

    _problem: Any

    def __init__(self, eta_range: Any, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._largest_predictor = float(np.abs(eta_range).max())

    @cached_property
    def _largest_value(self) -> float:
        return float(self._problem.model.largest_values()[self._position])

    def _size(self) -> tuple[int, bool]:
        return self._problem.model.n_rows, self._problem.can_descend()

    def _tracer(self) -> Tracer:
        return _SpreadTracer(self._problem, self._solution, self._position, self._dispersion)

    def _held_at(self, value: float) -> Any:
        change = partial(_held, self._others, self._position, value)
        return self._problem.changed(change, width=int(self._others.sum()))


def _held(others: Mask, column: int, value: float, problem: GlmProblem) -> GlmProblem:
    shift = value * problem.x[:, column]
    offset = shift if problem.offset is None else problem.offset + shift
    return replace(problem.with_columns(others), offset=offset)
