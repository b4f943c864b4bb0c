"""Solve one GEE under several structures and rank them, on arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from pygeesel.errors import DataError, FitError
from pygeesel.marginal.solver import GeeProblem, GeeSolution, solve
from pygeesel.marginal.structures import Structure
from pygeesel.selection.definitions import NAMES, evaluate
from pygeesel.selection.evidence import Evidence

# At gee's own 0.001, where the iteration stops can decide between close candidates.
TOLERANCE = 1e-8
MOST_ITERATIONS = 100
_TIE = 1e-10  # Relative; equal values that were computed in different ways differ by less.
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Comparison:
    """``values`` is criteria x candidates: NaN where undefined, and for a failed candidate."""

    values: np.ndarray
    solutions: list[GeeSolution | None]
    failures: list[str | None]
    undefined: list[dict[str, str]]  # For each candidate, criterion -> reason.

    def ranking(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each criterion's choice (-1 for none), and which candidates share its minimum.

        Of tied candidates, the one with the fewest correlation parameters wins, then the first.
        """
        finite = np.where(np.isfinite(self.values), self.values, np.inf)
        lowest = finite.min(axis=1, keepdims=True)
        smallest = np.isfinite(finite) & (finite <= lowest + _TIE * np.abs(lowest))
        sizes = [0 if s is None else s.n_correlation_parameters for s in self.solutions]
        winners = np.where(smallest, sizes, np.inf).argmin(axis=1)
        return np.where(smallest.any(axis=1), winners, -1), smallest


def compare(
    problem: GeeProblem,
    structures: Sequence[Structure],
    start: np.ndarray,
    *,
    names: Sequence[str] = NAMES,
    constant: bool = False,
    tol: float = TOLERANCE,
    maxiter: int = MOST_ITERATIONS,
    scale_value: float | None = None,
) -> Comparison:
    """Fit each structure with gee's estimators. Without ``scale_value``, the scale is estimated."""
    solver = partial(
        solve,
        problem,
        start=start,
        tol=tol,
        maxiter=maxiter,
        scale_fix=scale_value is not None,
        scale_value=scale_value,
    )
    return assess(solver, structures, names, constant)


def assess(
    solver: Callable[[_T], GeeSolution],
    candidates: Sequence[_T],
    names: Sequence[str],
    constant: bool,
) -> Comparison:
    """Solve and score each candidate. One that fails leaves the others to go on."""
    count = len(candidates)
    result = Comparison(
        np.full((len(names), count), np.nan), [None] * count, [None] * count, [{}] * count
    )
    for place, candidate in enumerate(candidates):
        try:
            solution = solver(candidate)
            if not solution.converged:
                raise FitError(
                    f"The fit did not converge in {solution.maxiter} iterations. "
                    "Raise maxiter or tol."
                )
            evidence = Evidence(solution, constant)
            result.values[:, place], result.undefined[place] = evaluate(evidence, names)
            result.solutions[place] = solution
        except (FitError, DataError) as error:
            result.failures[place] = str(error)
    return result
