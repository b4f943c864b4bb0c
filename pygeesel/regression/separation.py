"""Find separation: a direction in which the likelihood rises for ever, so that no estimate exists.

Albert and Anderson (1984) describe it for binary data. Zero counts under a log link act alike.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pygeesel.algebra.compressed import Compressed
from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.errors import listed
from pygeesel.families import Family, as_family
from pygeesel.families.family import kernel_codes
from pygeesel.families.links import UNIT_INTERVAL_LINKS
from pygeesel.regression.least_squares import WorkingProblem
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.regression.sweeps import STILL
from pygeesel.runtime import serial_blas

NEGLIGIBLE = 1e-8  # On scales where the largest entry of a row or direction is 1.
_MOST_NAMES = 8


class Separation(NamedTuple):
    """The ``columns`` that cause it, and the ``positions`` of the rows they predict perfectly.

    ``directions`` spans the changes of the coefficients that move no other row, and ``pulls``
    holds how each of them improves each of those rows.
    """

    columns: tuple[int, ...]
    positions: Indices
    directions: Any
    pulls: Any
    at_reference: bool  # Those rows have none of the columns but the intercept.

    @property
    def rows(self) -> int:
        """The number of rows predicted perfectly."""
        return len(self.positions)

    def is_unbounded(self, column: int, side: int) -> bool:
        """Whether that coefficient can fall (-1) or rise (1) for ever, at no cost in likelihood."""
        if not self.directions[column].any():
            return False
        own = side * self.directions[column][None]
        if isinstance(self.pulls, Compressed):
            from scipy.sparse import csr_array, vstack

            both = Compressed.of(vstack([self.pulls.tocsr(), csr_array(own)]))
            return bool(separable_rows(both)[-1])
        return bool(separable_rows(np.vstack([self.pulls, own]))[-1])

    def message(self, names: Sequence[str]) -> str:
        """Word the warning; ``names`` has one entry for each column of the design."""
        slopes = [names[j] for j in self.columns if names[j] != "(Intercept)"]
        named = slopes or ["(Intercept)"]
        rows = f"{self.rows:,} row{'s' if self.rows > 1 else ''}"
        if not slopes:
            return (
                f"Separation: the response is at the edge of its range in all {rows}, so "
                f"{listed(named)} has no finite estimate. Check the response and the subset."
            )
        if self.at_reference:
            rows += " (those of the reference level)"
        return (
            f"Separation by {listed(named)}: the response is predicted perfectly in {rows}, so "
            "no finite estimate exists, and the estimates, standard errors and Wald tests shown "
            f"for {'them' if len(named) > 1 else 'it'} mean nothing. "
            "Merge the levels concerned, or drop the term."
        )


def find_separation(
    x: Any, y: Floats, family: Family, solution: IrlsSolution, weights: Floats | None = None
) -> Separation | None:
    """Return what separates the data that gave ``solution``, or None if nothing does.

    A full scoring step that moves no row as far as its working residual proves that there is no
    separation (Stiemke's lemma, on the step's weighted residuals), so the usual case costs nothing.
    Otherwise linear programs decide, over the rows that were still moving.
    """
    if solution.moving_rows == 0:
        return None
    sides = open_sides(y, family)
    used = np.ones(len(y), dtype=bool) if weights is None else weights > 0
    free = used & (sides != 0)
    if not free.any() or solution.rank == 0:
        return None
    kept = np.flatnonzero(~solution.aliased)
    with serial_blas():
        if solution.moving_rows is not None:
            free &= np.abs(x @ solution.last_change) > least_move(solution)
        x = x if len(kept) == x.shape[1] else x[:, kept]
        x = x if isinstance(x, Compressed) else np.asfortranarray(x, dtype=np.float64)
        scale = np.abs(x).max(axis=0) if isinstance(x, Compressed) else _largest(x)
        basis = _unseen_directions(x, used & ~free, scale)
        if not basis.size or not free.any():
            return None
        candidates = np.flatnonzero(free)
        pulls = x[candidates] @ (basis / scale[:, None]) * sides[candidates, None]
        separated = candidates[separable_rows(pulls)]
        if not len(separated):
            return None

        rest = used.copy()
        rest[separated] = False
        if not np.array_equal(separated, candidates):
            basis = _unseen_directions(x, rest, scale)
            pulls = x[separated] @ (basis / scale[:, None]) * sides[separated, None]

    def sizes(columns: Indices) -> Floats:
        return np.array([np.abs(solution.beta[kept[j]]) * x[:, j].std() for j in columns])

    def separates(columns: Indices) -> bool:
        rows = x[:, columns][separated] * sides[separated, None] / scale[columns]
        return bool(separable_rows(rows).all())

    dense = x.dense_places if isinstance(x, Compressed) else None
    found, at_reference = blamed_columns(x, sides, separated, rest, basis, dense, sizes, separates)
    directions = in_all_columns(basis, solution.aliased)
    return Separation(tuple(kept[found].tolist()), separated, directions, pulls, at_reference)


def least_move(solution: IrlsSolution) -> float:
    """Return how far the last step must have moved a row for it to be separated."""
    return STILL if solution.converged else 1e-6


def in_all_columns(basis: Any, aliased: Mask) -> Any:
    """Give the directions a row of zeros for each aliased column."""
    return basis[np.maximum(np.cumsum(~aliased) - 1, 0)] * ~aliased[:, None]


def blamed_columns(
    x: Any,
    sides: Floats,
    separated: Indices,
    rest: Mask,
    basis: Any,
    dense: Indices | None,
    sizes: Callable[[Indices], Floats],
    separates: Callable[[Indices], bool],
) -> tuple[Indices, bool]:
    """Return the columns to name, and whether the rows separated are the reference level's.

    Of ``x``, only each column's range in each kind of row matters. ``dense`` lists the dense
    columns of a compressed design. ``sizes`` gives the spread that columns add to the predictor,
    and ``separates`` tells whether they alone separate every row.
    """
    columns = np.flatnonzero(np.abs(basis).sum(axis=1))
    # Of a large factor's columns, none is constant, and none can do all the separating.
    single = columns
    if dense is not None and len(columns) > 4 * _MOST_NAMES:
        single = np.intersect1d(columns, dense)
    constant = np.array([j for j in single if np.ptp(x[:, j]) == 0], dtype=np.intp)
    slopes, single = np.setdiff1d(columns, constant), np.setdiff1d(single, constant)
    at_reference = len(constant) > 0 and not np.abs(x[:, slopes][separated]).sum(axis=0).any()
    # Once a few columns separate nearly every row, the rest leave all the others undetermined too.
    if len(constant) and not rest.any() and np.ptp(sides[separated]) == 0:
        columns = constant  # The response never varies, which is no term's doing.
    elif len(slopes) > 1:
        fewer = _threshold_column(x, single, sides, separated, rest) if len(constant) else None
        if fewer is None and not rest.any():
            fewer = _strongest_columns(separates, constant, single[np.argsort(-sizes(single))])
        columns = columns if fewer is None else np.union1d(constant, fewer)
    return columns, at_reference


def open_sides(y: Floats, family: Family) -> Floats:
    """Return 1 or -1 where a row's fit improves for ever as eta rises or falls, and 0 elsewhere."""
    if family.link.name in UNIT_INTERVAL_LINKS:
        return (y >= 1).astype(float) - (y <= 0)
    if family.link.name == "log":
        return -(y <= 0).astype(float)
    return (y == 0) * float(family.link.name in ("inverse", "1/mu^2") or family.link.power < 0)


def _largest(x: Floats) -> Floats:
    return np.asarray(np.maximum(x.max(axis=0), -x.min(axis=0)))


def _unseen_directions(x: Any, rows: Mask, scale: Floats) -> Any:
    """Return a basis of the directions, in columns over ``scale``, that leave ``rows`` in place."""
    if not rows.any() and not isinstance(x, Compressed):
        return np.eye(x.shape[1])
    zeros = np.zeros(len(x))
    kernel = kernel_codes(as_family("gaussian"))
    problem = WorkingProblem(x, zeros, kernel, rows.astype(float), None, zeros.copy())
    problem.evaluate(None)
    problem.solve()
    return scaled_basis(problem.null_space(), scale)


def scaled_basis(null_space: Any, scale: Floats) -> Any:
    """Return those directions in columns over ``scale``, each with a largest entry of 1."""
    basis = null_space * scale[:, None]
    basis = basis / np.abs(basis).max(axis=0)
    values = basis.sparse.data if isinstance(basis, Compressed) else basis
    values[np.abs(values) < NEGLIGIBLE] = 0.0
    return basis


def unit_pulls(pulls: Any) -> tuple[Any, Mask]:
    """Scale each row to a largest entry of 1, or to zeros. Mark those that are not negligible."""
    lengths = np.abs(pulls).max(axis=1)
    is_pulled = lengths > NEGLIGIBLE
    return pulls / np.where(is_pulled, lengths, np.inf)[:, None], is_pulled


def separable_rows(pulls: Any) -> Mask:
    """Mark each row that some direction d with ``pulls @ d >= 0`` makes positive."""
    separable, (pulls, undecided) = np.zeros(len(pulls), dtype=bool), unit_pulls(pulls)
    # Rows already separated bind no longer: enough of their direction makes up for any other.
    while undecided.any():
        rows = pulls[undecided]
        margins = rows @ best_direction(rows, rows.mean(axis=0))
        found = np.flatnonzero(undecided)[margins > 10 * NEGLIGIBLE]
        if not len(found):
            break
        separable[found], undecided[found] = True, False
    return separable


def best_direction(pulls: Any, gain: Floats) -> Floats:
    """Maximise the gain with no margin negative, adding constraints as they bind."""
    n, p = pulls.shape
    margins = pulls @ (direction := np.sign(gain))
    binding = np.zeros(n, dtype=bool)
    while len(broken := np.flatnonzero((margins < -NEGLIGIBLE) & ~binding)):
        from scipy.optimize import linprog

        # The worst rows close in fast, and an even spread keeps one group from taking every place.
        broken = broken[np.argsort(margins[broken])]
        binding[broken[: 50 + p]] = binding[broken[:: 1 + len(broken) // (50 + 5 * p)]] = True
        program = linprog(
            -gain,
            A_ub=-(pulls[binding].tocsr() if isinstance(pulls, Compressed) else pulls[binding]),
            b_ub=np.zeros(binding.sum()),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if program.x is None:
            return np.zeros(p)
        margins = pulls @ (direction := program.x)
    return direction


def _threshold_column(
    x: Floats, slopes: Indices, sides: Floats, separated: Indices, rest: Mask
) -> Indices | None:
    """Find one column whose threshold does all the separating."""
    high, low = separated[sides[separated] > 0], separated[sides[separated] < 0]
    for j in slopes:
        between = x[:, j][rest]
        if len(between) and np.ptp(between) > 0:
            continue
        for sign in (1, -1):
            above = (sign * x[high, j]).min(initial=np.inf)
            below = (sign * x[low, j]).max(initial=-np.inf)
            if below < above and (not len(between) or below < sign * between[0] < above):
                return np.array([j])
    return None


def _strongest_columns(
    separates: Callable[[Indices], bool], constant: Indices, ranked: Indices
) -> Indices | None:
    """Find the fewest of the leading ``ranked`` columns that separate every row."""
    for count in range(1, min(len(ranked), _MOST_NAMES + 1)):
        if separates(np.r_[constant, ranked[:count]]):
            return ranked[:count]
    return None
