"""Separation in a Dask frame. Each pass returns a bounded number of rows to the linear programs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pygeesel.algebra.columns import mean_squares
from pygeesel.algebra.compressed import Compressed
from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.regression.partitioned.problem import SpreadProblem
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.regression.separation import (
    NEGLIGIBLE,
    Separation,
    best_direction,
    blamed_columns,
    in_all_columns,
    least_move,
    open_sides,
    scaled_basis,
    unit_pulls,
)
from pygeesel.runtime.partitions import Several

_ROWS_SENT = 1000  # Of the worst, and as many again of an even spread.
_Pulls = Callable[[GlmProblem], Any]


class _Marked(NamedTuple):
    x: Any
    sides: Floats
    used: Mask
    chosen: Mask


@dataclass(frozen=True, eq=False)
class _Choice:
    """Chooses the rows that were still moving or, given ``directions``, those that they separate.

    The directions are in terms of the ``basis``.
    """

    kept: Mask
    change: Floats | None
    least: float
    basis: Any = None
    directions: tuple[Floats, ...] = ()

    def __call__(self, problem: GlmProblem) -> _Marked:
        sides = open_sides(problem.y, problem.family)
        used = np.ones(len(sides), bool) if problem.weights is None else problem.weights > 0
        chosen, x = used & (sides != 0), problem.with_columns(self.kept).x
        if self.change is not None:
            chosen &= np.abs(problem.x @ self.change) > self.least
        if self.basis is not None and chosen.any():
            pulls = unit_pulls(x[chosen] @ self.basis * sides[chosen, None])[0]
            chosen[chosen] = _is_pulled(pulls, self.directions)
        return _Marked(x, sides, used, chosen)

    def pulls(self, basis: Any, problem: GlmProblem) -> Any:
        x, sides, _, chosen = self(problem)
        return x[chosen] @ basis * sides[chosen, None] if chosen.any() else None

    def some(self, columns: Indices, scale: Floats, problem: GlmProblem) -> Any:
        x, sides, _, chosen = self(problem)
        return x[chosen][:, columns] * sides[chosen, None] / scale if chosen.any() else None

    def others(self, problem: GlmProblem) -> Mask:
        marked = self(problem)
        return marked.used & ~marked.chosen


@dataclass(frozen=True, eq=False)
class SpreadSeparation:
    """Has the members of a ``Separation``, but for its pulls."""

    columns: tuple[int, ...]
    rows: int
    directions: Any
    at_reference: bool
    problem: SpreadProblem
    choice: _Choice
    pulls: _Pulls

    @cached_property
    def positions(self) -> Indices:
        work = partial(_chosen, self.choice, self.problem.arrays)
        return np.flatnonzero(self.problem.model.in_order(work))

    def is_unbounded(self, column: int, side: int) -> bool:
        if not (own := side * self.directions[column]).any():
            return False
        gain = own / np.abs(own).max()
        return bool(gain @ _direction(self.problem, self.pulls, (), gain)[0] > 10 * NEGLIGIBLE)

    def message(self, names: Sequence[str]) -> str:
        return Separation.message(self, names)  # type: ignore[arg-type]


def spread_separation(problem: SpreadProblem, solution: IrlsSolution) -> SpreadSeparation | None:
    """Do what ``find_separation`` does. A fit that came to rest needs no pass."""
    can_run_off = open_sides(np.array([0.0, 1.0]), problem.family).any()
    if solution.moving_rows == 0 or not solution.rank or not can_run_off:
        return None
    change = None if solution.moving_rows is None else solution.last_change
    choice = _Choice(~solution.aliased, change, least_move(solution))
    before = problem.total(partial(_Groups.of, choice), title="separation")
    if not before.chosen:
        return None
    scale = np.abs(before.witnesses()[0]).max(axis=0)
    if not (basis := _unseen(problem, choice, before, scale)).size:
        return None
    pulls = partial(choice.pulls, basis / scale[:, None])
    if not (directions := _separating(problem, pulls)[0]):
        return None
    choice = replace(choice, basis=basis / scale[:, None], directions=directions)
    groups = problem.total(partial(_Groups.of, choice), title="separation")
    if groups.chosen < before.chosen:
        basis = _unseen(problem, choice, groups, scale)

    def sizes(columns: Indices) -> Floats:
        centre = groups.sums / problem.model.n_rows
        squares = problem.total(partial(_squares, choice.kept, centre), title="separation")
        return np.asarray((np.abs(solution.beta[choice.kept]) * np.sqrt(squares))[columns])

    def separates(columns: Indices) -> bool:
        return (
            _separating(problem, partial(choice.some, columns, scale[columns]))[1] == groups.chosen
        )

    (x, sides, separated, rest), dense = groups.witnesses(), groups.dense_places
    columns, at_reference = blamed_columns(
        x, sides, separated, rest, basis, dense, sizes, separates
    )
    return SpreadSeparation(
        tuple(np.flatnonzero(choice.kept)[columns].tolist()),
        groups.chosen,
        in_all_columns(basis, solution.aliased),
        at_reference,
        problem,
        choice,
        partial(choice.pulls, basis / scale[:, None]),
    )


@dataclass(frozen=True, eq=False)
class _Groups:
    """The greatest of x and of -x, in the rows chosen to rise or to fall, the rest, the unused."""

    chosen: int
    rest: int
    ends: Floats
    sums: Floats
    dense_places: Indices | None

    @classmethod
    def of(cls, choice: _Choice, problem: GlmProblem) -> "_Groups":
        x, sides, used, chosen = choice(problem)
        ends = np.full((4, 2, x.shape[1]), -np.inf)
        groups = chosen & (sides > 0), chosen & (sides < 0), used & ~chosen, ~used
        for own, rows in zip(ends, groups, strict=True):
            if rows.any():
                own[:] = (block := x[rows]).max(axis=0), (-block).max(axis=0)
        dense = x.dense_places if isinstance(x, Compressed) else None
        return cls(int(chosen.sum()), int(groups[2].sum()), ends, x.sum(axis=0), dense)

    def __add__(self, later: "_Groups") -> "_Groups":
        counts = self.chosen + later.chosen, self.rest + later.rest
        ends = np.maximum(self.ends, later.ends)
        return _Groups(*counts, ends, self.sums + later.sums, self.dense_places)

    def witnesses(self) -> tuple[Floats, Floats, Indices, Mask]:
        """Return two rows with each group's ranges, their sides, those chosen, and the rest."""
        x, group = (self.ends * [[1], [-1]]).reshape(8, -1), np.repeat(np.arange(4), 2)
        x, group = x[seen := np.isfinite(x[:, 0])], group[seen]
        return x, np.array([1.0, -1, 0, 0])[group], np.flatnonzero(group < 2), group == 2


def _unseen(problem: SpreadProblem, choice: _Choice, groups: _Groups, scale: Floats) -> Any:
    if not groups.rest and not problem.model.is_compressed:
        return np.eye(len(scale))
    working = problem.relations(choice.others, choice.kept)
    working.solve()
    return scaled_basis(working.null_space(), scale)


def _separating(problem: SpreadProblem, pulls: _Pulls) -> tuple[tuple[Floats, ...], int]:
    """Return directions that between them pull every row that any does, and count those rows."""
    directions: tuple[Floats, ...] = ()
    count = 0
    while (
        first := problem.total(partial(_gain, pulls, directions), title="separation")
    ) is not None:
        undecided, gain, spread = first
        direction, found = _direction(problem, pulls, directions, gain / undecided, spread.rows)
        if found:
            directions, count = (*directions, direction), count + found
        if found in (0, undecided):
            break
    return directions, count


def _direction(
    problem: SpreadProblem, pulls: _Pulls, done: Sequence[Floats], gain: Floats, pool: Any = None
) -> tuple[Floats, int]:
    """Maximise the gain with no margin negative. Also count the margins that are positive."""
    from scipy.sparse import vstack

    direction = np.sign(gain) if pool is None else best_direction(Compressed.of(pool), gain)
    while direction.any():
        found, *broken = problem.total(partial(_broken, pulls, done, direction), title="separation")
        if broken[0] is None:
            return direction, found
        pool = vstack([*([] if pool is None else [pool]), *(b.rows for b in broken)], format="csr")
        last, direction = direction, best_direction(Compressed.of(pool), gain)
        if np.array_equal(last, direction):  # What is left is the program's own tolerance.
            return direction, found
    return direction, 0


@dataclass(frozen=True, eq=False)
class _Few:
    """The rows with the least keys."""

    keys: Floats
    rows: Any

    @classmethod
    def of(cls, keys: Floats, rows: Any) -> "_Few":
        from scipy.sparse import csr_array

        few = np.arange(len(keys))
        if len(keys) > _ROWS_SENT:
            few = np.argpartition(keys, _ROWS_SENT)[:_ROWS_SENT]
        rows = rows[few]
        return cls(keys[few], rows.tocsr() if isinstance(rows, Compressed) else csr_array(rows))

    @classmethod
    def spread(cls, rows: Any) -> "_Few":
        return cls.of(np.random.default_rng(len(rows)).random(len(rows)), rows)

    def __add__(self, later: "_Few") -> "_Few":
        from scipy.sparse import vstack

        return self.of(np.append(self.keys, later.keys), vstack([self.rows, later.rows], "csr"))


def _is_pulled(pulls: Any, directions: Sequence[Floats]) -> Mask:
    found = np.zeros(len(pulls), bool)
    for direction in directions:
        found |= pulls @ direction > 10 * NEGLIGIBLE
    return found


def _undecided(pulls_of: _Pulls, done: Sequence[Floats], problem: GlmProblem) -> Any:
    if (pulls := pulls_of(problem)) is None:
        return None
    pulls, rows = unit_pulls(pulls)
    rows &= ~_is_pulled(pulls, done)
    return pulls[rows] if rows.any() else None


def _gain(pulls_of: _Pulls, done: Sequence[Floats], problem: GlmProblem) -> Several | None:
    if (pulls := _undecided(pulls_of, done, problem)) is None:
        return None
    return Several([len(pulls), pulls.sum(axis=0), _Few.spread(pulls)])


def _broken(
    pulls_of: _Pulls, done: Sequence[Floats], direction: Floats, problem: GlmProblem
) -> Several:
    if (pulls := _undecided(pulls_of, done, problem)) is None:
        return Several([0, None, None])
    margins = pulls @ direction
    found, bad = int(np.count_nonzero(margins > 10 * NEGLIGIBLE)), margins < -NEGLIGIBLE
    if not bad.any():
        return Several([found, None, None])
    return Several([found, _Few.of(margins[bad], pulls := pulls[bad]), _Few.spread(pulls)])


def _squares(kept: Mask, centre: Floats, problem: GlmProblem) -> Floats:
    return mean_squares(problem.with_columns(kept).x, centre) * len(problem.y)


def _chosen(choice: _Choice, arrays: Any, rows: Any) -> Any:
    return choice(arrays(rows)).chosen
