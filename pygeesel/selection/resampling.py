"""Repeat a selection on clusters drawn with replacement."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pygeesel.errors import FitError
from pygeesel.marginal.solver import GeeSolution
from pygeesel.marginal.structures import Structure
from pygeesel.regression.solver import fit_irls
from pygeesel.selection.comparison import Comparison, compare


@dataclass(frozen=True, eq=False)
class Wins:
    """Counts of resamples."""

    chosen: np.ndarray  # criteria x candidates
    tied: np.ndarray  # by criterion
    failed: np.ndarray  # by candidate


def count_wins(comparisons: Iterable[Comparison | None], criteria: int, candidates: int) -> Wins:
    """Count each criterion's choices. None stands for a resample with no fit at all."""
    wins = Wins(
        np.zeros((criteria, candidates), dtype=int),
        np.zeros(criteria, dtype=int),
        np.zeros(candidates, dtype=int),
    )
    for comparison in comparisons:
        if comparison is None:
            wins.failed[:] += 1
            continue
        winners, smallest = comparison.ranking()
        wins.chosen[winners >= 0, winners[winners >= 0]] += 1
        wins.tied[:] += smallest.sum(axis=1) > 1
        wins.failed[:] += [failure is not None for failure in comparison.failures]
    return wins


def compare_again(
    solution: GeeSolution,
    clusters: np.ndarray,
    structures: Sequence[Structure],
    names: Sequence[str],
) -> Comparison | None:
    """Compare the structures on those clusters, with the controls of the solution."""
    drawn = solution.problem.take(clusters)
    try:
        glm = fit_irls(drawn.x, drawn.y, drawn.family, weights=drawn.weights, offset=drawn.offset)
    except FitError:
        return None
    kept = ~glm.aliased  # A resample can lose a level of a factor.
    if not kept.all():
        drawn = replace(drawn, x=drawn.x[:, kept])
    return compare(
        [(drawn, glm.beta[kept])],
        structures,
        names=names,
        estimator=solution.estimator,
        tol=solution.tol,
        maxiter=solution.maxiter,
        scale_value=solution.scale if solution.scale_is_fixed else None,
    )
