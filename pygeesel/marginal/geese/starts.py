"""Start at R's values, so that the iterates are R's, and failing that at safe ones."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pygeesel.arguments import positive, starting_values
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError
from pygeesel.families import Family
from pygeesel.marginal.geese.solver import (
    GeeseSolution,
    Rules,
    Start,
    evaluated_at,
    scale_at,
    solve,
)
from pygeesel.marginal.preparation import Prepared
from pygeesel.marginal.problem import GeeProblem
from pygeesel.regression.solver import fit_irls

_USUAL_ITERATIONS = 25


def solve_from_starts(
    prepared: Prepared,
    rules: Rules,
    family: Family,
    given: Mapping[str, Any],
    trace: Callable[..., None] | None,
) -> GeeseSolution:
    """``family`` is the user's, which R starts from though mean_link or variance overrule it."""
    problem, model = prepared.problem, prepared.model
    beta = starting_values(given["b"], model.design.names, "b") if model.kept.all() else None
    gamma, alpha = _given_gamma(rules, given), _given_alpha(rules, problem, given["alpha"])
    if gamma is None and rules.scale_fix:
        gamma = _frozen_gamma(problem, rules, prepared.start)
    with suppress(FitError), np.errstate(all="ignore"):
        if beta is None:
            beta = prepared.start if family == model.family else _glm(problem, family)
        first = _geepack_gamma(problem, rules, family, beta) if gamma is None else gamma
        if first is not None:
            found = solve(problem, rules, Start(beta, first, alpha), trace)
            if found.converged or rules.maxiter < _USUAL_ITERATIONS:
                return found
    if gamma is None or not rules.scale_fix:
        gamma = scale_at(problem, rules.scale, prepared.start)
    return solve(problem, rules, Start(prepared.start, gamma, alpha), trace)


def _glm(problem: GeeProblem, family: Family) -> Floats:
    return fit_irls(
        problem.x, problem.y, family, weights=problem.weights, offset=problem.offset
    ).beta


def _geepack_gamma(
    problem: GeeProblem, rules: Rules, family: Family, beta: Floats
) -> Floats | None:
    """R regresses the link of the squared residuals, which lack the weights and the offset."""
    mu = problem.family.link.linkinv(problem.x @ beta)
    return rules.scale.regressed((problem.y - mu) ** 2 / family.variance(mu))


def _frozen_gamma(problem: GeeProblem, rules: Rules, beta: Floats) -> Floats:
    """R's start is an estimate of the scale only under the identity link, and with the offset."""
    model, weights = rules.scale, problem.weights
    squares = evaluated_at(problem, beta)[2] ** 2
    if model.link.name == "identity":
        used = np.arange(len(squares)) if weights is None else np.flatnonzero(weights)
        plain = squares if weights is None else squares[used] / weights[used]
        if (gamma := model.take(used).regressed(plain)) is not None and model.is_valid(gamma):
            return gamma
    return model.solved(squares, weights)


def _given_gamma(rules: Rules, given: Mapping[str, Any]) -> Floats | None:
    model = rules.scale
    gamma = starting_values(given["gm"], model.names, "gm")
    if given["scale_value"] is not None:
        value = positive("scale_value", given["scale_value"])
        if rules.scale_fix and gamma is None:
            if not model.is_constant:
                raise DataError("scale_value is one scale for all rows. To fix a model, give gm.")
            gamma = model.link.linkfun(np.array([value])) / model.z[0]
    if gamma is not None and not model.is_valid(gamma):
        raise DataError("gm gives some rows a scale that is not positive and finite. Correct it.")
    return gamma


def _given_alpha(rules: Rules, problem: GeeProblem, alpha: Any) -> Floats | None:
    names = rules.structure.labels(problem.clusters)
    if alpha is None or not names:
        return None
    alpha = rules.outer_link.linkinv(np.asarray(starting_values(alpha, names, "alpha")))
    if not rules.keep and rules.structure.whitening(alpha, problem.clusters) is None:
        raise DataError("alpha gives a correlation that is not positive definite. Leave it out.")
    return alpha
