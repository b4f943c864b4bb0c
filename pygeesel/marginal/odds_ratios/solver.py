"""Alternate the equations of the log odds ratios and of the mean (Carey, Zeger & Diggle 1993).

Given the odds ratios and the means, each pair has a correlation. So the solution is that of a GEE
with a scale of 1, and all that follows a GEE applies to it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pygeesel._ext import odds_ratios as kernels
from pygeesel.arrays import Floats, Indices
from pygeesel.errors import FitError
from pygeesel.marginal import solver as gee
from pygeesel.marginal.clusters import Clusters, ranges_of
from pygeesel.marginal.odds_ratios.association import INFINITE, next_alpha
from pygeesel.marginal.odds_ratios.designs import PairDesign
from pygeesel.marginal.odds_ratios.pairs import Pairs
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import GeeSolution, is_rounding, stepped
from pygeesel.marginal.structures import Structure
from pygeesel.marginal.whitening import Whitening
from pygeesel.runtime import serial_blas

_SHRINK = 0.7
_MOST_DETOURS = 3
_LARGEST_FACTOR = 10.0  # In L^-1: a row has a hundredth of its variance left, given the others.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False, kw_only=True)
class OddsRatios(Structure):
    """The correlations that the log odds ratios alpha give at the means ``mu``, times ``share``."""

    design: PairDesign
    mu: Floats
    share: float = 1.0
    by_pair = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.design.name} odds ratios"

    @property
    def uses_visits(self) -> bool:  # type: ignore[override]
        return self.design.uses_visits

    def size(self, clusters: Clusters) -> int:
        return len(self.design.labels)

    def labels(self, clusters: Clusters) -> list[str]:
        return list(self.design.labels)

    def lags(self, alpha: Floats, most: int) -> None:
        return None

    def between(self, alpha: Floats, clusters: Clusters, first: Indices, second: Indices) -> Floats:
        out, classes = np.empty(len(first)), self.design.classes(first, second)
        z = self.design.z
        log_psi = np.nan_to_num(alpha)[classes] if z is None else z[classes] @ alpha
        kernels.correlations(self.mu[first], self.mu[second], np.exp(log_psi), out)
        return self.share * out

    def matrix(self, alpha: Floats, clusters: Clusters, visits: int) -> Floats:
        """Return the matrix of the first of the largest clusters, as each has its own."""
        return self.cluster_matrix(alpha, clusters, int(clusters.sizes.argmax()))[:visits, :visits]


@dataclass(frozen=True, eq=False)
class AlrSolution(GeeSolution):
    structure: OddsRatios

    @property
    def gamma(self) -> Floats:
        return np.empty(0)

    def again(self, problem: GeeProblem, start: Floats, **changes: Any) -> GeeSolution:
        """Solve for other columns in the same rows, or under a structure of correlations."""
        if "structure" in changes:
            rules: Any = {"scale_fix": True, "scale_value": 1.0, "maxiter": self.maxiter}
            return gee.solve(problem, changes["structure"], start=start, **rules)
        return solve(problem, self.structure.design, start, self.tol, self.maxiter)

    def among(self, chosen: Indices, maxiter: int) -> "AlrSolution":
        clusters = self.problem.clusters
        rows = ranges_of(clusters.starts[chosen], clusters.sizes[chosen])
        design = self.structure.design.take(rows)
        return solve(self.problem.take(chosen), design, self.beta, self.tol, maxiter, self.alpha)


def solve(
    problem: GeeProblem,
    design: PairDesign,
    beta: Floats,
    tol: float,
    maxiter: int,
    alpha: Floats | None = None,
) -> AlrSolution:
    """Iterate until no log odds, and no log odds ratio, changes by more than ``tol``."""
    pairs, evaluated = Pairs(problem, design), np.empty((3, problem.clusters.n_rows))
    alpha = np.zeros(len(design.labels)) if alpha is None else alpha
    if not problem.evaluate(beta, evaluated):
        raise FitError("The starting values give means that the family cannot have.")
    mu, log_psi, shrinkage = evaluated[0], design.predictor(alpha), _Shrinkage(pairs)
    iterations, moved = 0, np.inf
    with serial_blas():
        while True:
            alpha = next_alpha(pairs, mu, alpha)
            before, log_psi = log_psi, design.predictor(alpha)
            converged = bool(max(moved, np.abs(log_psi - before).max()) <= max(tol, _ROUNDING))
            working, is_last = shrinkage.whitening(mu, log_psi), converged or iterations == maxiter
            equations = problem.equations(evaluated, working, meat=is_last)
            if is_last:
                break
            del working  # Two sets of factors would double the peak of memory.
            iterations += 1
            following = stepped(problem, beta, equations.step, evaluated)
            assert following is not None  # The logit has no edge.
            beta, moved = following, np.abs(problem.x @ equations.step).max()
            if is_rounding(equations, beta):
                moved = 0.0
    return AlrSolution(
        problem=problem,
        structure=OddsRatios(design=design, mu=mu, share=shrinkage.share),
        estimator="gee",
        tol=tol,
        maxiter=maxiter,
        beta=beta,
        scale=1.0,
        scale_is_fixed=True,
        scale_value=1.0,
        alpha=alpha,
        iterations=iterations,
        converged=converged,
        evaluated=evaluated,
        working=working,
        equations=equations,
    )


class _Shrinkage:
    """Odds ratios that suit each pair need not suit a whole cluster, and V is then indefinite.

    The sandwich holds under any V, so the correlations are shrunk. The ``share`` is one step below
    the first that is definite, which keeps every eigenvalue above 1 - ``_SHRINK``.
    """

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.share, self.detours = pairs, 1.0, 0

    def whitening(self, mu: Floats, log_psi: Floats) -> Whitening:
        # After a few detours the share is held, or the iteration could cycle.
        self.share = self.share if self.detours >= _MOST_DETOURS else 1.0
        if (found := self.pairs.whitening(mu, log_psi, self.share)) is not None:
            if not _is_singular(found, log_psi):
                return found
            self.detours, found = _MOST_DETOURS, None
        self.detours += 1
        # No eigenvalue of a cluster's correlations is below 2 less its size.
        while self.share * self.pairs.clusters.largest > _SHRINK:
            self.share *= _SHRINK
            if self.pairs.whitening(mu, log_psi, self.share) is not None:
                self.share *= _SHRINK
                if (found := self.pairs.whitening(mu, log_psi, self.share)) is not None:
                    return found
        raise FitError("The estimates diverged. Try fewer terms or a simpler logor.")


def _is_singular(whitening: Whitening, log_psi: Floats) -> bool:
    """An infinite odds ratio between equal means is a correlation of 1, but for where it stops.

    Such a V would pin the two means together, and give their difference no variance.
    """
    assert whitening.factors is not None
    return bool(np.abs(log_psi).max() >= INFINITE and whitening.factors.max() > _LARGEST_FACTOR)
