"""Profile-likelihood intervals for the coefficients of a glm (Venables and Ripley 2002, sec. 8.4).

R reads each end off a spline through a few points of the profile, and so do we, to give its digits.
One more fit checks the end. If it is wrong or out of reach, as under separation, it is solved for.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pygeesel.algebra.roots import find_limit
from pygeesel.arrays import Floats
from pygeesel.errors import FitError, warn
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.separation import Separation
from pygeesel.regression.solver import IrlsSolution

_GRID_STEPS = 9
_CLOSE_ENOUGH = 0.02  # In the signed root: a tenth of a point of coverage at the 95% level.
_FARTHEST = 1e6  # First steps, beyond which an interval counts as unbounded.


class _Point(NamedTuple):
    """A value of the profiled coefficient, the best others there, and the root of the statistic."""

    value: float
    others: Floats
    root: float


class Profile:
    """The deviance as a function of one coefficient, with the others at their best."""

    def __init__(
        self, problem: GlmProblem, solution: IrlsSolution, column: int, dispersion: float, name: str
    ) -> None:
        others = ~solution.aliased
        place = np.count_nonzero(others[:column])
        others[column] = False
        self._rest = problem.with_columns(others)
        self._position, self._column = column, problem.x[:, column]
        self._solution, self._dispersion, self._name = solution, dispersion, name
        self._best = _Point(solution.beta[column], solution.beta[others], 0.0)
        covariances = np.einsum("ij,j->i", solution.inverse_factor, solution.inverse_factor[place])
        self._error = float(np.sqrt(covariances[place] * dispersion))
        self._drift = np.delete(covariances, place) / covariances[place]

    def interval(self, level: float, df: float, separation: Separation | None) -> list[float]:
        """Return the two ends. ``df`` is the dispersion's, which sets the reach of the grid."""
        if not self._error > 1e-13 * abs(self._best.value):  # A perfect or saturated fit.
            return [self._best.value - self._error, self._best.value + self._error]
        cutoff, tail = -special.ndtri((1 - level) / 2), (1 - level) / 8
        reach = -(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail))
        if separation is not None and separation.directions[self._position].any():
            # The standard error is no guide to the scale here.
            stride = max(1 / np.abs(self._column).max(), abs(self._best.value) / 16)
            return [
                side * np.inf
                if separation.is_unbounded(self._position, side)
                else self._solved(side, cutoff, stride)
                for side in (-1, 1)
            ]
        return [
            end if self._confirms(end, side, cutoff) else self._solved(side, cutoff, self._error)
            for end, side in zip(self._interpolated(cutoff, float(reach)), (-1, 1), strict=True)
        ]

    def _held_at(self, value: float) -> GlmProblem:
        shift = value * self._column
        offset = self._rest.offset
        return replace(self._rest, offset=shift if offset is None else offset + shift)

    def _root(self, deviance: float) -> float:
        return float(np.sqrt(max(deviance - self._solution.deviance, 0) / self._dispersion))

    def _interpolated(self, cutoff: float, reach: float) -> list[float]:
        points = [(self._best.value, 0.0)]
        for side in (-1, 1):
            eta = self._solution.eta
            for step in range(1, _GRID_STEPS + 1):
                value = self._best.value + side * step * reach / 5 * self._error
                try:
                    held = self._held_at(value).solve(eta_start=eta)
                except FitError:
                    break
                self._require_maximum(held.deviance)
                eta, root = held.eta, self._root(held.deviance)
                points.append((value, side * root))
                if root >= reach:
                    break
        if len(points) < 4:
            return [np.nan, np.nan]
        values, roots = np.array(sorted(points)).T
        fine = np.linspace(values[0], values[-1], 3 * len(values))
        curve = _even_spline(roots, len(fine))
        order = np.argsort(curve)
        return np.interp([-cutoff, cutoff], curve[order], fine[order], np.nan, np.nan).tolist()

    def _require_maximum(self, deviance: float) -> None:
        slack = 1e-3 * self._dispersion + 1e-6 * self._solution.deviance
        if deviance < self._solution.deviance - slack:
            raise FitError(
                f"Profiling '{self._name}' found a better fit, so the model had not converged. "
                "Refit with a smaller epsilon or a larger maxit, or use type='wald'."
            )

    def _confirms(self, guess: float, side: int, cutoff: float) -> bool:
        if not side * (guess - self._best.value) > 0:
            return False
        return abs(self._at(guess, self._best, self._drift, cutoff).root - cutoff) < _CLOSE_ENOUGH

    def _at(self, value: float, near: _Point, drift: Floats, cutoff: float) -> _Point:
        """Fit by descent from a nearby point. A failure only ever makes the root too large."""
        held = replace(self._held_at(value), epsilon=1e-10, maxit=100)
        found = _Point(value, near.others, np.inf)
        for start in (near.others + drift * (value - near.value), near.others, None):
            try:
                fit = held.solve(start, descend=True)
            except FitError:
                continue
            if (root := self._root(fit.deviance)) < found.root:
                found = _Point(value, fit.beta, root)
            if found.root < cutoff or (fit.converged and fit.moving_rows == 0):
                break
        return found

    def _solved(self, side: int, cutoff: float, stride: float) -> float:
        """Follow the profile outwards, each fit starting from the last that was inside."""
        inner, drift = self._best, self._drift

        def statistic(value: float) -> float:
            nonlocal inner, drift
            point = self._at(value, inner, drift, cutoff)
            if point.root < cutoff and side * (value - inner.value) > 1e-3 * stride:
                inner, drift = point, (point.others - inner.others) / (value - inner.value)
            return point.root**2

        # On the edge of the range, a standard error can be as small as rounding.
        unit = max(np.abs(self._solution.eta).max(), 1) / np.abs(self._column).max()
        farthest = _FARTHEST * max(1, unit / stride)
        end = find_limit(
            statistic, cutoff**2, inner.value, side * stride, farthest=farthest, precision=1e-9
        )
        if np.isinf(end.value) or not end.reason:
            return end.value
        warn(
            f"The profile of '{self._name}' could not be followed to the interval's "
            f"{'upper' if side > 0 else 'lower'} end, as means leave the family's range on the "
            "way. That end is NaN; type='wald' gives an approximate one."
        )
        return np.nan


def _even_spline(heights: Floats, count: int) -> Floats:
    """Evaluate, at ``count`` even places, the cubic spline through evenly spaced ``heights``.

    Each end piece has the third derivative of the cubic through the four points nearest to it
    (Forsythe, Malcolm and Moler 1977), as in R's ``spline``.
    """
    n = len(heights)
    system = 4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)
    system[0, :2] = system[-1, -2:] = -1, 1
    thirds = np.diff(heights, 3)
    bends = np.linalg.solve(system, np.r_[thirds[0], 6 * np.diff(heights, 2), thirds[-1]])
    places = np.linspace(0, n - 1, count)
    left = np.minimum(places.astype(int), n - 2)
    t = places - left
    line = (1 - t) * heights[left] + t * heights[left + 1]
    return line - t * (1 - t) * ((2 - t) * bends[left] + (1 + t) * bends[left + 1]) / 6
