"""Solve a binary GEE with Firth's penalty (Mondol and Rahman 2019).

Half the gradient of the log determinant of the information joins the equations, with the scale and
the correlation held. Each row then adds h (1/2 - mu) to its score, where h is its diagonal entry of
Z (Z'R^-1 Z)^-1 Z'R^-1, for Z = A^1/2 X.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pygeesel._ext.compressed import Clustered
from pygeesel.algebra.compressed import Compressed, resolved
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.correlation import Correlation
from pygeesel.marginal.equations import Equations
from pygeesel.marginal.moments import GeeMoments, GeepackMoments, Moments, Residuals
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import GeeSolution, is_rounding
from pygeesel.marginal.structures import Structure
from pygeesel.marginal.whitening import Whitening
from pygeesel.regression.firth.problem import AT_FLOOR, FirthProblem
from pygeesel.regression.firth.steps import Mixing, within_reach
from pygeesel.regression.problem import GlmProblem
from pygeesel.runtime import serial_blas, vector_level

_CELLS_AT_ONCE = 2_000_000
_COLLAPSED, _FALLEN = 0.01, 0.5  # Shares of the starting glm's scale.


class _HeldMoments(GeeMoments):
    """As in geessbin, a fixed scale divides the correlations too."""

    def estimated_scale(self) -> float:
        return super().estimated_scale() if self.fixed_scale is None else self.fixed_scale

    @property
    def _variance(self) -> float:
        return super()._variance if self.fixed_scale is None else self.fixed_scale


def _mean_weight(problem: GeeProblem) -> float:
    weights = problem.weights
    return 1.0 if weights is None else float(weights[weights > 0].mean())


def _geepack_moments(problem: GeeProblem, pearson: Floats, fixed_scale: float | None) -> Moments:
    """geepack's scale is the dispersion over the mean weight, and would weaken the penalty so."""
    weights = None if problem.weights is None else problem.weights / _mean_weight(problem)
    return GeepackMoments(problem, Residuals(problem.clusters, pearson, weights), fixed_scale)


_MOMENTS: dict[str, Callable[[GeeProblem, Floats, float | None], Moments]] = {
    "gee": _HeldMoments,
    "geepack": _geepack_moments,
}


class _Collapse(FitError):
    """The estimated scale is running to zero, and takes the penalty with it."""


@dataclass(frozen=True, eq=False)
class FirthSolution(GeeSolution):
    """The step of its ``equations`` has the penalty, and their meat has not."""

    scale_collapsed: bool = False  # So it was held at 1.

    @property
    def calibrated(self) -> "FirthSolution":
        return self

    def scales(self) -> tuple[Floats, Floats]:
        unit = _mean_weight(self.problem) if self.estimator == "geepack" else 1.0
        scales, slopes = super().scales()
        return scales / unit, slopes / unit

    def again(self, problem: GeeProblem, start: np.ndarray, **changes: Any) -> "FirthSolution":
        rules: Any = {"structure": self.structure, "estimator": self.estimator, "tol": self.tol}
        rules |= {"maxiter": self.maxiter, "scale_fix": self.scale_is_fixed}
        rules |= {"scale_value": self.scale, **changes}
        # Another structure on the same rows may be handed the plain glm's infinite estimates.
        return solve(problem, start=None if problem is self.problem else start, **rules)

    def row_scores(self) -> Floats:
        """Return each row's term of the penalised equations, for its linear predictor."""
        rows = _Rows(self.problem, self.evaluated, self.whitening)
        return rows.solved(self.pearson_residuals) + self.scale * rows.penalty(self.equations.root)


class _Rows:
    """The passes that the penalty needs, at one beta and one correlation."""

    def __init__(self, problem: GeeProblem, evaluated: Floats, whitening: Whitening) -> None:
        self._x, self._clusters, self._whitening = problem.x, problem.clusters, whitening
        self._mu, self._slope = evaluated[:2]
        self._no_entries = np.zeros(len(self._mu) + 1, np.int64), np.empty(0, np.intc), np.empty(0)

    def solved(self, values: Floats) -> Floats:
        """Return A^1/2 R^-1 times the values."""
        clusters, out = self._clusters, np.empty(len(values))
        design = np.empty((len(values), 0), order="F"), (*self._no_entries, 0)
        rows = self._slope, values, clusters.starts, clusters.largest
        arguments: tuple[Any, ...] = (*self._whitening, *design, *rows)
        Clustered(vector_level(), *arguments).multiply(0, clusters.count, None, None, out)
        return out

    def penalty(self, root: Any) -> Floats:
        hat = np.zeros(len(self._mu))
        for column in _columns(self._x, resolved(root), self._clusters):
            hat += column * self.solved(column * self._slope)
        is_free = self._mu * (1 - self._mu) > AT_FLOOR
        return np.asarray(hat * (0.5 - self._mu) * is_free)


def _columns(x: Any, root: Any, clusters: Clusters) -> Iterator[Floats]:
    """Yield the columns of ``x @ root``. Sparse ones that share no cluster are added together."""
    if not isinstance(root, Compressed):
        width = max(1, _CELLS_AT_ONCE // len(x))
        for first in range(0, root.shape[1], width):
            part = root[:, first : first + width]
            yield from part.T @ x.T if isinstance(x, np.ndarray) else (x @ part).T
        return
    basis = x @ root
    if not isinstance(basis, Compressed):
        yield from basis.T
        return
    yield from basis.dense.T
    entries, p = basis.sparse.tocoo(), basis.shape[1]
    owners = clusters.owners[entries.row].astype(np.int64)
    used, place = np.unique(owners * p + entries.col, return_inverse=True)
    place -= used.searchsorted(owners * p)
    for rank in range(place.max(initial=-1) + 1):
        own = place == rank
        yield np.asarray(np.bincount(entries.row[own], entries.data[own], len(x)), np.float64)


def _penalised(
    problem: GeeProblem, evaluated: Floats, whitening: Any, scale: float, meat: bool = False
) -> Equations:
    """Return the equations with the penalty in their step."""
    plain = problem.equations(evaluated, whitening, meat=meat)
    root, rows = resolved(plain.root), _Rows(problem, evaluated, whitening)
    scores = rows.solved(evaluated[2]) + scale * rows.penalty(root)
    effects = scores @ problem.x @ root
    size = float(np.linalg.norm(effects))
    return plain._replace(root=root, step=root @ effects, score_size=size)


def _glm_start(problem: GeeProblem) -> Floats:
    """Return the coefficients of Firth's glm."""
    arrays = problem.x, problem.y, problem.family, problem.weights, problem.offset
    glm, first = FirthProblem.started(GlmProblem(*arrays, 1e-8, 100))
    return glm.solve(first.beta).beta


def _splits_every_row(problem: GeeProblem, mu: Floats) -> bool:
    """Tell whether these means prove the separation complete."""
    is_right = problem.y == (mu > 0.5)
    return bool(np.all(is_right if problem.weights is None else is_right[problem.weights > 0]))


def solve(
    problem: GeeProblem, structure: Structure, *, start: Floats | None, **rules: Any
) -> FirthSolution:
    """Take the arguments of the plain solver. The start is Firth's glm, or a like fit.

    Its scale is the measure by which a later one has collapsed.
    """
    if problem.clusters.tie and structure.uses_visits:
        raise DataError(problem.clusters.tie)
    structure.check(problem.clusters)
    beta = _glm_start(problem) if start is None else np.asarray(start, np.float64)
    with serial_blas():
        try:
            return _iterate(problem, structure, beta, **rules)
        except _Collapse:
            held: Any = {**rules, "scale_fix": True, "scale_value": 1.0, "collapsed": True}
            return _iterate(problem, structure, beta, **held)


def _iterate(
    problem: GeeProblem,
    structure: Structure,
    beta: Floats,
    *,
    estimator: str,
    tol: float,
    maxiter: int,
    scale_fix: bool,
    scale_value: float | None = None,
    alpha_start: Floats | None = None,
    collapsed: bool = False,
) -> FirthSolution:
    evaluated, kind = np.empty((3, len(problem.y))), _MOMENTS[estimator]
    problem.evaluate(beta, evaluated)
    first = kind(problem, evaluated[2], scale_value if scale_fix else None).scale
    fixed = first if scale_fix else None
    moments, mixing = kind(problem, evaluated[2], fixed), Mixing(problem.x)
    correlation = Correlation(structure, problem, alpha_start, keep=False)
    iterations, converged = 0, False
    try:
        correlation.update(moments)
        while iterations < maxiter and not converged:
            iterations += 1
            before = moments.scale, correlation.alpha
            equations = _penalised(problem, evaluated, correlation.working, moments.scale)
            if is_rounding(equations, beta):
                equations = equations._replace(step=0 * beta)
            step = mixing.step(beta, equations.step, equations.score_size, evaluated[1])
            step = equations.step if step is None else step
            beta = beta + within_reach(problem.x, step, np.log(evaluated[0] / (1 - evaluated[0])))
            if not problem.evaluate(beta, evaluated):
                raise FitError("The penalised GEE diverged. Try a simpler working correlation.")
            moments = kind(problem, evaluated[2], fixed)
            if moments.scale < _COLLAPSED * first:
                raise _Collapse
            correlation.update(moments)
            converged = moments.settled(beta, equations, before, correlation.alpha, tol)
        if correlation.detours:
            raise correlation.failure()
    except FitError as error:
        if moments.scale < _FALLEN * first:
            raise _Collapse from None
        advice = "Use estimator='pseudolikelihood', which always is; or indefinite='keep', to go on"
        raise FitError(str(error).replace(f"{advice} as R does; or", "Use")) from None
    is_falling = not (converged or scale_fix) and maxiter > 1
    if is_falling and (moments.scale < _FALLEN * first or _splits_every_row(problem, evaluated[0])):
        raise _Collapse
    return FirthSolution(
        problem=problem,
        structure=structure,
        estimator=estimator,
        tol=tol,
        maxiter=maxiter,
        beta=beta,
        scale=moments.scale,
        scale_is_fixed=scale_fix,
        scale_value=scale_value,
        alpha=correlation.alpha,
        iterations=iterations,
        converged=converged,
        evaluated=evaluated,
        working=correlation.working,
        equations=_penalised(problem, evaluated, correlation.working, moments.scale, meat=True),
        scale_collapsed=collapsed,
    )
