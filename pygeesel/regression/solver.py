"""Fit a generalised linear model to arrays, by iteratively reweighted least squares."""

from dataclasses import dataclass, replace

import numpy as np

from pygeesel._ext import small_glm
from pygeesel.algebra.aliasing import MOST_INFLATION
from pygeesel.algebra.spans import deepest_point
from pygeesel.arrays import Floats
from pygeesel.families import Family, gaussian
from pygeesel.families.family import (
    kernel_codes,
    starting_means,
    traits,
)
from pygeesel.families.links import UNIT_INTERVAL_LINKS
from pygeesel.regression.least_squares import Step, WorkingProblem
from pygeesel.regression.scoring import (
    DEFAULT_MAXIT,
    IrlsSolution,
    Scoring,
    ends_at_root,
    moves_far,
)
from pygeesel.regression.sweeps import STILL
from pygeesel.runtime import chunk_bounds, run_chunks, vector_level

_START_ROWS = 50_000
_FEW_CELLS, _FEW_COLUMNS = 20_000, 16


def fit_irls(
    x: Floats,
    y: Floats,
    family: Family,
    *,
    weights: Floats | None = None,
    offset: Floats | None = None,
    start: Floats | None = None,
    eta_start: Floats | None = None,
    trials: Floats | None = None,
    epsilon: float = 1e-8,
    maxit: int = DEFAULT_MAXIT,
    descend: bool = False,
    as_start: bool = False,
) -> IrlsSolution:
    """Maximise the (quasi-)likelihood by Fisher scoring (Nelder and Wedderburn, 1972).

    The iterates are those of R's ``glm.fit``. It starts from the coefficients ``start``, else from
    the linear predictor ``eta_start``, else from the family's starting means, which count
    ``trials`` in place of the weights. A binomial ``y`` holds proportions, and ``weights`` their
    trials. ``x`` is copied unless it is column-major. With ``descend``, a step that raises the
    deviance is halved too, which R does not do. Where R's iteration runs away, sticks to the edge
    of the range, or cannot begin without a start, the fit is made by descent from inside. For a
    fit that serves ``as_start`` of another, ``eta`` and ``mu`` may lag by a negligible step.

    Raises
    ------
    FitError
        If no coefficients are found that keep every mean in the family's range.
    """
    if not hasattr(x, "is_compressed"):
        x = np.asfortranarray(x, dtype=np.float64)
    y = np.ascontiguousarray(y, dtype=np.float64)
    beta = _vector(start)
    n, p = x.shape
    scoring = _Scoring(x, y, family, _vector(weights), _vector(offset), epsilon, as_start)
    if p == 0:
        return scoring.offset_alone(np.zeros(n))
    if beta is not None:
        if beta.shape != (p,):
            raise ValueError("start needs one value for each column of x.")
        eta = np.zeros(n)
    elif eta_start is not None:
        eta = np.array(eta_start, dtype=np.float64)
    else:
        eta = scoring.starting_predictor(scoring.weights if trials is None else trials)
    return scoring.fit(beta, eta, maxit, descend, start is not None or eta_start is not None)


def _vector(values: Floats | None) -> Floats | None:
    return None if values is None else np.ascontiguousarray(values, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class _Scoring(Scoring):
    """Fisher scoring on one set of arrays."""

    x: Floats
    y: Floats
    family: Family
    weights: Floats | None
    offset: Floats | None
    epsilon: float
    as_start: bool = False

    def is_idle(self, problem: WorkingProblem, step: Step, deviance: float) -> bool:
        fall, family = step.expected_fall, self.family
        if not (self.as_start and ends_at_root(family, fall, deviance, len(self.y))):
            return False
        # The fall sums each row's weight times its move squared, so it bounds the moves.
        is_still = fall < (STILL * problem.used_weights.min()) ** 2
        return bool(is_still and len(step.kept) == len(step.beta))

    def starting_predictor(self, counts: Floats | None) -> Floats:
        """Return the link of the family's starting means, made in pieces that fit the cache."""
        eta, bounds = np.empty(len(self.y)), chunk_bounds(len(self.y), _START_ROWS, most=1024)
        is_bounded = (
            self.family.link.name in UNIT_INTERVAL_LINKS and traits(self.family).is_binomial
        )

        def fill(chunk: int) -> None:
            rows = slice(bounds[chunk], bounds[chunk + 1])
            y, weights = self.y[rows], None if counts is None else counts[rows]
            is_binary = (
                weights is None and is_bounded and len(y) > 1000 and ((y == 0) | (y == 1)).all()
            )
            with np.errstate(all="ignore"):  # A mean outside the link's domain is reported later.
                means = starting_means(self.family, np.arange(2.0) if is_binary else y, weights)
                found = self.family.link.linkfun(means)
                if is_binary:
                    np.multiply(y, found[1] - found[0], out=eta[rows])
                    eta[rows] += found[0]
                else:
                    eta[rows] = found

        run_chunks(fill, len(bounds) - 1)
        return eta

    def iterate_compiled(
        self, beta: Floats | None, eta: Floats, maxit: int
    ) -> tuple[IrlsSolution, float] | None:
        """Return what ``iterate`` would, to rounding; or None, unless the fit is small and easy."""
        x, (n, p) = self.x, self.x.shape
        is_small = isinstance(x, np.ndarray) and n * p <= _FEW_CELLS and p <= min(n, _FEW_COLUMNS)
        if not (is_small and 0 < maxit < 2**31):
            return None
        model = (kernel_codes(self.family), x, self.y, self.weights, self.offset)
        rules = (self.epsilon, maxit, STILL, MOST_INFLATION)
        if (found := small_glm.iterate(vector_level(), *model, beta, eta, *rules)) is None:
            return None
        change, moving, least, promised = found[8:]
        moved = moving if beta is not None or found[6] > 1 else None
        parts = (found[0], np.zeros(p, bool), *found[1:8], False, change, moved, False, promised)
        return IrlsSolution(*parts), least

    def working(self, eta: Floats) -> WorkingProblem:
        kernel, tolerance = kernel_codes(self.family), self.tolerance
        return WorkingProblem(self.x, self.y, kernel, self.weights, self.offset, eta, tolerance)

    def has_zeros(self) -> bool:
        return not self.y.all()

    def mean_start(self) -> float:
        means = starting_means(self.family, self.y, self.weights)
        return float(np.average(means, weights=self.weights))

    def flattest(self, level: float, low: float, high: float) -> tuple[Floats, Floats] | None:
        target = np.full(len(self.y), level)
        flat = fit_irls(self.x, target, gaussian(), weights=self.weights, offset=self.offset)
        beta, kept = flat.beta, ~flat.aliased
        if (low > -np.inf or high < np.inf) and not low < flat.eta.min() <= flat.eta.max() < high:
            if (move := deepest_point(flat.eta, np.asarray(self.x)[:, kept], low, high)) is None:
                return None
            beta[kept] += move
        return beta, flat.eta

    def shrunk(self, share: float, mean: float) -> Scoring:
        return replace(self, y=self.y + share * (mean - self.y), epsilon=1e-8)

    def longest_move(self, change: Floats) -> float:
        return float(np.abs(self.x @ change).max())

    def share_moving_far(self, solution: IrlsSolution) -> float:
        return float(np.mean(moves_far(self.family, self.x @ solution.last_change, solution.eta)))
