"""A scoring step's pass over the partitions. A task keeps nothing, so it can be run again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pygeesel._ext.irls import Reduction
from pygeesel.algebra.bordered import Bordered
from pygeesel.algebra.conditioning import Change
from pygeesel.arrays import Floats, Indices
from pygeesel.families.family import kernel_codes, starting_means
from pygeesel.inference.partitioned import PartitionedModel, Rows
from pygeesel.inference.partitioned.model import stacked_triangle
from pygeesel.regression.least_squares import WorkingProblem, is_uneven, weight_range
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.sweeps import Sweeps, Totals

Arrays = Callable[[Rows], GlmProblem]
# From a partition, its eta and mu, and the roots of the weights that the last step used, to sums.
Closing = Callable[[Rows, Floats, Floats, Floats], Any]


@dataclass(frozen=True, eq=False)
class Point:
    """A linear predictor, as the means to compute it on any partition.

    It is that of ``beta``, else that of the point ``start``, else that of the family's starting
    means, which count the trials if ``by_trials``.
    """

    arrays: Arrays
    beta: Floats | None = None
    change: Change | None = None
    start: "Point | None" = None
    by_trials: bool = False

    def predictor(self, rows: Rows, problem: GlmProblem) -> Floats:
        """Return it quickly, with the rounding error of a plain product."""
        if self.beta is not None:
            eta = problem.x @ self.beta[: problem.x.shape[1]]
            return np.asarray(eta if problem.offset is None else eta + problem.offset)
        if self.start is not None:
            return self.start.of(rows)
        trials, family = rows.model.outcome.trials if self.by_trials else None, problem.family
        with np.errstate(all="ignore"):  # A mean outside the link's domain is reported later.
            means = starting_means(family, problem.y, problem.weights if trials is None else trials)
            return np.array(family.link.linkfun(means), np.float64)

    def swept(self, rows: Rows, problem: GlmProblem | None = None) -> Sweeps:
        """Return a partition's ``eta``, ``mu`` and ``root_weights`` here."""
        problem = self.arrays(rows) if problem is None else problem
        eta = self.predictor(rows, problem) if self.beta is None else np.zeros(len(problem.y))
        sweeps = _sweeps(problem, eta)
        sweeps.run(self.beta, Reduction.NOTHING, self.change)
        return sweeps

    def of(self, rows: Rows) -> Floats:
        """Return a partition's linear predictor."""
        return self.swept(rows).eta


class Sums(NamedTuple):
    """``faint`` lists the columns whose squares underflowed, although they are not zero."""

    totals: Totals
    matrix: Any
    weights: tuple[float, float]
    used: int
    faint: Indices
    closing: Any


def _sweeps(problem: GlmProblem, eta: Floats) -> Sweeps:
    x = np.asfortranarray(problem.x) if isinstance(problem.x, np.ndarray) else problem.x
    y, weights, offset = (
        None if each is None else np.ascontiguousarray(each, np.float64)
        for each in (problem.y, problem.weights, problem.offset)
    )
    return Sweeps(x, y, kernel_codes(problem.family), weights, offset, eta)  # type: ignore[arg-type]


def _sweep(
    point: Point, before: Point, reduction: Reduction, closing: Closing | None, rows: Rows
) -> Sums:
    problem, used = point.arrays(rows), None
    if closing is None and point.beta is not None and before.beta is None:
        sweeps = _sweeps(problem, np.zeros(len(problem.y)))  # The first step's moves do not count.
    elif closing is None:
        sweeps = _sweeps(
            problem, (point if point.beta is None else before).predictor(rows, problem)
        )
    else:
        sweeps = before.swept(rows, problem)
        used = sweeps.root_weights.copy()
    if reduction == Reduction.TRIANGLE:
        sweeps.expand()
    totals, roots = sweeps.run(point.beta, reduction, point.change), sweeps.root_weights
    matrix: Any = sweeps.triangle() if reduction == Reduction.TRIANGLE else None
    faint, closed = np.empty(0, np.intp), None
    if reduction == Reduction.GRAM:
        matrix = sweeps.gram()
        if len(unseen := np.flatnonzero(matrix.diagonal()[:-1] == 0)):
            faint = unseen[(roots != 0) @ np.abs(problem.x[:, unseen]) != 0]
    if closing is not None and used is not None and totals.valid:
        closed = closing(rows, sweeps.eta, sweeps.mu, used)
    count = len(roots) if problem.weights is None else int(np.count_nonzero(problem.weights))
    return Sums(totals, matrix, weight_range(roots, problem.weights), count, faint, closed)


def _added(first: Sums, second: Sums) -> Sums:
    (a, b), matrix = (first.totals, second.totals), first.matrix
    totals = Totals(a.deviance + b.deviance, a.valid and b.valid, a.moving_rows + b.moving_rows)
    if isinstance(matrix, np.ndarray):
        matrix = stacked_triangle(np.triu(matrix), np.triu(second.matrix))
    elif matrix is not None:
        with np.errstate(all="ignore"):
            matrix = matrix + second.matrix
    weights = min(first.weights[0], second.weights[0]), max(first.weights[1], second.weights[1])
    is_closed = first.closing is not None and second.closing is not None
    closing = first.closing + second.closing if is_closed else None
    faint = np.union1d(first.faint, second.faint)
    return Sums(totals, matrix, weights, first.used + second.used, faint, closing)


class _Summed(NamedTuple):
    """The last pass's matrix, as ``Sweeps`` hands it over."""

    matrix: Any

    def gram(self) -> Bordered:
        return self.matrix

    def lower_gram(self) -> Floats:
        return np.array(self.matrix.corner, order="C")

    def triangle(self) -> Floats:
        return np.array(self.matrix, order="F")

    def expand(self) -> None:
        """Each task does that for itself."""


class SpreadWorking(WorkingProblem):
    """Its ``eta``, ``mu`` and weights are all the ``Point`` last evaluated.

    A pass that will probably be the last also takes the sums of ``closing()``, into ``closed``.
    """

    def __init__(
        self,
        model: PartitionedModel,
        width: int,
        start: Point,
        tolerance: float,
        closing: Callable[[], Closing] | None = None,
        closed: dict[Point, Any] | None = None,
    ) -> None:
        self._model, self._start, self._closing, self._closed = model, start, closing, closed
        self.eta: Any = start
        self.used_weights = None
        self._begin((model.n_rows, width), tolerance, not model.is_compressed)

    def hold_weights(self) -> None:
        self.used_weights = self.eta

    def _sweep(self, reduction: Reduction, change: Change | None) -> Totals:
        self._swept, start, closing = (reduction, change), self._start, None
        beta = None if self._beta is None else self._beta.copy()
        point = Point(start.arrays, beta, change, start.start, start.by_trials)
        if reduction == Reduction.NOTHING and self._closing and self.used_weights is not None:
            closing = self._closing()
        work = partial(_sweep, point, self.used_weights or point, reduction, closing)
        self._sums = sums = self._model.total(work, _added, "scoring")
        self.eta = self.mu = self.root_weights = point  # type: ignore[assignment]
        self._rows = _Summed(sums.matrix)  # type: ignore[assignment]
        if sums.closing is not None and self._closed is not None:
            self._closed.clear()
            self._closed[point] = sums.closing
        return sums.totals

    def _is_uneven(self) -> bool:
        return is_uneven(*self._sums.weights)

    def _rows_used(self) -> int:
        return self._sums.used

    def _empty_columns(self, squares: Floats) -> Indices:
        return np.setdiff1d(np.flatnonzero(squares == 0), self._sums.faint)
