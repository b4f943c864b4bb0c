"""The arrays and settings of a glm, from which tests and profiles fit smaller models."""

from dataclasses import dataclass, replace

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.families import Family, gaussian
from pygeesel.regression.solver import IrlsSolution, fit_irls


@dataclass(frozen=True, eq=False)
class GlmProblem:
    """What ``fit_irls`` takes. ``weights`` and ``offset`` are None where there are none."""

    x: Floats
    y: Floats
    family: Family
    weights: Floats | None
    offset: Floats | None
    epsilon: float
    maxit: int

    def solve(
        self, start: Floats | None = None, eta_start: Floats | None = None, descend: bool = False
    ) -> IrlsSolution:
        """Fit the model."""
        return fit_irls(
            self.x,
            self.y,
            self.family,
            weights=self.weights,
            offset=self.offset,
            start=start,
            eta_start=eta_start,
            epsilon=self.epsilon,
            maxit=self.maxit,
            descend=descend,
        )

    def solve_intercept(self, eta: Floats) -> IrlsSolution:
        """Fit a lone intercept, from the linear predictor of a larger model."""
        try:
            return self.solve(eta_start=eta)
        except FitError:  # The offset took some mean out of range: start where none can be.
            shifts = eta if self.offset is None else eta - self.offset
            start = shifts.min() if self.family.link.name == "log" else shifts.max()
            return self.solve(np.array([start]), descend=True)

    def with_columns(self, wanted: np.ndarray) -> "GlmProblem":
        """Keep the columns that a mask marks. Leading columns are not copied."""
        count = np.count_nonzero(wanted)
        return replace(self, x=self.x[:, :count] if wanted[:count].all() else self.x.T[wanted].T)

    def working_residuals(self, solution: IrlsSolution) -> Floats:
        """Return the residuals on the scale of the link."""
        return (self.y - solution.mu) / self.family.link.mu_eta(solution.eta)

    def deviances(self, mu: Floats) -> Floats:
        """Return each row's share of the deviance at the means ``mu``."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = self.family.variance.unit_deviance(self.y, mu)
            if self.weights is None:
                return shares
            return np.where(self.weights > 0, self.weights * shares, 0.0)

    def score_statistic(self, smaller: IrlsSolution, has_intercept: bool) -> float:
        """Return Rao's (1948) statistic, before scaling, for this model against a smaller one.

        It is the sum of squares that these columns explain in the smaller fit's working
        residuals (Pregibon 1982).
        """
        residuals, weights = self.working_residuals(smaller), smaller.root_weights**2
        explained = fit_irls(self.x, residuals, gaussian(), weights=weights).mu
        if has_intercept:
            explained -= np.average(residuals, weights=weights)
        return float(np.sum(weights * explained**2))
