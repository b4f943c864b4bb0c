"""The arrays of a weighted GEE."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pygeesel.algebra.columns import sorted_columns
from pygeesel.arrays import Floats, Indices, Mask
from pygeesel.errors import DataError
from pygeesel.inference.model import Model
from pygeesel.marginal.dropout.schedule import grouping_of, places_in
from pygeesel.marginal.dropout.weights import Weighting
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.whitening import Whitening


@dataclass(frozen=True, eq=False)
class WeightedProblem(GeeProblem):
    """A GEE in which ``reached`` clusters were observed at each visit.

    With weights by visit, it has a row for every planned one, and each residual is multiplied by
    its ``factor``. Weights by cluster are prior weights of the observed rows.
    """

    reached: Indices
    factors: Floats | None
    shares: Floats | float = 1.0  # The part of the prior weights that is for dropout.

    @property
    def observed(self) -> Mask | slice:
        return slice(None) if self.factors is None else self.factors > 0

    def evaluate(self, beta: Floats, out: Floats) -> bool:
        is_valid = super().evaluate(beta, out)
        if is_valid and self.factors is not None:
            out[2] *= self.factors
        return is_valid

    def weighted_step(self, evaluated: Floats, whitening: Whitening, root: Floats) -> Floats:
        """Return the step for the slope D'V^-1 W D, with the factors W. It is not symmetric."""
        plain, weighted = self.whitened(evaluated, whitening), evaluated.copy()
        weighted[1] *= self.factors
        basis = plain[:, :-1] @ root
        slope = basis.T @ self.whitened(weighted, whitening)[:, :-1] @ root
        return np.asarray(root @ np.linalg.lstsq(slope, basis.T @ plain[:, -1])[0])

    def moment_residuals(self, evaluated: Floats) -> Floats:
        """Return the Pearson residuals without their factors; 0 after dropout."""
        return evaluated[2] if self.factors is None else evaluated[2] * self._undoing

    def unweighted(self, evaluated: Floats) -> Floats:
        """Return the Pearson residuals of the observed rows, without any weights for dropout."""
        return np.asarray(self.moment_residuals(evaluated)[self.observed] / np.sqrt(self.shares))

    @cached_property
    def _undoing(self) -> Floats:
        assert self.factors is not None
        return 1 / np.where(self.factors > 0, self.factors, np.inf)


def weighted_problem(model: Model, weighting: Weighting) -> WeightedProblem:
    """Sort a model's rows by cluster, and add those after dropout if the weights need them."""
    schedule, outcome = weighting.schedule, model.outcome
    grouping, design, observed = schedule.grouping, model.design, schedule.observed
    y, weights, factors = grouping.sorted(outcome.y), None, None
    shares: Any = 1.0
    if weighting.level == "clusters":
        shares = weighting.weights[observed]
        shares /= shares.mean()  # So that the scale is a dispersion.
        weights = shares if outcome.weights is None else shares * grouping.sorted(outcome.weights)
    else:
        design = schedule.planned(model).design
        if len(design.x) < observed.size:
            raise DataError(
                f"{schedule.lacking(design, places_in(design, schedule.rows) < 0)}. Weights by "
                "observation need the mean's covariates after dropout too. Fill them in if they "
                "were fixed in advance, or use level='clusters', which does not need them."
            )
        grouping, known = grouping_of(design, schedule.rows), y
        y, factors = np.zeros(observed.size), weighting.weights.ravel()
        y[observed.ravel()] = known
    x = sorted_columns(design.x, model.kept, grouping.order)
    offset = None if design.offset is None else grouping.sorted(design.offset)
    parts = weights, offset, model.family, grouping.clusters, schedule.reached, factors, shares
    return WeightedProblem(x, y, *parts)
