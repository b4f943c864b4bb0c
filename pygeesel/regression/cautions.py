"""Say when the iteration stopped somewhere other than at an interior maximum."""

from dataclasses import replace

import numpy as np

from pygeesel.errors import FitError
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.solver import IrlsSolution

_EDGE = 1e-6
_HELD = 10 * np.finfo(float).eps
_SMALL_DEVIANCE = 1e-2


def caution_about(problem: GlmProblem, solution: IrlsSolution, separated: bool) -> str | None:
    """Return the text of a warning, or None if the solution can be trusted."""
    if not solution.converged:
        advice = (
            "More would not help, as the data are separated."
            if separated
            else "Raise maxit, give start=, or simplify the model."
        )
        return f"The fit did not converge in {solution.iterations} iteration(s). {advice}"
    if separated or solution.rank == 0:
        return None
    if _is_at_edge(problem, solution):
        return (
            f"The fit stopped where some means are at the edge of the {problem.family.name} "
            "family's range, so its standard errors and tests do not hold, and it may have "
            "stopped short of the maximum. Choose a link that keeps the means in range."
        )
    if count := _count_impossible_rows(problem, solution):
        return (
            f"{count:,} row(s) had an outcome to which the fit gives next to no chance. "
            "Such rows lose their pull on the fit, so the estimates and the deviance may be "
            "wrong. Look for outliers with residuals(), or choose another link."
        )
    if solution.restarted:
        return (
            "R's iteration runs away from the maximum on these data, so steps that raised the "
            "deviance were halved. These estimates have converged, and differ from R's."
        )
    if _stopped_early(problem, solution):
        return (
            f"The deviance is so small ({solution.deviance:.2g}) that R's stopping rule was met "
            "while the estimates were still changing. Rescale the response or the weights, or "
            f"pass epsilon={1e-8 * solution.deviance:.0e}."
        )
    return None


def _is_at_edge(problem: GlmProblem, solution: IrlsSolution) -> bool:
    """Whether a mean is against a bound that the link can cross."""
    if solution.boundary:
        return True
    link, (low, high) = problem.family.link.name, problem.family.variance.bounds
    if link in ("logit", "probit", "cloglog", "cauchit") or low < 0:
        return False
    if high == 1 and solution.mu.max() > 1 - _EDGE:
        return True
    if link not in ("identity", "sqrt"):
        return False
    return bool(np.any((problem.y == 0) & (solution.mu < _EDGE * solution.mu.mean())))


def _count_impossible_rows(problem: GlmProblem, solution: IrlsSolution) -> int:
    """Count the rows whose mean is held at a bound that their response is not at."""
    (low, high), y, mu = problem.family.variance.bounds, problem.y, solution.mu
    if problem.family.variance.name not in ("mu", "mu(1-mu)"):
        return 0
    if mu.min() > low + _HELD and mu.max() < high - _HELD:
        return 0
    held = ((mu <= low + _HELD) & (y > low)) | ((mu >= high - _HELD) & (y < high))
    return int(np.count_nonzero(held & (solution.root_weights > 0)))


def _stopped_early(problem: GlmProblem, solution: IrlsSolution) -> bool:
    """Whether one more step moves an estimate by a hundredth of its standard error.

    The 0.1 in the stopping rule makes it depend on the response's units.
    """
    if problem.family.fixed_dispersion or not 0 < solution.deviance < _SMALL_DEVIANCE:
        return False
    try:
        further = replace(problem, maxit=1).solve(solution.beta)
    except FitError:
        return False
    kept = ~solution.aliased
    change = np.abs(further.beta - solution.beta)[kept]
    errors = np.sqrt(solution.unscaled_covariance.diagonal() * solution.deviance / len(problem.y))
    # In a perfect fit both the step and the standard errors are rounding noise.
    moved = np.abs(further.eta - solution.eta).max() > 1e-7 * np.abs(solution.eta).max()
    return bool(moved and np.any(change > 0.01 * errors))
