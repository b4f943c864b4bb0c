"""Follow a regular profile with one coefficient held, in about one pass over the rows a point.

Each point starts from the path through the points before it. The design is never copied, and
nothing is done about trouble: ``Lost`` leaves that to whole fits.
"""

from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.families.family import kernel_codes
from pygeesel.regression.least_squares import WorkingProblem
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.runtime import serial_blas

_MOST_PASSES = 8
SETTLED = 1e-6  # Of the dispersion. The last step's fall is then taken on trust.


class Lost(Exception):
    """Plain scoring steps did not reach a point of the profile."""


class Height(NamedTuple):
    """The profile's deviance, and its derivative in the held coefficient."""

    deviance: float
    slope: float


class Tracer:
    """The profile of one column's coefficient, near a fit that converged."""

    def __init__(
        self, problem: GlmProblem, solution: IrlsSolution, column: int, dispersion: float
    ) -> None:
        x, y, kernel = problem.x, problem.y, kernel_codes(problem.family)
        weights, offset = (
            None if each is None else np.ascontiguousarray(each, np.float64)
            for each in (problem.weights, problem.offset)
        )
        x = np.asfortranarray(x, np.float64) if isinstance(x, np.ndarray) else x
        y = np.ascontiguousarray(y, np.float64)
        with serial_blas():
            self._working = WorkingProblem(x, y, kernel, weights, offset, solution.eta.copy())
            self._best, self._kept = solution.beta, np.flatnonzero(~solution.aliased)
            self._column, self._place = column, int(self._kept.searchsorted(column))
            # By distance from the estimate: the slope of the chord to the best coefficients there.
            self._chords = {0.0: self._tangent(solution.inverse_factor)[0]}
        self._heights: dict[float, Height] = {}
        self._settled = SETTLED * dispersion

    def at(self, value: float) -> Height:
        """Return the profile where the coefficient has that value."""
        if value not in self._heights:
            try:
                with serial_blas():
                    self._heights[value] = self._descend(value)
            except FitError:
                raise Lost from None
        return self._heights[value]

    def _descend(self, value: float) -> Height:
        distance, highest = value - self._best[self._column], np.inf
        if not distance:
            raise Lost
        beta = self._best + distance * self._chord(distance)
        for _ in range(_MOST_PASSES):
            beta[self._column] = value
            totals = self._working.evaluate(beta)
            if not (totals.valid and totals.deviance <= highest):
                break
            if not np.array_equal((step := self._working.solve()).kept, self._kept):
                break
            # The step with the coefficient held is the free one, less a move along the tangent.
            tangent, variance = self._tangent(step.inverse_factor)
            pull = step.beta[self._column] - value
            fall, beta = step.expected_fall - pull**2 / variance, step.beta - pull * tangent
            if abs(fall) < self._settled:
                self._chords[distance] = (beta - self._best) / distance
                return Height(totals.deviance - fall, -2 * pull / variance)
            highest = totals.deviance
        raise Lost

    def _chord(self, distance: float) -> Floats:
        """Extend the two nearest chords, which gives the path's curvature too."""
        near, *others = sorted(self._chords, key=lambda known: abs(known - distance))
        if not others:
            return self._chords[near]
        share = (distance - near) / (others[0] - near)
        return np.asarray((1 - share) * self._chords[near] + share * self._chords[others[0]])

    def _tangent(self, root: Floats) -> tuple[Floats, float]:
        """Return how the best coefficients move with the held one, and its unscaled variance."""
        covariances, tangent = root @ root[self._place], np.zeros(len(self._best))
        tangent[self._kept] = covariances / covariances[self._place]
        return tangent, float(covariances[self._place])
