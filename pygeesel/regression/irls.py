"""Fit a generalised linear model to arrays, by iteratively reweighted least squares."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pygeesel.errors import FitError
from pygeesel.families import Family
from pygeesel.regression.least_squares import ALIAS_TOLERANCE, Floats, WorkingProblem
from pygeesel.runtime import serial_blas

_MOST_HALVINGS = 100
_NEEDS_START = (
    "Give coefficients that keep every mean in range with start=, or choose another link."
)


@dataclass(frozen=True)
class IrlsSolution:
    """Where the iteration stopped.

    As in R, the weights and all that derives from them are those that the last step used, so they
    lag one step behind ``eta`` and ``mu``.

    Attributes
    ----------
    beta
        One for each column; zero where ``aliased``.
    inverse_factor
        The upper-triangular ``T`` with ``T T' = (X'WX)^-1``, over the columns not aliased.
    root_weights
        The square roots of the working weights ``W``.
    boundary
        Whether the last step was cut short, to keep the means in the family's range.
    last_change, moving_rows
        The last step's change in ``beta``, and how many rows' ``eta`` it moved by more than 0.01.
        ``moving_rows`` is None if that step was the first, or was halved.
    """

    beta: Floats
    aliased: NDArray[np.bool_]
    inverse_factor: Floats
    eta: Floats
    mu: Floats
    root_weights: Floats
    deviance: float
    iterations: int
    converged: bool
    boundary: bool
    last_change: Floats
    moving_rows: int | None

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased."""
        return len(self.inverse_factor)

    @property
    def unscaled_covariance(self) -> Floats:
        """``(X'WX)^-1``, over the columns that are not aliased."""
        with serial_blas():
            return self.inverse_factor @ self.inverse_factor.T


def fit_irls(
    x: Floats,
    y: Floats,
    family: Family,
    *,
    weights: Floats | None = None,
    offset: Floats | None = None,
    start: Floats | None = None,
    eta_start: Floats | None = None,
    epsilon: float = 1e-8,
    maxit: int = 25,
    descend: bool = False,
) -> IrlsSolution:
    """Maximise the (quasi-)likelihood by Fisher scoring (Nelder and Wedderburn, 1972).

    The iterates are those of R's ``glm.fit``. It starts from the coefficients ``start``, else from
    the linear predictor ``eta_start``, else from the family's starting means. A binomial ``y``
    holds proportions, and ``weights`` their trials. ``x`` is copied unless it is column-major.
    With ``descend``, a step that raises the deviance is halved too, which R does not do.

    Raises
    ------
    FitError
        If no coefficients are found that keep every mean in the family's range.
    """
    x = np.asfortranarray(x, dtype=np.float64)
    y = np.ascontiguousarray(y, dtype=np.float64)
    weights, offset, beta = _vector(weights), _vector(offset), _vector(start)
    n, p = x.shape
    if p == 0:
        beta = np.empty(0)
    if beta is not None:
        if beta.shape != (p,):
            raise ValueError("start needs one value for each column of x.")
        eta = np.zeros(n)
    elif eta_start is not None:
        eta = np.array(eta_start, dtype=np.float64)
    else:
        with np.errstate(all="ignore"):  # A mean outside the link's domain is reported below.
            eta = np.array(family.link.linkfun(family.start(y, weights)), dtype=np.float64)
    # R's tolerance goes on shrinking with epsilon, until it no longer finds aliased columns.
    tolerance = min(1e-7, max(epsilon / 1000, ALIAS_TOLERANCE))
    with serial_blas():
        problem = WorkingProblem(x, y, family.kernel, weights, offset, eta, tolerance)
        if p == 0:
            return _offset_alone(problem, family)
        return _iterate(problem, family, beta, epsilon, maxit, descend)


def _vector(values: Floats | None) -> Floats | None:
    return None if values is None else np.ascontiguousarray(values, dtype=np.float64)


def _iterate(
    problem: WorkingProblem,
    family: Family,
    beta: Floats | None,
    epsilon: float,
    maxit: int,
    descend: bool,
) -> IrlsSolution:
    totals = problem.evaluate(beta)
    if not totals.valid:
        origin = "the response" if beta is None else "start="
        raise FitError(f"The starting means from {origin} {_out_of_range(family)} {_NEEDS_START}")

    used_weights = np.empty_like(problem.mu)
    iterations, converged = 0, False
    while iterations < maxit and not converged:
        iterations += 1
        step = problem.solve()
        used_weights, problem.root_weights = problem.root_weights, used_weights
        previous, previous_deviance, beta = beta, totals.deviance, step.beta
        negligible = epsilon * (abs(previous_deviance) + 0.1)
        is_last = iterations == maxit or step.expected_fall < negligible
        totals = problem.evaluate(beta, will_solve=not is_last)

        halvings = 0
        highest = previous_deviance + negligible if descend and previous is not None else np.inf
        while not totals.valid or totals.deviance > highest:
            if previous is None or halvings == _MOST_HALVINGS:
                raise FitError(
                    f"The means at step {iterations} {_out_of_range(family)} {_NEEDS_START}"
                )
            halvings, beta = halvings + 1, (beta + previous) / 2
            totals = problem.evaluate(beta, will_solve=False)
        change = abs(totals.deviance - previous_deviance)
        converged = change / (abs(totals.deviance) + 0.1) < epsilon

    assert beta is not None
    aliased = np.ones(len(beta), dtype=bool)
    aliased[step.kept] = False
    return IrlsSolution(
        beta=beta,
        aliased=aliased,
        inverse_factor=step.inverse_factor,
        eta=problem.eta,
        mu=problem.mu,
        root_weights=used_weights,
        deviance=totals.deviance,
        iterations=iterations,
        converged=converged,
        boundary=halvings > 0,
        last_change=beta if previous is None else beta - previous,
        moving_rows=None if previous is None or halvings else totals.moving_rows,
    )


def _offset_alone(problem: WorkingProblem, family: Family) -> IrlsSolution:
    nothing = np.empty(0)
    totals = problem.evaluate(np.zeros(1), will_solve=False)  # Any vector: no entry is read.
    if not totals.valid:
        raise FitError(
            f"The means of a model without coefficients {_out_of_range(family)} Add an intercept."
        )
    return IrlsSolution(
        beta=nothing,
        aliased=np.empty(0, dtype=bool),
        inverse_factor=np.empty((0, 0)),
        eta=problem.eta,
        mu=problem.mu,
        root_weights=problem.root_weights,
        deviance=totals.deviance,
        iterations=0,
        converged=True,
        boundary=False,
        last_change=nothing,
        moving_rows=0,
    )


def _out_of_range(family: Family) -> str:
    return f"are outside the range of the {family.name} family with the {family.link.name} link."
