"""Solve generalized estimating equations (Liang & Zeger 1986) on arrays."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pygeesel.errors import DataError, FitError
from pygeesel.families.family import off_the_edge, predictor_range
from pygeesel.marginal.compiled import Rules, Stop, iterate_compiled
from pygeesel.marginal.correlation import Correlation
from pygeesel.marginal.damping import Damping
from pygeesel.marginal.dense import mirrored
from pygeesel.marginal.gaussian_terms import Unbounded
from pygeesel.marginal.indefinite import Indefinite
from pygeesel.marginal.moments import GeeMoments, GeepackMoments, Moments, Totals
from pygeesel.marginal.problem import Equations, GeeProblem
from pygeesel.marginal.pseudolikelihood import Maximiser
from pygeesel.marginal.secants import Secants
from pygeesel.marginal.structures import Structure
from pygeesel.marginal.whitening import INDEPENDENT, Whitening
from pygeesel.runtime import serial_blas
from pygeesel.runtime.caching import computed_once

__all__ = ["Correlation", "GeeProblem", "GeeSolution", "solve"]

_MOST_HALVINGS = 20
_AMPLE_ITERATIONS = 50
# The pseudo-likelihood starts and stops as gee does, and also waits for alpha to settle.
ESTIMATORS: dict[str, type[Moments]] = {
    "gee": GeeMoments,
    "geepack": GeepackMoments,
    "pseudolikelihood": GeeMoments,
}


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
    working: Whitening | Indefinite
    equations: Equations
    keeps_indefinite: bool = False
    is_anchored: bool = False  # The pseudo-likelihood had no maximum without an added cluster.
    definite_way: ClassVar[str] = "estimator='pseudolikelihood'"

    @property
    def whitening(self) -> Whitening:
        if isinstance(self.working, Indefinite):
            raise FitError(
                "This needs a working correlation that is positive definite, and the fit kept one "
                f"that is not. Refit with {self.definite_way}."
            )
        return self.working

    @property
    def calibrated(self) -> "GeeSolution":
        """The one whose V estimates the responses' covariance: geepack divides by the weights."""
        weights = self.prior_weights
        if weights is None or self.estimator != "geepack":
            return self
        return replace(self, scale=self.scale * float(weights[weights > 0].mean()))

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Add up ``function(solution, *arguments)`` over some division of the clusters."""
        return function(self, *arguments)

    @property
    def prior_weights(self) -> np.ndarray | None:
        """The user's weights. Those of the problem also carry a scale that varies by row."""
        return self.problem.weights

    @property
    def gamma(self) -> np.ndarray:
        """The parameters of the scale."""
        return np.array([self.scale])

    @property
    def scale_varies(self) -> bool:
        return False

    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's scale, and its slopes in gamma."""
        return np.full(len(self.mu), self.scale), np.ones((len(self.mu), 1))

    def linked_alpha(self) -> tuple[np.ndarray, np.ndarray]:
        """Return alpha on the scale of its link, and the slope of alpha in that."""
        return self.alpha, np.ones(len(self.alpha))

    @property
    def parameters(self) -> np.ndarray:
        """Those of the mean, the scale and the correlation, as they are reported."""
        return np.concatenate([self.beta, self.gamma, self.linked_alpha()[0]])

    @property
    def mu(self) -> np.ndarray:
        return self.evaluated[0]

    @property
    def pearson_residuals(self) -> np.ndarray:
        """A^-1/2 (y - mu), without the scale."""
        return self.evaluated[2]

    @computed_once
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

    def pulls(self) -> np.ndarray:
        """Return each cluster's first-order pull on beta."""
        root, shifts = self.equations.root, self.equations.shifts
        if shifts is None:
            shifts = self.problem.scores(self.evaluated, self.whitening) @ root
        return shifts @ root.T

    def again(self, problem: GeeProblem, start: np.ndarray, **changes: Any) -> "GeeSolution":
        """Solve another problem by the same rules, and under the same fixed scale if any."""
        rules = {"structure": self.structure, "estimator": self.estimator, "tol": self.tol}
        rules |= {"maxiter": self.maxiter, "scale_fix": self.scale_is_fixed}
        options: Any = {**rules, "scale_value": self.scale, "keep": self.keeps_indefinite}
        options |= {"anchored": self.is_anchored, **changes}
        return solve(problem, start=start, **options)

    def among(self, chosen: np.ndarray, maxiter: int) -> "GeeSolution":
        """Iterate on from these estimates, with only the chosen clusters."""
        structure = self.structure.take(self.problem.clusters, chosen)
        options = {"structure": structure, "maxiter": maxiter, "alpha_start": self.alpha}
        return self.again(self.problem.take(chosen), self.beta, **options)


class Position:
    """Where an iteration stands: the rows of a problem in memory, at the current beta."""

    solution: ClassVar[type[GeeSolution]] = GeeSolution
    maximiser: ClassVar[type[Maximiser]] = Maximiser

    def __init__(self, problem: GeeProblem, rules: Rules, correlation: Correlation) -> None:
        self.problem, self.correlation = problem, correlation
        self.evaluated: Any = np.empty((3, problem.clusters.n_rows))

    @property
    def residuals(self) -> np.ndarray | Totals:
        return self.evaluated[2]

    def equations(self, meat: bool = False) -> Equations:
        return equations_under(self.correlation.working, self.problem, self.evaluated, meat)


def _position_in(problem: Any) -> type[Position]:
    """A problem whose rows are elsewhere has its own kind."""
    return Position if isinstance(problem, GeeProblem) else problem.position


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
    keep: bool = False,
    anchored: bool = False,
    starts_at_root: bool = False,
) -> GeeSolution:
    """Alternate scoring steps for beta with estimates of alpha, in the order of the R package.

    A fixed scale without a value stays at its start. With ``keep``, the correlation may be
    indefinite. ``starts_at_root`` says that ``start`` solves the equations under independence.
    Raises a FitError if the means or the correlation cannot be kept valid.
    """
    clusters, beta = problem.clusters, np.asarray(start, dtype=np.float64)
    tol = ESTIMATORS[estimator].tolerance if tol is None else tol
    if clusters.tie and structure.uses_visits:
        raise DataError(clusters.tie)
    structure.check(clusters)
    if beta.shape != problem.x.shape[1:]:
        raise ValueError("start does not have a value for each column")
    rules = Rules(
        estimator, tol, maxiter, scale_fix, scale_value, alpha_start, keep, starts_at_root
    )
    if (stop := iterate_compiled(problem, structure, beta, rules)) is None:
        with serial_blas() if len(beta) > 32 else nullcontext():
            stop = iterate(problem, structure, beta, rules, anchored)
    return _position_in(problem).solution(
        problem,
        structure,
        estimator,
        tol,
        maxiter,
        stop.beta,
        stop.scale,
        scale_fix,
        scale_value,
        stop.alpha,
        stop.iterations,
        stop.converged,
        stop.evaluated,
        stop.working,
        stop.equations,
        keep,
        stop.is_anchored,
    )


def iterate(
    problem: GeeProblem, structure: Structure, start: np.ndarray, rules: Rules, anchored: bool
) -> Stop:
    """Run the iteration for any data and structure. ``_ext/small_gee.pyx`` has its usual path."""
    clusters, estimator, tol = problem.clusters, ESTIMATORS[rules.estimator], rules.tol
    is_pseudo = rules.estimator == "pseudolikelihood"

    def with_anchor() -> Stop:
        afresh = rules._replace(alpha_start=None, keep=False)
        return iterate(problem, structure, start, afresh, anchored=True)

    correlation = Correlation(structure, problem, rules.alpha_start, rules.keep)
    here = _position_in(problem)(problem, rules, correlation)
    beta, evaluated = start.copy(), here.evaluated
    if not problem.evaluate(beta, evaluated):
        advice = off_the_edge(problem.family)
        raise FitError(f"The starting values give means that the family cannot have. {advice}")
    fixed_scale = rules.scale_value if rules.scale_fix else None
    moments = estimator(problem, here.residuals, fixed_scale)
    scale = moments.starting_scale()
    if rules.scale_fix:
        moments.fixed_scale = fixed_scale = scale

    iterations, converged, secants = 0, False, Secants()
    maximiser, damping = here.maximiser(len(beta), anchored), Damping(problem.family)
    while iterations < rules.maxiter and not converged:
        iterations += 1
        before, earlier = (scale, correlation.alpha), correlation.working
        if is_pseudo:
            try:
                correlation.update(moments, maximiser)
            except Unbounded:
                if anchored:
                    raise correlation.failure() from None
                return with_anchor()
        elif estimator.estimates_first:
            correlation.update(moments)
        is_first_of_several = iterations == 1 and len(correlation.alpha) > 0
        if is_first_of_several and rules.starts_at_root and correlation.working is INDEPENDENT:
            equations = Equations(None, 0 * beta, 0 * beta, np.nan, None)  # Saves two passes.
        else:
            equations = here.equations()
            if is_pseudo and len(correlation.alpha):
                equations = equations._replace(step=secants.step(beta, equations, clusters.n_rows))
            step = equations.step if is_pseudo else damping.step(equations)
            if (moved := stepped(problem, beta, step, evaluated)) is None:
                break
            beta = moved
            moments = estimator(problem, here.residuals, fixed_scale)
        scale = moments.scale
        if not estimator.estimates_first:
            correlation.update(moments)
        if equations.score_size < np.inf and is_rounding(equations, beta):
            equations = equations._replace(step=0 * beta)
        converged = moments.settled(beta, equations, before, correlation.alpha, tol)
        if converged and is_pseudo:
            converged = correlation.is_settled(before[1], earlier, tol)
        is_last = is_pseudo and not anchored and iterations == rules.maxiter >= _AMPLE_ITERATIONS
        if is_last and not correlation.is_settled(before[1], earlier, 1e-4):
            return with_anchor()  # It circles a singular correlation.

    if correlation.detours:
        raise correlation.failure()
    alpha, working = correlation.alpha, correlation.working
    equations = here.equations(meat=True)
    if is_pseudo and not rules.scale_fix:
        scale = equations.quadratic_form / clusters.n_rows
    return Stop(beta, scale, alpha, iterations, converged, evaluated, working, equations, anchored)


def equations_under(
    working: Whitening | Indefinite, problem: GeeProblem, evaluated: np.ndarray, meat: bool = False
) -> Equations:
    """Sum the estimating equations under a working correlation."""
    if isinstance(working, Indefinite):
        return working.equations(problem, evaluated)
    return problem.equations(evaluated, working, meat=meat)


def is_rounding(equations: Equations, beta: np.ndarray) -> bool:
    """Tell whether the step is only the rounding of a linear predictor whose terms cancel."""
    return bool(equations.score_size < 1e-15 * np.abs(beta) @ np.sqrt(equations.squares))


def stepped(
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
