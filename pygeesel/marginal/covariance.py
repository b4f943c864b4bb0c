"""Covariances of the coefficients, and the leverage and influence of each cluster.

With the whitened design orthogonalised to Q, cluster i has the information G = Q_i'Q_i and the
score Q_i'u_i. Each correction multiplies that score by a function of I - G. A shift of the
coefficients is held in those coordinates, so its square is the core of a covariance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pygeesel._ext import gee as kernels
from pygeesel.algebra.bias_reduction import Correlation
from pygeesel.algebra.leverage import effective_clusters, without_own_pull
from pygeesel.errors import DataError, FitError, choose, warn
from pygeesel.inference.covariance import Covariance, blind_spots
from pygeesel.inference.satterthwaite import cr2
from pygeesel.marginal.solver import GeeSolution
from pygeesel.marginal.whitening import INDEPENDENT

_FAY_GRAUBARD_BOUND = 0.75
_MOST_DISTORTION = 1.25


@dataclass(frozen=True, eq=False)
class Influence:
    """What each cluster contributes to a solution. ``name(k)`` spells cluster k in an error."""

    solution: GeeSolution
    name: Callable[[int], str] = str

    @cached_property
    def _orthogonalised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        solution = self.solution
        return solution.problem.orthogonalised(solution.evaluated, solution.whitening)

    def leverage(self) -> np.ndarray:
        """Return the trace of each cluster's block of the hat matrix."""
        basis = self._orthogonalised[0]
        return self.solution.problem.clusters.sums(np.einsum("ij,ij->i", basis, basis))

    def effective_clusters(self) -> np.ndarray:
        """Return each coefficient's effective number of clusters."""
        solution, root = self.solution, self.solution.equations.root
        working = INDEPENDENT if solution.equations.bread is not None else solution.whitening
        basis = solution.problem.whitened(solution.evaluated, working)[:, :-1] @ root
        return effective_clusters(basis, root, solution.problem.clusters.owners)

    def cooks_distance(self, dispersion: float) -> np.ndarray:
        return np.square(self._corrected_scores(-1.0)).mean(axis=1) / dispersion

    def shifts(self, power: float) -> np.ndarray:
        """Return each cluster's pull on beta; with power -1, the one-step effect of deleting it."""
        scores = self._corrected_scores(power)
        if len(alone := np.flatnonzero(np.isnan(scores[:, 0]))):
            raise FitError(
                f"The cluster {self.name(int(alone[0]))} alone decides a coefficient (its leverage "
                "is 1), so this covariance is undefined. Drop that term. If it is only a nuisance, "
                "'CR2' serves for the others."
            )
        return scores

    def one_step_shifts(self) -> np.ndarray:
        """Return the scoring step without each cluster, which holds the fit's own leftover step."""
        self.shifts(-1.0)  # Refuses a cluster that a coefficient cannot do without.
        basis, _, residuals = self._orthogonalised
        # For the whole score s, (I - G)^-1 (s - Q_i'u_i) = s - (I - G)^-1 Q_i'(u_i - Q_i s).
        leftover = residuals @ basis
        return leftover - self._corrected_scores(-1.0, basis @ leftover)

    def _corrected_scores(self, power: float, explained: np.ndarray | None = None) -> np.ndarray:
        basis, _, residuals = self._orthogonalised
        residuals = residuals if explained is None else residuals - explained
        clusters = self.solution.problem.clusters
        owner = clusters.owners
        freed = without_own_pull(basis.__getitem__, residuals, owner, power)
        scores = clusters.sums(basis * freed.residuals[:, None])
        scores[owner[freed.rows]] = np.nan
        return scores

    def fay_graubard_shifts(self) -> np.ndarray:
        solution, sums = self.solution, self.solution.problem.clusters.sums
        basis, root, _ = self._orthogonalised
        whitened = solution.problem.whitened(solution.evaluated, solution.whitening)
        design, residuals = whitened[:, :-1], whitened[:, -1:]
        shares = np.minimum(sums(design * (basis @ root.T)), _FAY_GRAUBARD_BOUND)
        shifts = sums(design * residuals) / np.sqrt(1 - shares) @ root
        # The method scales each column's score, so it depends on where the columns' zeros lie.
        plain = sums(basis * residuals) / np.sqrt(
            1 - np.minimum(sums(basis**2), _FAY_GRAUBARD_BOUND)
        )
        ours, theirs = (np.linalg.norm(each @ root.T, axis=0) for each in (shifts, plain))
        if (ratio := np.max(np.maximum(ours / theirs, theirs / ours))) > _MOST_DISTORTION:
            warn(
                "Fay and Graubard's covariance depends on the origins of the covariates, which "
                f"here change a standard error by a factor of {ratio:.3g}. Centre them, or use "
                "'kauermann-carroll'."
            )
        return shifts

    @cached_property
    def one_step_refits(self) -> np.ndarray:
        return np.array(list(self._refit_shifts(1)))

    @cached_property
    def full_refits(self) -> np.ndarray:
        return np.array(list(self._refit_shifts(self.solution.maxiter)))

    def _refit_shifts(self, maxiter: int) -> Iterator[np.ndarray]:
        """Yield how beta, the scale and alpha change without each cluster."""
        self.shifts(-1.0)  # Refuses a cluster that a coefficient cannot do without.
        full, clusters = self.solution, self.solution.problem.clusters
        for k in range(clusters.count):
            try:
                refit = full.among(np.delete(np.arange(clusters.count), k), maxiter)
                if maxiter > 1 and not refit.converged:
                    raise FitError(f"It did not converge in {maxiter} iterations.")
            except (FitError, DataError) as error:
                raise FitError(
                    f"The jackknife failed without the cluster {self.name(k)}. {error} "
                    "The approximate jackknife, 'jack', needs no refit."
                ) from None
            yield refit.parameters - full.parameters

    def jackknife_factor(self) -> float:
        """Return Paik's (1988) factor, in which geepack counts every parameter."""
        solution, count = self.solution, self.solution.problem.clusters.count
        if solution.estimator == "pseudolikelihood":  # Paik's would shrink a rich structure's to 0.
            return (count - 1) / count
        structure = solution.structure
        # geepack gives a fixed correlation one parameter, and holds it at 1.
        own = 1 if structure.name == "fixed" else solution.n_correlation_parameters
        if count <= (parameters := len(solution.beta) + len(solution.gamma) + own):
            raise FitError(
                f"geepack's jackknives need more clusters ({count}) than parameters "
                f"({parameters}, with the scale and the correlation). Use 'mancl-derouen'."
            )
        return (count - parameters) / count


def _crossed(shifts: np.ndarray) -> np.ndarray:
    return shifts.T @ shifts


def _approximate_jackknife(influence: Influence) -> np.ndarray:
    return influence.jackknife_factor() * _crossed(influence.shifts(-1.0))


def _one_step_jackknife(influence: Influence) -> np.ndarray:
    return influence.jackknife_factor() * _crossed(influence.one_step_shifts())


def _full_jackknife(influence: Influence) -> np.ndarray:
    factor, root = influence.jackknife_factor(), influence.solution.equations.root
    return factor * _crossed(solve_triangular(root, influence.full_refits[:, : len(root)].T).T)


COVARIANCES: dict[str, Callable[[Influence], Any]] = {
    "robust": lambda influence: influence.solution.equations.rotated_meat,
    "naive": lambda influence: influence.solution.equations.naive_core(influence.solution.scale),
    "mancl-derouen": lambda influence: _crossed(influence.shifts(-1.0)),
    "kauermann-carroll": lambda influence: _crossed(influence.shifts(-0.5)),
    "fay-graubard": lambda influence: _crossed(influence.fay_graubard_shifts()),
    "jack": _approximate_jackknife,
    "j1s": _one_step_jackknife,
    "fij": _full_jackknife,
}
LARGE_SAMPLE = ("robust", "naive")
JACKKNIVES = ("jack", "j1s", "fij")
_ALIASES = {
    "san.se": "robust",
    "sandwich": "robust",
    "model": "naive",
    "cr2": "CR2",
    "md": "mancl-derouen",
    "kc": "kauermann-carroll",
    "fg": "fay-graubard",
}


def covariance_name(type: str) -> str:
    """Return the table's name for a covariance, whatever its case and hyphens."""
    if hasattr(type, "shape") and not isinstance(type, str):
        raise DataError("Name the covariance here, as in 'naive'. wald_test takes a matrix.")
    if isinstance(type, str):
        type = type.lower().replace("_", "-").replace(" ", "-")
        type = _ALIASES.get(type, type)
        if type == "profile":
            raise DataError("A GEE has no likelihood to profile. Its intervals are Wald's.")
    return choose("covariance", type, ("CR2", *COVARIANCES))


def _cr2(solution: GeeSolution) -> Covariance:
    problem, root, (mu, slope, pearson) = (
        solution.problem,
        solution.equations.root,
        solution.evaluated,
    )
    weights = np.ones(len(mu)) if problem.weights is None else problem.weights
    if not weights.all():
        raise DataError(
            "CR2 needs a finite variance for every row, and rows of zero weight have none. "
            "Leave them out with subset=, and refit."
        )
    correlation: Correlation = float(solution.whitening.alpha)
    if solution.whitening.kind not in (kernels.INDEPENDENT, kernels.EXCHANGEABLE):
        correlation = partial(solution.structure.matrices, solution.alpha, problem.clusters)
    columns = np.column_stack([problem.x @ root * slope[:, None], pearson])
    sd = np.sqrt(problem.family.variance(mu) / weights)
    return cr2(root, columns, sd, problem.clusters.owners, correlation)


def covariance(influence: Influence, name: str, *, t_tests: bool = True) -> Covariance:
    """Return a covariance. The small-sample ones but CR2 go with t on K - p degrees of freedom."""
    if name == "CR2":
        return _cr2(influence.solution)
    solution, equations, df = influence.solution, influence.solution.equations, np.inf
    count, p = solution.problem.n_weighted_clusters, len(solution.beta)
    if t_tests and name not in LARGE_SAMPLE and (df := count - p) < 1:
        raise FitError(
            f"With {count} clusters and {p} coefficients, t tests have no degrees of freedom. "
            "Use fewer terms, or the 'naive' covariance if the working correlation is right."
        )
    floor, blind = 0.0, None
    if name != "naive" and equations.rotated_meat is not None:
        spread = equations.quadratic_form / len(solution.mu)
        score = lapack.dtrtrs(equations.root, equations.step)[0] if p else equations.step
        inflation = np.square(equations.root).sum(axis=1) @ equations.information.diagonal()
        floor, blind = blind_spots(equations.rotated_meat, spread, score, inflation)
    core = COVARIANCES[name](influence)
    effective = influence.effective_clusters if name == "robust" else None
    return Covariance(name, equations.root, core, df, False, floor, blind, count, effective)
