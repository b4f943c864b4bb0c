"""Sandwiches that allow for the estimated weights (Robins, Rotnitzky & Zhao 1995)."""

from functools import partial

import numpy as np

from pygeesel.algebra.compressed import Compressed, resolved
from pygeesel.algebra.cross_products import cross_product
from pygeesel.algebra.leverage import FULL_LEVERAGE, complement_power
from pygeesel.arrays import Floats
from pygeesel.errors import DataError
from pygeesel.inference.covariance import Covariance
from pygeesel.marginal.covariance import JACKKNIVES
from pygeesel.marginal.dropout.solver import WeightedSolution
from pygeesel.marginal.dropout.weights import Weighting
from pygeesel.marginal.sandwiches import SANDWICHES, Equation, Sandwiches, sandwich_name
from pygeesel.runtime import serial_blas

_REFUSED = {
    "naive": "The weights are not variances, so there is no model-based covariance.",
    "CR2": "CR2 needs a model for the variance of the weighted residuals, and there is none.",
    **dict.fromkeys(JACKKNIVES, "geepack's jackknives do not allow for estimated weights."),
}
_POWERS = {"mancl-derouen": -1.0, "kauermann-carroll": -0.5}


class _WeightedSandwiches(Sandwiches):
    """A cluster also pulls the regression on the dropout model's scores towards itself.

    One with a rare pattern has both a large weight and a large leverage there, so the two
    corrections for leverage undo that pull as well.
    """

    def __init__(self, equation: Equation, weighting: Weighting) -> None:
        super().__init__(equation, weighting.schedule.grouping.name)
        self.weighting = weighting

    def covariance(self, name: str, *, t_tests: bool = True) -> Covariance:
        if name not in _POWERS:
            return super().covariance(name, t_tests=t_tests)
        return self.covariance_of(name, partial(self._freed, _POWERS[name]), t_tests=t_tests)

    def _freed(self, power: float) -> Floats:
        shifts = self.shifts(power)
        leverage = np.square(self.weighting.scores).sum(axis=1, keepdims=True)
        freed = self.weighting.unexplained(shifts) * complement_power(leverage, power)
        # The other clusters predict nothing of one that alone decides a dropout coefficient.
        freed = np.where(leverage > FULL_LEVERAGE, shifts, freed)
        return freed.T @ freed


def offered_name(type: str | None) -> str:
    """Return the name of a covariance, or say why a weighted GEE lacks it."""
    if type is None:
        return "robust"
    try:
        name = sandwich_name(type, {*SANDWICHES, *_REFUSED})
    except DataError:
        return sandwich_name(type, [name for name in SANDWICHES if name not in _REFUSED])
    if name in _REFUSED:
        raise DataError(f"{_REFUSED[name]} Use 'robust' or, for few clusters, 'mancl-derouen'.")
    return name


def sandwiches_of(solution: WeightedSolution, weighting: Weighting) -> Sandwiches:
    """Describe the equation, whose scores lose their regression on the dropout model's."""
    problem, equations = solution.problem, solution.equations
    root, at = resolved(equations.root), (solution.evaluated, solution.whitening)
    with serial_blas():
        if isinstance(root, Compressed):
            scores = problem.compressed_scores(*at) @ root
            explained = weighting.scores.T @ scores
            meat = np.asarray(cross_product(scores)) - explained.T @ explained
        else:
            scores = problem.scores(*at) @ root
            left = weighting.unexplained(scores)
            meat = left.T @ left
    equation = Equation(
        np.asarray(root),
        meat,
        problem.clusters.starts,
        solution.scale,
        solution.whitened,
        score=scores.sum(axis=0),
        adjustment=weighting.unexplained,
        n_rows=int(problem.reached.sum()),
        inflation=equations.inflation,
    )
    return _WeightedSandwiches(equation, weighting)
