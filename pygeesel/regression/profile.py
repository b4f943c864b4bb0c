"""Profile-likelihood intervals for the coefficients of a glm (Venables and Ripley 2002, sec. 8.4).

R reads each end off a spline through a few points of the profile, and so do we, to give its digits.
One more fit checks the end. If it is wrong or out of reach, as under separation, it is solved for.

On large data the points come from a ``Tracer``, and from only two of them where the signed root of
the statistic proves to be a quartic.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pygeesel.algebra.columns import times
from pygeesel.algebra.roots import find_limit
from pygeesel.arrays import Floats
from pygeesel.errors import FitError, warn
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.regression.separation import Separation
from pygeesel.regression.tracing import Lost, Tracer

_GRID_STEPS = 9
_CLOSE_ENOUGH = 0.02  # In the signed root: a tenth of a point of coverage at the 95% level.
_FARTHEST = 1e6  # First steps, beyond which an interval counts as unbounded.
_FEW_CELLS = 20_000  # Up to this size, R's own fits cost little, and give its very digits.
_SAME_ROOT = 1e-6

# From values that lead away from the estimate, to the roots of the statistic for as many as it can.
_Walk = Callable[[Floats], Iterator[float]]


class Point(NamedTuple):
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
        self._problem, self._others, self._position = problem, others, column
        self._solution, self._dispersion, self._name = solution, dispersion, name
        self._best = Point(solution.beta[column], solution.beta[others], 0.0)
        covariances = times(solution.inverse_factor, solution.inverse_factor[place])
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
            stride = max(1 / self._largest_value, abs(self._best.value) / 16)
            return [
                side * np.inf
                if separation.is_unbounded(self._position, side)
                else self._solved(side, cutoff, stride)
                for side in (-1, 1)
            ]
        if separation is None and self._is_traceable():
            with suppress(Lost):
                return self._traced(cutoff, float(reach))
        ends = self._interpolated(self._refitted, cutoff, float(reach))
        return self._confirmed(
            ends, cutoff, lambda end: self._at(end, self._best, self._drift, cutoff).root
        )

    @cached_property
    def _rest(self) -> GlmProblem:
        return self._problem.with_columns(self._others)

    @cached_property
    def _column(self) -> Floats:
        return self._problem.x[:, self._position]

    @cached_property
    def _largest_value(self) -> float:
        return float(np.abs(self._column).max())

    @cached_property
    def _largest_predictor(self) -> float:
        return float(np.abs(self._solution.eta).max())

    def _size(self) -> tuple[int, bool]:
        """Count the rows, and tell whether the estimates minimise the deviance."""
        problem = self._problem  # With zeros under the variance mu^2, they do not.
        return len(problem.y), problem.family.variance.name != "mu^2" or bool(problem.y.all())

    def _is_traceable(self) -> bool:
        solution, (n_rows, is_least) = self._solution, self._size()
        is_regular = is_least and solution.converged and not solution.boundary
        return is_regular and n_rows * solution.rank > _FEW_CELLS

    def _tracer(self) -> Tracer:
        return Tracer(self._problem, self._solution, self._position, self._dispersion)

    def _traced(self, cutoff: float, reach: float) -> list[float]:
        tracer = self._tracer()

        def root_at(value: float) -> float:
            self._require_maximum(deviance := tracer.at(value).deviance)
            return self._root(deviance)

        rows, known = [], []
        for side in (-1, 1):
            value = self._grid(side, reach)[4]
            if not (root := root_at(value)):
                raise Lost
            slope = tracer.at(value).slope * self._error / (2 * self._dispersion * root)
            z, powers = (value - self._best.value) / self._error, np.arange(1, 5)
            rows += [z**powers, powers * z ** (powers - 1)]
            known += [side * root, side * slope]
        quartic = np.polynomial.Polynomial([0, *np.linalg.solve(rows, known)])

        def guess_at(value: float) -> float:
            return abs(float(quartic((value - self._best.value) / self._error)))

        ends = self._interpolated(lambda values: map(guess_at, values), cutoff, reach)
        if not all(
            abs(end) < np.inf and abs(root_at(end) - guess_at(end)) < _SAME_ROOT for end in ends
        ):
            ends = self._interpolated(lambda values: map(root_at, values), cutoff, reach)
        return self._confirmed(ends, cutoff, root_at)

    def _confirmed(
        self, ends: list[float], cutoff: float, root_at: Callable[[float], float]
    ) -> list[float]:
        holds = [
            side * (end - self._best.value) > 0 and abs(root_at(end) - cutoff) < _CLOSE_ENOUGH
            for end, side in zip(ends, (-1, 1), strict=True)
        ]
        return [
            end if is_right else self._solved(side, cutoff, self._error)
            for end, side, is_right in zip(ends, (-1, 1), holds, strict=True)
        ]

    def _held_at(self, value: float) -> GlmProblem:
        shift = value * self._column
        offset = self._rest.offset
        return replace(self._rest, offset=shift if offset is None else offset + shift)

    def _root(self, deviance: float) -> float:
        return float(np.sqrt(max(deviance - self._solution.deviance, 0) / self._dispersion))

    def _grid(self, side: int, reach: float) -> Floats:
        return self._best.value + side * np.arange(1, _GRID_STEPS + 1) * reach / 5 * self._error

    def _refitted(self, values: Floats) -> Iterator[float]:
        eta = self._solution.eta
        for value in values:
            try:
                held = self._held_at(value).solve(eta_start=eta)
            except FitError:
                return
            self._require_maximum(held.deviance)
            eta = held.eta
            yield self._root(held.deviance)

    def _interpolated(self, walk: _Walk, cutoff: float, reach: float) -> list[float]:
        points = [(self._best.value, 0.0)]
        for side in (-1, 1):
            grid = self._grid(side, reach)
            for value, root in zip(grid, walk(grid), strict=False):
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

    def _at(self, value: float, near: Point, drift: Floats, cutoff: float) -> Point:
        """Fit by descent from a nearby point. A failure only ever makes the root too large."""
        held = replace(self._held_at(value), epsilon=1e-10, maxit=100)
        found = Point(value, near.others, np.inf)
        for start in (near.others + drift * (value - near.value), near.others, None):
            try:
                fit = held.solve(start, descend=True)
            except FitError:
                continue
            if (root := self._root(fit.deviance)) < found.root:
                found = Point(value, fit.beta, root)
            if found.root < cutoff or (fit.converged and fit.moving_rows == 0):
                break
        return found

    def _solved(self, side: int, cutoff: float, stride: float, first: Point | None = None) -> float:
        """Follow the profile outwards, each fit starting from the last that was inside."""
        inner, drift = (self._best, self._drift) if first is None else (first, 0 * self._drift)

        def statistic(value: float) -> float:
            nonlocal inner, drift
            point = self._at(value, inner, drift, cutoff)
            if point.root < cutoff and side * (value - inner.value) > 1e-3 * stride:
                inner, drift = point, (point.others - inner.others) / (value - inner.value)
            return point.root**2

        # On the edge of the range, a standard error can be as small as rounding.
        unit = max(self._largest_predictor, 1) / self._largest_value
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
