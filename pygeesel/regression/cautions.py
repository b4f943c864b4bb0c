"""The cautions that only a glm has: where R's iteration ends somewhere else than the maximum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pygeesel.algebra.bordered import row_squares
from pygeesel.errors import FitError
from pygeesel.inference.analysis import Caution
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.scoring import IrlsSolution

_SMALL_DEVIANCE = 1e-2
_NOISE = 1e-7
# How far a further solution moves the linear predictor, as a share of its largest value.
_Moved = Callable[[IrlsSolution], float]


def own_cautions(
    problem: GlmProblem, solution: IrlsSolution, n_rows: int = 0, moved: _Moved | None = None
) -> list[Caution]:
    """Return those of a solution that converged. The last two are for rows that are elsewhere."""
    if solution.restarted:
        text = (
            "R's iteration runs away from the maximum on these data, so steps that raised the "
            "deviance were halved. These estimates have converged, and differ from R's."
        )
    elif _stopped_early(problem, solution, n_rows or len(problem.y), moved):
        text = (
            f"The deviance is so small ({solution.deviance:.2g}) that R's stopping rule was met "
            "while the estimates were still changing. Rescale the response or the weights, or "
            f"pass epsilon={1e-8 * solution.deviance:.0e}."
        )
    else:
        return []
    return [Caution(text)]


def _stopped_early(
    problem: GlmProblem, solution: IrlsSolution, n_rows: int, moved: _Moved | None
) -> bool:
    """Whether one more step moves an estimate by a hundredth of its standard error.

    The 0.1 in the stopping rule makes it depend on the response's units.
    """
    if problem.family.fixed_dispersion or not 0 < solution.deviance < _SMALL_DEVIANCE:
        return False
    try:
        further = replace(problem, maxit=1).solve(solution.beta)
    except FitError:
        return False
    change = np.abs(further.beta - solution.beta)[~solution.aliased]
    variances = row_squares(solution.inverse_factor) * solution.deviance / n_rows
    if not np.any(change > 0.01 * np.sqrt(variances)):
        return False
    # In a perfect fit both the step and the standard errors are rounding noise.
    if moved is not None:
        return moved(further) > _NOISE
    return bool(np.abs(further.eta - solution.eta).max() > _NOISE * np.abs(solution.eta).max())
