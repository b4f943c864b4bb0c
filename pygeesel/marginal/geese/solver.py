"""Solve the three estimating equations of Yan & Fine (2004) in turn, as geepack does.

Given the scales, the mean's equation is that of a GEE whose weights are divided by them. So the
solution is an ordinary one of that reweighted problem, and all that follows a GEE applies to it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pygeesel.arrays import Floats, Indices
from pygeesel.errors import DataError, FitError
from pygeesel.marginal.clusters import ranges_of
from pygeesel.marginal.damping import Damping
from pygeesel.marginal.geese.correlation import (
    IDENTITY,
    CorrelationLink,
    Regression,
    next_alpha,
    watched,
)
from pygeesel.marginal.geese.scale import ScaleModel
from pygeesel.marginal.moments import GeepackMoments
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import (
    Correlation,
    GeeSolution,
    equations_under,
    is_rounding,
    stepped,
)
from pygeesel.marginal.structures import Structure
from pygeesel.runtime import serial_blas

_ROUNDING = 1e-13
_NEAR_ZERO = 1e-6  # Of the mean scale.


class Rules(NamedTuple):
    """The two submodels, and the controls. A ``held`` scale stays so in smaller models too."""

    scale: ScaleModel
    structure: Structure
    link: CorrelationLink
    tol: float
    maxiter: int
    scale_fix: bool
    held: bool
    keep: bool

    @property
    def outer_link(self) -> CorrelationLink:
        """The link between the structure's alpha and the reported one."""
        return IDENTITY if isinstance(self.structure, Regression) else self.link


class Start(NamedTuple):
    """Alpha is the structure's own, or None for independence."""

    beta: Floats
    gamma: Floats
    alpha: Floats | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class GeeseSolution(GeeSolution):
    """``scale`` is the mean of the rows' scales, and ``given`` the problem before reweighting."""

    given: GeeProblem
    rules: Rules
    scale_coefficients: Floats
    definite_way: ClassVar[str] = "corstr='independence'"

    @property
    def prior_weights(self) -> Floats | None:
        return self.given.weights

    @property
    def gamma(self) -> Floats:
        return self.scale_coefficients

    @property
    def scale_varies(self) -> bool:
        return not self.rules.scale.is_constant

    def scales(self) -> tuple[Floats, Floats]:
        model = self.rules.scale
        scales = model.values(self.gamma) * np.ones(len(model.z))
        return scales, model.z * model.slopes(scales)[:, None]

    def linked_alpha(self) -> tuple[Floats, Floats]:
        link = self.rules.outer_link
        return link.linkfun(self.alpha), link.slope(self.alpha)

    def again(self, problem: GeeProblem, start: Floats, **changes: Any) -> "GeeseSolution":
        """Solve for other columns in the same rows."""
        rules = self.rules._replace(**changes)
        problem = self.given if problem is self.problem else problem
        gamma = self.gamma if rules.scale_fix else scale_at(problem, rules.scale, start)
        return solve(problem, rules, Start(start, gamma))

    def among(self, chosen: Indices, maxiter: int) -> "GeeseSolution":
        clusters = self.given.clusters
        scale = self.rules.scale.take(ranges_of(clusters.starts[chosen], clusters.sizes[chosen]))
        structure = self.structure.take(clusters, chosen)
        rules = self.rules._replace(scale=scale, structure=structure, maxiter=maxiter)
        return solve(self.given.take(chosen), rules, Start(self.beta, self.gamma, self.alpha))


def evaluated_at(problem: GeeProblem, beta: Floats) -> Floats:
    evaluated = np.empty((3, problem.clusters.n_rows))
    if not problem.evaluate(beta, evaluated):
        raise FitError("The starting values give means that the family cannot have.")
    return evaluated


def scale_at(problem: GeeProblem, model: ScaleModel, beta: Floats) -> Floats:
    """Return the gamma that goes with these coefficients."""
    return model.solved(evaluated_at(problem, beta)[2] ** 2, problem.weights)


def solve(
    problem: GeeProblem, rules: Rules, start: Start, trace: Callable[..., None] | None = None
) -> GeeseSolution:
    """Take a step for beta, gamma and alpha in turn, until none changes by more than ``tol``."""
    model, structure, link = rules.scale, rules.structure, rules.outer_link
    clusters = problem.clusters
    if clusters.tie and structure.uses_visits:
        raise DataError(clusters.tie)
    beta, gamma, alpha = start
    if alpha is None and isinstance(structure, Regression):
        alpha = structure.start(clusters)
    with serial_blas():
        evaluated = evaluated_at(problem, beta)
        correlation = _Correlation(structure, problem, alpha, rules.keep)
        scales = model.values(gamma)
        iterations, converged, damping = 0, False, Damping(problem.family)
        while iterations < rules.maxiter and not converged:
            iterations += 1
            _reweight(evaluated, scales)
            equations = equations_under(correlation.working, problem, evaluated)
            if (moved := stepped(problem, beta, damping.step(equations), evaluated)) is None:
                break
            beta, scale_step = moved, 0 * gamma
            if not rules.scale_fix:
                scale_step = model.step(gamma, evaluated[2] ** 2, problem.weights)
                gamma = model.moved(gamma, scale_step)
                scales = model.values(gamma)
            before = link.linkfun(correlation.alpha)
            earlier = watched(structure, correlation.alpha, clusters)
            if len(before):
                moments = GeepackMoments(problem, evaluated[2] / np.sqrt(scales), 1.0)
                correlation.update(moments, partial(next_alpha, link))
            after = link.linkfun(correlation.alpha)
            mean_step = 0 * beta if is_rounding(equations, beta) else equations.step
            change = np.abs(np.concatenate([mean_step, scale_step, after - before]))
            size = np.abs(np.concatenate([beta, gamma, after]))
            converged = not (change > np.maximum(rules.tol, _ROUNDING * size)).any()
            drift = watched(structure, correlation.alpha, clusters) - earlier
            converged &= not (np.abs(drift) > max(rules.tol, _ROUNDING)).any()
            if trace:
                trace(iterations, beta, gamma, after)
        if correlation.detours:
            raise correlation.failure()
        scale = float(scales.mean())
        if model.link.name == "identity" and scales.min() < _NEAR_ZERO * scale and not converged:
            raise model.failure()
        _reweight(evaluated, scales)
        equations = equations_under(correlation.working, problem, evaluated, meat=True)
    reweighted = problem
    if len(scales) > 1:
        prior = 1.0 if problem.weights is None else problem.weights
        reweighted = replace(problem, weights=prior * scale / scales)
    return GeeseSolution(
        problem=reweighted,
        structure=structure,
        estimator="geepack",
        tol=rules.tol,
        maxiter=rules.maxiter,
        beta=beta,
        scale=scale,
        scale_is_fixed=rules.scale_fix,
        scale_value=scale if rules.held else None,
        alpha=correlation.alpha,
        iterations=iterations,
        converged=converged,
        evaluated=evaluated,
        working=correlation.working,
        equations=equations,
        keeps_indefinite=rules.keep,
        given=problem,
        rules=rules,
        scale_coefficients=gamma,
    )


def _reweight(evaluated: Floats, scales: Floats) -> None:
    if len(scales) > 1:
        evaluated[1:] *= np.sqrt(scales.mean() / scales)


class _Correlation(Correlation):
    def failure(self) -> FitError:
        if not len(self.estimate):
            return super().failure()
        return FitError(
            "The working correlation is not positive definite, or cannot be estimated. Use a "
            "simpler corstr, zcor or sformula: the robust standard errors are valid under any. "
            "indefinite='keep' goes on as R does."
        )
