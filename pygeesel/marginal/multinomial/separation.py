"""Find a direction in which the likelihood of the categories rises for ever."""

import numpy as np

from pygeesel.algebra.spans import triangle_of
from pygeesel.arrays import Floats
from pygeesel.errors import listed
from pygeesel.inference.categories.model import CategoryModel
from pygeesel.marginal.multinomial.problem import Problem
from pygeesel.marginal.multinomial.solver import Point, climb
from pygeesel.regression.separation import separable_rows

_NEAR = 1e-6
_STILL = 0.02  # Of a linear predictor. Under separation, some keep moving by more.
_NEGLIGIBLE = 1e-7


def find_separation(model: CategoryModel, problem: Problem, start: Point) -> str | None:
    """Return the warning, if the fit under independence has no finite estimate."""
    if problem.largest_move(start.step) < _STILL:
        return None
    if problem.largest_move(climb(problem, start, _NEAR).step) < _STILL:
        return None
    pulls = _pulls(problem)
    if not (separable := separable_rows(pulls)).any():
        return None
    _, values, directions = np.linalg.svd(triangle_of(pulls[~separable]))
    free = problem.to_beta @ directions[values <= _NEGLIGIBLE * values[0]].T
    sizes = np.abs(free).max(axis=1, initial=0) / np.linalg.norm(problem.to_beta, axis=1)
    is_slope = problem.layout.columns > 0
    names = np.array(model.design.names)[model.kept][is_slope & (sizes > 1e-5)].tolist()
    return (
        f"Separation{f' by {listed(names)}' * bool(names)}: some rows have no chance of some "
        "categories, so no finite estimate exists, and the estimates, standard errors and Wald "
        "tests concerned mean nothing. Merge those levels or categories, or drop the term."
    )


def _pulls(problem: Problem) -> Floats:
    """Return the gradient of each thing that must not fall, if no row's likelihood is to."""
    layout, count, parts = problem.layout, problem.n_levels, []
    for level in range(count):
        x = np.unique(problem.x[problem.y == level], axis=0)
        if problem.family.is_cumulative:  # The cut above the category rises, and that below falls.
            eye = np.eye(count - 1)
            lines = [*eye[level : level + 1], *-eye[max(level - 1, 0) : level]]
        else:
            odds = problem.family.log_odds(count)
            lines = list(odds[level] - np.delete(odds, level, axis=0))
        parts += [layout.gradient(x, line) for line in lines]
    return np.vstack(parts)
