"""Solve Firth's (1993) adjusted score equations, in the form of Kosmidis and Firth (2009).

A row of leverage h adds ``h mu'' / (2 mu')`` to its score for the linear predictor. Under a
canonical link, that is the gradient of half the log determinant of the information.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pygeesel.algebra.columns import take_columns, times
from pygeesel.algebra.compressed import Compressed
from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.families import gaussian
from pygeesel.families.family import kernel_codes
from pygeesel.regression.firth.method import has_objective
from pygeesel.regression.firth.steps import Mixing, within_reach
from pygeesel.regression.influence import leverages
from pygeesel.regression.least_squares import WorkingProblem
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.scoring import IrlsSolution
from pygeesel.regression.solver import fit_irls
from pygeesel.runtime import serial_blas

_MOST_HALVINGS = 30
_NOISE = 1e-5  # In standard errors. A step this short that no longer shrinks is rounding error.
_SCANT = 10  # The sum of the working weights, for each coefficient: about as many events.
_MOST_SEARCHED, _MOST_STRETCHED = 30, 10  # Coefficients.
# Far out, a link holds its slope at a floor. The penalty is then flat in that row, and the
# leverages that the floor leaves to many such rows would outweigh the true score.
AT_FLOOR = 2 * float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class FirthProblem(GlmProblem):
    """The information of the columns ``whole`` gives the penalty, and those of ``x`` are free.

    Neither has an aliased column. Tests and profiles narrow ``x`` and keep ``whole``, as Heinze
    and Schemper (2002) do. A solution's deviance is penalised, and its root is that of ``whole``.
    """

    whole: Any = None

    @classmethod
    def started(cls, plain: GlmProblem) -> tuple["FirthProblem", IrlsSolution]:
        """Return the problem without its aliased columns, and a finite fit that marks those."""
        first = _shrunken_fit(plain)
        x = take_columns(plain.x, ~first.aliased)
        return cls(**{**vars(plain), "x": x}, whole=x), first

    def solve(self, start: Floats | None = None, **options: Any) -> IrlsSolution:
        """Fit the model. Every step descends, so ``fit_irls``'s options have no part."""
        if not self.whole.shape[1]:
            return fit_irls(self.x, self.y, self.family, weights=self.weights, offset=self.offset)
        with serial_blas():
            return _Scoring(self).run(_shrunken_fit(self).beta if start is None else start)

    def highest(self, *starts: Floats) -> IrlsSolution:
        """Search from these starts and others. The penalty is not concave, so maxima can be many.

        They differ in which outlying rows keep some weight, so each slope is stretched and turned.
        """
        best = self.solve()
        beta, p = best.beta, len(best.beta)
        each = 3 * np.diag(beta)[: p if p <= _MOST_STRETCHED else 0]
        for start in (*starts, 0 * beta, 3 * beta, *(beta + each), *(beta - each)):
            with suppress(FitError):
                if (found := self.solve(start)).deviance < best.deviance - 1e-6:
                    best = found
        return best


def is_scant(solution: IrlsSolution) -> bool:
    """Tell whether the likelihood is flat enough for several maxima, in a model fit to search."""
    information = float(np.square(solution.root_weights).sum())
    return solution.rank <= _MOST_SEARCHED and information < _SCANT * solution.rank


def _shrunken_fit(problem: GlmProblem) -> IrlsSolution:
    """Fit by maximum likelihood, with each row given the mean leverage, which ends separation."""
    n, p = problem.x.shape
    weights = np.ones(n) if problem.weights is None else problem.weights
    hat = (weights > 0) * max(p, 1) / np.count_nonzero(weights)
    more = weights + hat * (problem.family.name == "binomial")
    y = (weights * problem.y + hat / 2) / np.where(more > 0, more, 1)
    return fit_irls(problem.x, y, problem.family, weights=more, offset=problem.offset)


def log_determinant(root: Any) -> float:
    """Return that of the information, from a T whose ``T T'`` is its inverse."""
    if not isinstance(root, Compressed):
        return -2 * float(np.linalg.slogdet(root)[1])
    from scipy.sparse.linalg import splu

    # The dense columns go last, where they fill nothing in.
    stored = np.roll(root.order, -root.dense.shape[1])
    matrix = root.tocsr()[stored][:, stored].tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return -2 * float(np.log(np.abs(splu(matrix, permc_spec="NATURAL").U.diagonal())).sum())


class _Point(NamedTuple):
    """The model at some coefficients, with the scoring step and its length in standard errors."""

    at: IrlsSolution
    step: Floats
    size: float


class _Scoring:
    """Each point takes a pass for the information, one for the leverages, and one for the step."""

    def __init__(self, problem: FirthProblem) -> None:
        self._problem = problem
        self._reset()

    def _reset(self) -> None:
        """Start afresh. A working problem remembers the columns that it has lost."""
        problem, n = self._problem, len(self._problem.y)
        y, weights = (
            None if each is None else np.ascontiguousarray(each, np.float64)
            for each in (problem.y, problem.weights)
        )
        assert y is not None
        kernel, linear = kernel_codes(problem.family), kernel_codes(gaussian())
        self._model = WorkingProblem(problem.whole, y, kernel, weights, None, np.zeros(n))
        self._target, self._curvature = np.zeros(n), np.ones(n)
        vectors = self._curvature, None, np.zeros(n)
        self._steps = WorkingProblem(problem.x, self._target, linear, *vectors)

    def run(self, start: Floats) -> IrlsSolution:
        problem, mixing = self._problem, Mixing(self._problem.x)
        if (point := self._point(np.asarray(start, np.float64))) is None:
            raise FitError(
                "The information is singular at the starting values, so Firth's penalty is "
                "infinite there. Leave start out, or give values nearer to zero."
            )
        iterations, converged = 0, point.size < problem.epsilon
        while iterations < problem.maxit and not converged:
            iterations += 1
            if (new := self._next(point, mixing)) is None:
                converged = point.size < _NOISE
                break
            converged = new.size < problem.epsilon or point.size <= new.size < _NOISE
            point = new
        moving = 0 if converged else None
        ending: Any = {"iterations": iterations, "converged": converged, "moving_rows": moving}
        return replace(point.at, last_change=point.step, **ending)

    def _next(self, point: _Point, mixing: Mixing) -> _Point | None:
        x, at = self._problem.x, point.at
        mixed = mixing.step(at.beta, point.step, point.size, at.root_weights)
        if mixed is not None:
            new = self._point(at.beta + within_reach(x, mixed, at.eta))
            if new is not None and self._is_better(new, point, 1.0):
                return new
            mixing.forget()
        step = within_reach(x, point.step, at.eta)
        for halvings in range(_MOST_HALVINGS):
            new = self._point(at.beta + step / 2**halvings)
            if new is not None and self._is_better(new, point, 1.0 if halvings < 2 else np.inf):
                return new
        return None

    def _is_better(self, new: _Point, old: _Point, growth: float) -> bool:
        """Go by the penalised deviance, unless there is none or rounding could hide its fall."""
        fall = old.at.deviance - new.at.deviance
        if has_objective(self._problem.family) and abs(fall) > 1e-6 + 1e-12 * abs(old.at.deviance):
            return fall > 0
        return new.size <= growth * old.size or new.size < _NOISE

    def _point(self, beta: Floats) -> _Point | None:
        problem, model = self._problem, self._model
        model.eta[:] = times(problem.x, beta) + (0 if problem.offset is None else problem.offset)
        if not (totals := model.evaluate(None)).valid:
            return None
        root = model.solve().inverse_factor
        if len(root) < problem.whole.shape[1]:
            self._reset()
            return None
        at = IrlsSolution(
            beta=beta,
            aliased=np.zeros(len(beta), bool),
            inverse_factor=root,
            eta=model.eta.copy(),
            mu=model.mu.copy(),
            root_weights=model.root_weights.copy(),
            deviance=totals.deviance - log_determinant(root),
            iterations=0,
            converged=False,
            boundary=False,
            last_change=beta,
            moving_rows=None,
        )
        if not len(beta):
            return _Point(at, beta, 0.0)
        self._set_step(at, leverages(problem.whole, at))
        self._steps.eta[:] = 0.0
        self._steps.evaluate(None)
        if len((found := self._steps.solve()).kept) < len(beta):
            self._reset()
            return None
        return _Point(at, found.beta, float(np.sqrt(found.expected_fall)))

    def _set_step(self, at: IrlsSolution, hat: Floats) -> None:
        """Make the step a least-squares fit.

        Its weights include the adjustment's own curvature. Without that, the step of a row of
        full leverage is twice too long, and the iteration never settles.
        """
        link, weights = self._problem.family.link, at.root_weights**2
        slope = link.mu_eta(at.eta)
        hat = hat * (slope > AT_FLOOR)
        if link.name == "logit":
            bend, curvature = 1 - 2 * at.mu, 2 * slope
        elif link.name == "log":
            bend, curvature = np.ones_like(slope), np.zeros_like(slope)
        else:
            bend = link.mu_eta_slope(at.eta) / slope
            further = link.mu_eta_slope(at.eta + 1e-4) / link.mu_eta(at.eta + 1e-4)
            curvature = np.clip((bend - further) / 1e-4, 0, 10)
        score = weights * (self._problem.y - at.mu) / slope + hat * bend / 2
        self._curvature[:] = weights + hat * curvature / 2
        self._target[:] = score / np.maximum(self._curvature, _TINY)
