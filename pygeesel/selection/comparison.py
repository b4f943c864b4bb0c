"""Solve one GEE under several structures and rank them, on arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

import numpy as np

from pygeesel.errors import DataError, FitError
from pygeesel.marginal.solver import GeeProblem, GeeSolution, solve
from pygeesel.marginal.structures import Structure
from pygeesel.selection.categories import evidence_of
from pygeesel.selection.definitions import NAMES, evaluate_all

# At gee's own 0.001, where the iteration stops can decide between close candidates.
TOLERANCE = 1e-8
MOST_ITERATIONS = 100
_TIE = 1e-10  # Relative; equal values that were computed in different ways differ by less.
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Comparison:
    """``values`` is criteria x candidates: NaN where undefined, and for a failed candidate."""

    values: np.ndarray
    solutions: list[Any]  # None for a failed candidate.
    failures: list[str | None]
    undefined: list[dict[str, str]]  # For each candidate, criterion -> reason.

    def ranking(self, samples: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return each criterion's choice (-1 for none), and which candidates share its minimum.

        Of tied candidates, the one with the fewest correlation parameters wins, then the first.
        For several samples, give their number: both gain a last axis for them.
        """
        shape = (-1,) if samples is None else (-1, samples)
        finite = np.where(np.isfinite(self.values), self.values, np.inf)
        finite = finite.reshape(len(finite), *shape)
        lowest = finite.min(axis=1, keepdims=True)
        smallest = np.isfinite(finite) & (finite <= lowest + _TIE * np.abs(lowest))
        sizes = [0 if s is None else s.n_correlation_parameters for s in self.solutions]
        winners = np.where(smallest, np.reshape(sizes, shape), np.inf).argmin(axis=1)
        return np.where(smallest.any(axis=1), winners, -1), smallest


def estimator_for(problem: GeeProblem, estimator: str) -> str:
    """Settle ``"auto"``. Moments weigh unequal clusters badly, and overshoot under dropout."""
    if estimator != "auto":
        return estimator
    return "gee" if problem.clusters.is_balanced else "pseudolikelihood"


def compare(
    samples: Sequence[tuple[GeeProblem, np.ndarray]],
    structures: Sequence[Structure],
    *,
    names: Sequence[str] = NAMES,
    tol: float = TOLERANCE,
    maxiter: int = MOST_ITERATIONS,
    scale_value: float | None = None,
    estimator: str = "auto",
) -> Comparison:
    """Fit each structure to each (problem, start). Without ``scale_value``, it is estimated."""

    def solver(case: tuple[Structure, tuple[GeeProblem, np.ndarray]]) -> GeeSolution:
        structure, (problem, start) = case
        solution = solve(
            problem,
            structure,
            start=start,
            estimator=estimator_for(problem, estimator),
            tol=tol,
            maxiter=maxiter,
            scale_fix=scale_value is not None,
            scale_value=scale_value,
        )
        return solution.calibrated

    return assess(solver, list(product(structures, samples)), names, constant=False)


def assess(
    solver: Callable[[_T], Any],
    candidates: Sequence[_T],
    names: Sequence[str],
    constant: bool,
    evaluator: Callable[[Sequence[Any], Sequence[str]], Any] = evaluate_all,
    empirical: bool = True,
) -> Comparison:
    """Solve and score each candidate. One that fails leaves the others to go on."""
    count = len(candidates)
    result = Comparison(
        np.full((len(names), count), np.nan),
        [None] * count,
        [None] * count,
        [{} for _ in candidates],
    )
    for place, candidate in enumerate(candidates):
        try:
            solution = solver(candidate)
            if not solution.converged:
                raise FitError(
                    f"The fit did not converge in {solution.maxiter} iterations. "
                    "Raise maxiter or tol."
                )
            result.solutions[place] = solution
        except (FitError, DataError) as error:
            result.failures[place] = str(error)
    fitted = {
        i: evidence_of(s, constant, empirical)
        for i, s in enumerate(result.solutions)
        if s is not None
    }
    result.values[:, list(fitted)], reasons = evaluator(list(fitted.values()), names)
    for place, own in zip(fitted, reasons, strict=True):
        result.undefined[place] = own
    return result
