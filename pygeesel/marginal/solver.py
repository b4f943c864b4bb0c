"""Solve generalized estimating equations (Liang & Zeger 1986) on arrays."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygeesel.errors import DataError, FitError
from pygeesel.families.family import off_the_edge, predictor_range
from pygeesel.marginal.moments import ESTIMATORS, Moments
from pygeesel.marginal.problem import Equations, GeeProblem, mirrored
from pygeesel.marginal.structures import Structure
from pygeesel.marginal.whitening import INDEPENDENT, Whitening
from pygeesel.runtime import serial_blas
from pygeesel.runtime.caching import computed_once

__all__ = ["GeeProblem", "GeeSolution", "solve"]

_MOST_HALVINGS = 20
_MOST_DETOURS = 5


@dataclass(frozen=True, eq=False)
class GeeSolution:
    """A solved GEE, with rows in sorted order. V = scale A^1/2 R A^1/2, A = variance/weight."""

    problem: GeeProblem
    structure: Structure
    estimator: str
    tol: float
    maxiter: int
    beta: np.ndarray
    scale: float
    scale_is_fixed: bool
    scale_value: float | None
    alpha: np.ndarray  # NaN for a correlation that no cluster has
    iterations: int
    converged: bool
    evaluated: np.ndarray  # rows: mu, A^-1/2 dmu/deta, A^-1/2 (y - mu)
    whitening: Whitening
    equations: Equations

    @property
    def mu(self) -> np.ndarray:
        return self.evaluated[0]

    @property
    def pearson_residuals(self) -> np.ndarray:
        """A^-1/2 (y - mu), without the scale."""
        return self.evaluated[2]

    @property
    def n_correlation_parameters(self) -> int:
        return sum(map(math.isfinite, self.alpha.tolist()))

    @computed_once
    def lag_correlations(self) -> np.ndarray | None:
        """The working correlation at lags 1 to n_visits - 1, if the lag alone decides it."""
        clusters = self.problem.clusters
        if self.structure.uses_visits and clusters.times is not None:
            return None
        return self.structure.lags(self.alpha, clusters.n_visits - 1)

    @computed_once
    def working_correlation(self) -> np.ndarray:
        clusters = self.problem.clusters
        clusters.require_matrix(clusters.n_visits)
        return self.structure.matrix(self.alpha, clusters, clusters.n_visits)

    @computed_once
    def rotated_meat(self) -> np.ndarray:
        """The meat where the information is the identity: similar to their quotient."""
        assert self.equations.rotated_meat is not None
        return self.equations.rotated_meat / self.scale

    @property
    def quadratic_form(self) -> float:
        """The sum of e'R^-1 e, for the Pearson residuals e."""
        return self.equations.quadratic_form

    @computed_once
    def log_determinant(self) -> float:
        """The sum of log det R."""
        return self.whitening.log_determinant(self.problem.clusters)

    @computed_once
    def independence_information(self) -> np.ndarray:
        """The sum of D'A^-1 D, without the scale."""
        return mirrored(self.problem.accumulate(self.evaluated, INDEPENDENT)[0][:-1, :-1])

    def cluster_scores(self) -> np.ndarray:
        """Return D'V^-1 S, with a row for each cluster."""
        scores = self.problem.scores(self.evaluated, self.whitening)
        scores /= self.scale
        return scores

    def again(self, problem: GeeProblem, start: np.ndarray, **changes: Any) -> "GeeSolution":
        """Solve another problem by the same rules, and under the same fixed scale if any."""
        rules = {"structure": self.structure, "estimator": self.estimator, "tol": self.tol}
        rules |= {"maxiter": self.maxiter, "scale_fix": self.scale_is_fixed}
        options: Any = {**rules, "scale_value": self.scale, **changes}
        return solve(problem, start=start, **options)


def solve(
    problem: GeeProblem,
    structure: Structure,
    *,
    start: np.ndarray,
    estimator: str = "gee",
    tol: float | None = None,
    maxiter: int = 25,
    scale_fix: bool = False,
    scale_value: float | None = None,
    alpha_start: np.ndarray | None = None,
) -> GeeSolution:
    """Alternate scoring steps for beta with moment estimates, in the order of the R package.

    ``estimator`` is "gee" or "geepack". A fixed scale without a value stays at its start.
    Raises a FitError if the means or the correlation cannot be kept valid.
    """
    with serial_blas() if problem.x.shape[1] > 32 else nullcontext():
        clusters, rules = problem.clusters, ESTIMATORS[estimator]
        tol = rules.tolerance if tol is None else tol
        if clusters.tie and structure.uses_visits:
            raise DataError(clusters.tie)
        structure.check(clusters)
        beta, evaluated = np.array(start, dtype=np.float64), np.empty((3, clusters.n_rows))
        if beta.shape != problem.x.shape[1:]:
            raise ValueError("start does not have a value for each column")
        if not problem.evaluate(beta, evaluated):
            raise FitError("The starting values give means that the family cannot have.")
        fixed_scale = scale_value if scale_fix else None
        moments = rules(problem, evaluated[2], fixed_scale)
        scale = moments.starting_scale()
        if scale_fix:
            fixed_scale = scale
        correlation = _Correlation(structure, problem, alpha_start)

        iterations, converged = 0, False
        while iterations < maxiter and not converged:
            iterations += 1
            before = (scale, correlation.alpha)
            if rules.estimates_first:
                correlation.update(moments)
            equations = problem.equations(evaluated, correlation.whitening)
            if (moved := _stepped(problem, beta, equations.step, evaluated)) is None:
                break
            beta = moved
            moments = rules(problem, evaluated[2], fixed_scale)
            scale = moments.scale
            if not rules.estimates_first:
                correlation.update(moments)
            if equations.score_size < np.inf and _is_rounding(equations, beta):
                equations = equations._replace(step=0 * beta)
            converged = moments.settled(beta, equations, before, correlation.alpha, tol)

        if correlation.detours:
            raise correlation.failure()
        equations = problem.equations(evaluated, correlation.whitening, meat=True)
    return GeeSolution(
        problem,
        structure,
        estimator,
        tol,
        maxiter,
        beta,
        scale,
        scale_fix,
        scale_value,
        correlation.alpha,
        iterations,
        converged,
        evaluated,
        correlation.whitening,
        equations,
    )


def _is_rounding(equations: Equations, beta: np.ndarray) -> bool:
    """Tell whether the step is only the rounding of a linear predictor whose terms cancel."""
    return bool(
        equations.score_size < 1e-15 * np.abs(beta) @ np.sqrt(equations.information.diagonal())
    )


def _stepped(
    problem: GeeProblem, beta: np.ndarray, step: np.ndarray, evaluated: np.ndarray
) -> np.ndarray | None:
    """Take the step, halved until the means are valid. None if the edge of the range bars it."""
    for _ in range(_MOST_HALVINGS):
        if problem.evaluate(moved := beta + step, evaluated):
            return moved
        step = step / 2
    if np.isfinite(step).all() and np.isfinite(predictor_range(problem.family)).any():
        problem.evaluate(beta, evaluated)
        return None
    raise FitError(
        f"The GEE diverged to means that the {problem.family.name} family cannot have. "
        f"Try a simpler working correlation or fewer terms. {off_the_edge(problem.family)}"
    )


class _Correlation:
    """The current alpha, which is always positive definite.

    An early estimate may be indefinite where the final one is not, so the iteration may take a
    few detours through a point between that estimate and the last good one.
    """

    def __init__(self, structure: Structure, problem: GeeProblem, start: np.ndarray | None) -> None:
        self.structure, self.clusters = structure, problem.clusters
        self.alpha = self.estimate = (
            np.zeros(structure.size(self.clusters)) if start is None else start
        )
        self.detours = 0
        self.whitening = INDEPENDENT
        if start is not None or not len(self.alpha):
            if (whitening := structure.whitening(self.alpha, self.clusters)) is None:
                raise self.failure()
            self.whitening = whitening

    def update(self, moments: Moments) -> None:
        if not len(self.alpha) or not self.clusters.n_pairs:
            return
        if not 0 < moments.squares < np.inf:
            cause = "are all zero" if moments.squares == 0 else "overflowed"
            raise FitError(
                f"The residuals {cause}, so their correlation cannot be estimated. "
                "Check the response, or use corstr='independence'."
            )
        alpha = self.estimate = self.structure.estimate(moments, self.alpha)
        for halvings in range(_MOST_HALVINGS):
            if (whitening := self.structure.whitening(alpha, self.clusters)) is not None:
                self.alpha, self.whitening = alpha, whitening
                self.detours = self.detours + 1 if halvings else 0
                if self.detours <= _MOST_DETOURS:
                    return
                break
            alpha = (alpha + self.alpha) / 2
        raise self.failure()

    def failure(self) -> FitError:
        name, estimate = self.structure.name, self.estimate
        if not len(estimate):
            return FitError("The fixed working correlation is not positive definite. Correct it.")
        simpler = "'independence'" if len(estimate) == 1 else "'exchangeable' or 'ar1'"
        if np.isnan(estimate).any() and name in ("ar1", "AR-M", "exchangeable"):
            return FitError(
                f"The {name} correlation cannot be estimated: no cluster has two visits at some "
                "lag that it needs. If waves are times, use corstr='ar1' with spacing='distance'."
            )
        largest = estimate[np.nanargmax(np.abs(estimate))] if np.isfinite(estimate).any() else 0
        value = "alpha =" if len(estimate) == 1 else "its largest correlation is"
        return FitError(
            f"The estimated {name} working correlation is not positive definite ({value} "
            f"{largest:.4g}). Use a simpler structure, such as corstr={simpler}: the robust "
            "standard errors are valid under any."
        )
