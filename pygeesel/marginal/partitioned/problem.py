"""The problem of a GEE in partitions, and the passes that one iteration makes over them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pygeesel.algebra.bordered import Bordered
from pygeesel.algebra.columns import times
from pygeesel.algebra.conditioning import Change
from pygeesel.algebra.normal import NormalEquations
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError
from pygeesel.formula.partitioned.fingerprints import CHANGED
from pygeesel.inference.partitioned import PartitionedModel, Signs
from pygeesel.marginal.compiled import Rules
from pygeesel.marginal.correlation import Correlation
from pygeesel.marginal.equations import Equations, singular, solved_equations
from pygeesel.marginal.moments import Residuals, squares_of
from pygeesel.marginal.partitioned.census import Working, whitening_of
from pygeesel.marginal.partitioned.grouping import SpreadGrouping
from pygeesel.marginal.partitioned.passes import total
from pygeesel.marginal.partitioned.pencils import pencil_for
from pygeesel.marginal.partitioned.pseudolikelihood import PooledMaximiser, pooling_for
from pygeesel.marginal.partitioned.shard import Shard, shard_of
from pygeesel.marginal.partitioned.solution import PartitionedSolution
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import ESTIMATORS, Position
from pygeesel.runtime.caching import computed_once

_Sum = Callable[[GeeProblem, Floats], Any]  # Of a partition's problem and its evaluated rows.
_Moment = tuple[Any, ...]  # A function of the residuals, and its other arguments.


class Extent(NamedTuple):
    """All that is known of the design outside its partitions."""

    shape: tuple[int, int]
    is_dense: bool


class PartitionedPosition(Position):
    """The totals at the current beta. The pass that moves there brings those it will need."""

    solution = PartitionedSolution
    maximiser = PooledMaximiser

    def __init__(self, problem: Any, rules: Rules, correlation: Correlation) -> None:
        self.problem, self.correlation, self.evaluated = problem, correlation, self
        self._whole: PartitionedProblem = problem
        self._rules, self.is_weighted = rules, problem.clusters.is_weighted
        self._last: Equations | None = None

    @property
    def residuals(self) -> "PartitionedPosition":
        return self

    def move(self, beta: Floats) -> bool:
        """Make a pass at beta, and tell whether all the means are valid."""
        problem, moments, working = self._whole, self._wanted_moments(), self.correlation.working
        change, census, pencil = problem.change, problem.clusters, None
        sums: list[_Sum] = [partial(_moment, *each) for each in moments]
        is_known, meat = self._foresee(beta)
        if is_known:
            sums.append(problem.gram_of(working, change, meat))
        elif pencil := pencil_for(
            self.correlation.structure, census, len(beta), problem.x.is_dense
        ):
            sums.append(partial(pencil.sums, change=change, whole=census.is_crossed))
        if (found := problem.totals(beta, sums, is_known and meat)) is None:
            return False
        self._beta, self._moments = beta, dict(zip(moments, found, strict=False))
        self._change, self._pencil = change, pencil and partial(pencil.gram, found[-1])
        self._known = (working, found[-1]) if is_known else None
        return True

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if (moment := (function, *arguments)) in self._moments:
            return self._moments[moment]
        return self._whole.total(self._beta, partial(_moment, *moment))

    def equations(self, meat: bool = False) -> Equations:
        working, ready = self.correlation.working, None
        if self._change is self._whole.change:
            if self._known and self._known[0] is working and len(self._known[1]) > meat:
                ready = self._known[1]
            elif self._pencil and not meat and isinstance(working, Working):
                gram = self._pencil(working.alpha[0])
                ready = None if gram is None else (gram,)
        self._last = self._whole.equations(self._beta, working, meat, ready)
        return self._last

    @property
    def _estimates_alpha(self) -> bool:
        return bool(len(self.correlation.alpha) and self._whole.clusters.n_pairs)

    def _foresee(self, beta: Floats) -> tuple[bool, bool]:
        """Tell whether the next equations will be under today's alpha, and may be the last."""
        rules, last = self._rules, self._last
        if not self._estimates_alpha:
            return True, last is not None
        if last is None:
            return rules.estimator == "geepack", False
        is_last = rules.estimator == "gee" and (np.abs(last.step) <= rules.tol * np.abs(beta)).all()
        return bool(is_last), True

    def _wanted_moments(self) -> list[_Moment]:
        """Rehearse the estimators, to learn which totals they will ask for."""
        rules, structure = self._rules, self.correlation.structure
        rehearsal, is_first = _Rehearsal(self.is_weighted), self._last is None
        moments = ESTIMATORS[rules.estimator](self.problem, rehearsal, None)
        with suppress(_Asked):
            if is_first:
                moments.starting_scale()
        with suppress(_Asked, FitError), np.errstate(all="ignore"):
            if self._estimates_alpha and rules.estimator == "pseudolikelihood":
                rehearsal.total(pooling_for(structure))
            elif self._estimates_alpha and (moments.estimates_first or not is_first):
                structure.estimate(moments, self.correlation.alpha)
        return rehearsal.asked


class _Asked(Exception):
    """Ends a rehearsal at the total that it cannot make up."""


class _Rehearsal:
    def __init__(self, is_weighted: bool) -> None:
        self.is_weighted, self.asked = is_weighted, list[_Moment]()

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.asked.append((function, *arguments))
        if function is not squares_of:
            raise _Asked
        return 1.0, 1.0, 0.0, 1.0


class PartitionedProblem:
    """What the solver needs of a ``GeeProblem``.

    ``change`` is the conditioning last needed. ``signs`` has those of the cautions, by the bytes of
    each beta at which an iteration might have ended.
    """

    position: ClassVar[type[Position]] = PartitionedPosition

    def __init__(self, model: PartitionedModel, grouping: SpreadGrouping) -> None:
        self.model, self.grouping, self.family = model, grouping, model.family
        self.shards, self.clusters = model.rows.map(shard_of), grouping.census
        self.x = Extent((model.n_rows, model.rank), not model.is_compressed)
        self.change: Change | None = None
        self.signs: dict[bytes, Signs] = {}

    @computed_once
    def whole(self) -> Shard:
        """All the rows, which are collected with a warning, or refused."""
        model = self.model.in_memory()
        return Shard(model, self.grouping.whole, model.design.rows)

    @property
    def n_weighted_clusters(self) -> int:
        return self.clusters.n_weighted

    def evaluate(self, beta: Floats, out: PartitionedPosition) -> bool:
        return out.move(beta)

    def totals(self, beta: Floats, sums: Sequence[_Sum], may_end: bool = False) -> Any:
        """Add up each of the sums at beta, in one pass. None if some mean is not valid."""
        invalid, found, signs = total(self.shards, partial(_at, beta, sums, may_end), "GEE")
        if may_end and not invalid:
            self.signs[beta.tobytes()] = signs
        return None if invalid else found

    def total(self, beta: Floats, function: _Sum, may_end: bool = False) -> Any:
        """Add up one sum, at a beta that is known to be valid."""
        found = self.totals(beta, [function], may_end)
        if found is None:
            raise DataError(CHANGED)
        return found[0]

    def gram_of(self, working: Any, change: Change | None, meat: bool) -> _Sum:
        return partial(_gram, working, change, meat, self.clusters.is_crossed)

    def equations(
        self, beta: Floats, working: Any, meat: bool, ready: Sequence[Bordered] | None = None
    ) -> Equations:
        """Solve for the scoring step. ``ready`` may have the sums under today's ``change``."""
        last: list[Bordered] = []

        def sums(change: Change | None) -> Bordered:
            if ready is not None and change is self.change:
                last[:] = ready
            else:
                last[:] = self.total(beta, self.gram_of(working, change, meat), meat)
            return last[0]

        normal = NormalEquations(len(beta), 0.0, self.change)
        solved = normal.solve(sums)
        if solved is None or not normal.kept.all():
            return self._by_qr(beta, working, meat)
        self.change = normal.change
        found = solved_equations(solved, last[1] if meat else None)
        is_plain = self.change is None and self.x.is_dense
        return found._replace(score_size=np.inf) if is_plain else found

    def _by_qr(self, beta: Floats, working: Any, meat: bool) -> Equations:
        """Where separation leaves the normal equations no digits, the triangles still have some."""
        if not self.x.is_dense:
            raise singular()
        upper = self.total(beta, partial(_triangle, working)).upper
        upper = upper * np.copysign(1.0, upper.diagonal())[:, None]
        root, failed = lapack.dtrtri(upper[:-1, :-1])
        if failed or not np.isfinite(root).all():
            raise singular()
        effects, squares = upper[:-1, -1], np.square(upper).sum(axis=0)
        middle = self.total(beta, partial(_rotated_meat, working, root)) if meat else None
        size = float(np.linalg.norm(effects))
        return Equations(root, root @ effects, squares[:-1], squares[-1], middle, None, size)


def _at(beta: Floats, sums: Sequence[_Sum], with_signs: bool, shard: Shard) -> tuple[Any, ...]:
    if (evaluated := shard.evaluated(beta)) is None:
        return 1, None, None
    problem, grouping, signs = shard.problem, shard.grouping, None
    if with_signs:
        eta = times(problem.x, beta) + (0 if problem.offset is None else problem.offset)
        signs = Signs.of(shard.model, grouping.unsorted(eta), grouping.unsorted(evaluated[0]))
    return 0, tuple(each(problem, evaluated) for each in sums), signs


def _moment(function: Callable[..., Any], *arguments: Any) -> Any:
    *arguments, problem, evaluated = arguments  # type: ignore[assignment]
    return function(Residuals(problem.clusters, evaluated[2], problem.weights), *arguments)


def _gram(
    working: Any, change: Change | None, meat: bool, whole: bool, rows: GeeProblem, at: Floats
) -> tuple[Bordered, ...]:
    return tuple(rows.sums(at, whitening_of(working, rows.clusters), change, meat, whole))


@dataclass(frozen=True, eq=False)
class _Triangle:
    """The R of a QR. Two add to that of their rows together."""

    upper: Floats

    @classmethod
    def of(cls, rows: Floats) -> "_Triangle":
        upper = np.linalg.qr(rows, mode="r")
        return cls(np.pad(upper, ((0, rows.shape[1] - len(upper)), (0, 0))))

    def __add__(self, other: "_Triangle") -> "_Triangle":
        return self.of(np.vstack([self.upper, other.upper]))


def _triangle(working: Any, rows: GeeProblem, at: Floats) -> _Triangle:
    return _Triangle.of(rows.whitened(at, whitening_of(working, rows.clusters)))


def _rotated_meat(working: Any, root: Floats, rows: GeeProblem, at: Floats) -> Floats:
    whitened = rows.whitened(at, whitening_of(working, rows.clusters))
    scores = rows.clusters.sums(whitened[:, :-1] @ root * whitened[:, -1:])
    return scores.T @ scores
