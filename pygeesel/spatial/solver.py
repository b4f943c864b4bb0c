"""Estimate a spatial logistic model from arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pygeesel.arrays import Floats, Integers, Mask
from pygeesel.errors import FitError
from pygeesel.families import as_family
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.regression.separation import Separation, find_separation
from pygeesel.regression.solver import fit_irls
from pygeesel.runtime import serial_blas
from pygeesel.spatial.choice import Choice, choose_dependence
from pygeesel.spatial.empirical import no_pairs, one_step_lorelogram
from pygeesel.spatial.hybrid import BetaEquations, optimal_equations, solve_hybrid
from pygeesel.spatial.least_squares import fit_curve
from pygeesel.spatial.maximise import maximise
from pygeesel.spatial.problem import Evaluation, PairwiseLikelihood
from pygeesel.spatial.responses import ResponseCovariance
from pygeesel.spatial.survey import Survey

METHODS = ("pairwise", "hybrid")


@dataclass(frozen=True, eq=False)
class Root:
    """Estimates, with the pairwise likelihood and the equations for beta evaluated at them."""

    point: Evaluation
    equations: BetaEquations
    iterations: int = 0
    converged: bool = True

    @classmethod
    def at(cls, likelihood: PairwiseLikelihood, method: str, alpha: Floats, beta: Floats) -> Root:
        """Evaluate the method's equations at given values."""
        point = likelihood.at(alpha, beta)
        if method == "pairwise":
            return cls(point, _pairwise_equations(point))
        covariance, guess = ResponseCovariance(likelihood), np.zeros(likelihood.survey.x.shape)
        return cls(point, optimal_equations(likelihood, covariance, alpha, beta, guess, 1e-8))


@dataclass(frozen=True, eq=False)
class SpatialSolution:
    """A fit without standard errors.

    ``likelihood`` and ``root`` work in coefficients ``b`` of orthonormal columns, for which
    ``beta = basis @ b``: raw columns such as a covariate and its square are too alike.
    """

    choice: Choice
    method: str
    likelihood: PairwiseLikelihood
    root: Root
    basis: Floats
    aliased: Mask

    @property
    def beta(self) -> Floats:
        """The coefficients of the columns that are not aliased."""
        return self.basis @ self.root.point.beta

    @property
    def alpha(self) -> Floats:
        """(nugget, sill, range), with zero for what the model lacks."""
        return self.root.point.alpha

    @property
    def converged(self) -> bool:
        """Whether the iteration met its stopping rule."""
        return self.root.converged

    @property
    def boundary(self) -> Integers:
        """For (nugget, sill, range): -1 on the lower bound, 1 on the upper, else 0."""
        return on_boundary(self.likelihood, self.alpha)


def on_boundary(likelihood: PairwiseLikelihood, alpha: Floats) -> Integers:
    """For (nugget, sill, range): -1 on the lower bound, 1 on the upper, else 0."""
    low, high = alpha <= likelihood.lower * (1 + 1e-9), alpha >= likelihood.upper * (1 - 1e-9)
    return np.where(likelihood.free, high.astype(np.int64) - low, 0)


def fit_independence(survey: Survey, names: tuple[str, ...] = ()) -> IrlsSolution:
    """Fit the logistic model as if people were independent, and refuse separated data."""
    family, x, y = as_family("binomial"), np.asfortranarray(survey.x), survey.cases / survey.trials
    solution = fit_irls(x, y, family, weights=survey.trials, offset=survey.offset, maxit=50)
    separation = find_separation(x, y, family, solution, survey.trials)
    if separation is not None:
        raise FitError(_separation_message(separation, names))
    return solution


def solve_spatial(
    survey: Survey,
    *,
    model: str = "auto",
    nugget: bool = False,
    dmax: float | None = None,
    method: str = "pairwise",
    alpha_start: Floats | None = None,
    p00_offset: float = 0.0,
    names: tuple[str, ...] = (),
) -> SpatialSolution:
    """Run the whole path: independence fit, lorelogram if needed, then the pairwise or hybrid fit.

    It does not warn. ``names`` labels the columns in an error.
    """
    with serial_blas():
        start = fit_independence(survey, names)
        basis = start.inverse_factor * np.sqrt(survey.trials.sum() / 4)
        beta = np.linalg.solve(basis, start.beta[~start.aliased])
        survey = replace(survey, x=survey.x[:, ~start.aliased] @ basis)
        choice = choose_dependence(survey, beta, model, nugget, dmax)

        def fit(choice: Choice) -> SpatialSolution:
            likelihood, root = solve_choice(survey, choice, method, beta, p00_offset, alpha_start)
            return SpatialSolution(choice, method, likelihood, root, basis, start.aliased)

        try:
            return fit(choice)
        except FitError:
            # The best curve may have no valid covariance matrix, or leave rows without partners.
            if choice.fallback is None:
                raise
            return fit(replace(choice.fallback, ranking=choice.ranking, rule=choice.rule))


def solve_choice(
    survey: Survey,
    choice: Choice,
    method: str,
    beta: Floats,
    p00_offset: float,
    alpha: Floats | None = None,
) -> tuple[PairwiseLikelihood, Root]:
    """Fit one lorelogram model to a survey whose columns are orthonormal, from a start."""
    likelihood = chosen_likelihood(survey, choice, p00_offset)
    alpha = starting_alpha(likelihood, beta) if alpha is None else alpha
    return likelihood, find_root(likelihood, method, alpha, beta)


def chosen_likelihood(survey: Survey, choice: Choice, p00_offset: float) -> PairwiseLikelihood:
    """Find the pairs, and set up their likelihood."""
    pairs = survey.sites.pairs(choice.dmax)
    if choice.model.is_spatial and not pairs.distance.any():
        raise no_pairs(survey.sites, choice.dmax)
    return PairwiseLikelihood.of(survey, pairs, choice.model, choice.nugget, p00_offset)


def starting_alpha(likelihood: PairwiseLikelihood, beta: Floats) -> Floats:
    """Search every range on a rough lorelogram, since the likelihood may have several peaks."""
    bins = one_step_lorelogram(likelihood.survey, likelihood.pairs, beta)
    return fit_curve(bins, likelihood.model, bool(likelihood.free[0])).alpha


def find_root(
    likelihood: PairwiseLikelihood,
    method: str,
    alpha: Floats,
    beta: Floats,
    tilt: Floats | None = None,
) -> Root:
    """Solve the estimating equations of either method from a start."""
    if method == "hybrid":
        hybrid = solve_hybrid(likelihood, alpha, beta, tilt)
        point = likelihood.at(hybrid.alpha, hybrid.beta)
        return Root(point, hybrid.equations, hybrid.cycles, hybrid.converged)
    point, iterations, converged = maximise(likelihood, alpha, beta, tilt=tilt)
    return Root(point, _pairwise_equations(point), iterations, converged)


def _pairwise_equations(point: Evaluation) -> BetaEquations:
    return BetaEquations(point.weights, point.beta_score, point.beta_information)


def _separation_message(separation: Separation, names: tuple[str, ...]) -> str:
    columns = [names[j] if names else f"column {j}" for j in separation.columns]
    terms = ", ".join(repr(name) for name in columns[:8] if name != "(Intercept)")
    if not terms:
        return "Every response is the same, so there is nothing to fit. Check the response."
    return (
        f"Separation by {terms}: some responses are predicted perfectly, so no finite estimate "
        "exists. Merge the levels concerned, or drop the term."
    )
