"""Repeat a selection on clusters drawn with replacement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pygeesel.errors import FitError
from pygeesel.marginal.solver import GeeProblem
from pygeesel.marginal.structures import Structure
from pygeesel.regression.solver import fit_irls
from pygeesel.selection.comparison import compare


@dataclass(frozen=True, eq=False)
class Wins:
    """Counts of resamples."""

    chosen: np.ndarray  # criteria x candidates
    tied: np.ndarray  # by criterion
    failed: np.ndarray  # by candidate


def count_wins(
    problem: GeeProblem,
    structures: Sequence[Structure],
    names: Sequence[str],
    reps: int,
    rng: np.random.Generator,
    **controls: Any,
) -> Wins:
    """Count each criterion's choices; ``controls`` go to ``compare``."""
    wins = Wins(
        np.zeros((len(names), len(structures)), dtype=int),
        np.zeros(len(names), dtype=int),
        np.zeros(len(structures), dtype=int),
    )
    count = problem.clusters.count
    for _ in range(reps):
        drawn = problem.take(rng.integers(count, size=count))
        try:
            glm = fit_irls(
                drawn.x, drawn.y, drawn.family, weights=drawn.weights, offset=drawn.offset
            )
        except FitError:
            wins.failed[:] += 1
            continue
        kept = ~glm.aliased  # A resample can lose a level of a factor.
        if not kept.all():
            drawn = replace(drawn, x=drawn.x[:, kept])
        comparison = compare([(drawn, glm.beta[kept])], structures, names=names, **controls)
        winners, smallest = comparison.ranking()
        wins.chosen[winners >= 0, winners[winners >= 0]] += 1
        wins.tied[:] += smallest.sum(axis=1) > 1
        wins.failed[:] += [failure is not None for failure in comparison.failures]
    return wins
