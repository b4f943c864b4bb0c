"""Maximise the pairwise likelihood by Newton steps that respect the bounds on alpha."""

from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.errors import FitError
from pygeesel.spatial.problem import Evaluation, PairwiseLikelihood, moved, working_slopes

_MOST_ITERATIONS = 100
_MOST_HALVINGS = 30
_DIFFERENCE = 1e-5
_ROUNDING = 1e-11


class Maximum(NamedTuple):
    """Where the iteration stopped."""

    point: Evaluation
    iterations: int
    converged: bool


def maximise(
    likelihood: PairwiseLikelihood,
    alpha: Floats,
    beta: Floats,
    *,
    tilt: Floats | None = None,
    tolerance: float = 1e-7,
) -> Maximum:
    """Climb from (alpha, beta) until a step is under ``tolerance``, in units of one pair's spread.

    ``tilt`` is added to the score of each pair's log odds ratio, as a bias adjustment is.
    """
    tilt = np.zeros(len(likelihood.pairs.distance)) if tilt is None else tilt

    def height(point: Evaluation) -> float:
        return point.loglik + float(tilt @ point.log_odds_ratio)

    point = likelihood.at(np.clip(alpha, likelihood.lower, likelihood.upper), beta)
    for iteration in range(1, _MOST_ITERATIONS + 1):
        alpha_step, alpha_gain = _alpha_step(likelihood, point, point.sums.score + tilt)
        beta_step = solve_for_beta(point.beta_information, point.beta_score)
        level = height(point)
        gain = alpha_gain + beta_step @ point.beta_score
        # Beta is judged by its step: under separation the gain vanishes while beta runs away.
        if gain <= tolerance**2 * abs(level) and np.abs(beta_step).max(initial=0) < 100 * tolerance:
            return Maximum(point, iteration, True)
        for halving in range(_MOST_HALVINGS):
            share = 0.5**halving
            alpha = moved(point.alpha, share * alpha_step)
            trial = likelihood.at(
                np.clip(alpha, likelihood.lower, likelihood.upper), point.beta + share * beta_step
            )
            # Asking for a share of the promised gain stops steps that jump to and fro. Where
            # rounding hides that gain, the slope at the far end shows an overshoot.
            slope = (trial.sums.score + tilt) @ trial.slopes @ alpha_step
            slope += trial.beta_score @ beta_step
            overshot = share * gain < _ROUNDING * abs(level) and slope < -0.5 * gain
            if height(trial) - level >= 0.1 * share * gain - 1e-14 * abs(level) and not overshot:
                break
        else:
            return Maximum(point, iteration, bool(gain <= tolerance**1.5 * abs(level)))
        point = trial
    return Maximum(point, _MOST_ITERATIONS, False)


def solve_for_beta(information: Floats, right: Floats) -> Floats:
    """Solve with the information for beta, or say why it is singular."""
    if len(information):
        extremes = np.linalg.eigvalsh(information)[[0, -1]]
        if not extremes[0] > 1e-13 * extremes[1]:
            raise FitError(
                "The pairs within dmax do not determine every coefficient: a term varies only "
                "among rows with no partner, or separates the cases from the others. Give a "
                "larger dmax, or drop the term."
            )
    return np.asarray(np.linalg.solve(information, right), dtype=np.float64)


def invert_where_informative(information: Floats) -> Floats:
    """Invert an information matrix for alpha, leaving zero in directions it knows nothing of."""
    diagonal = np.diag(information)
    scale = np.divide(1, np.sqrt(np.abs(diagonal)), out=np.zeros(len(diagonal)), where=diagonal > 0)
    scales = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(information * scales)
    known = values > 1e-12
    return np.asarray((vectors[:, known] / values[known]) @ vectors[:, known].T * scales)


def _alpha_step(
    likelihood: PairwiseLikelihood, point: Evaluation, pair_score: Floats
) -> tuple[Floats, float]:
    """The best step of a quadratic model inside the bounds, and the gain in its linear part."""
    alpha, score = point.alpha, pair_score @ point.slopes
    low, high = likelihood.lower - alpha, likelihood.upper - alpha
    curvatures = [point.alpha_information]
    if likelihood.free[2]:
        low[2], high[2] = np.log([likelihood.lower[2] / alpha[2], likelihood.upper[2] / alpha[2]])
        # The lorelogram bends in its range, and Fisher scoring alone then converges slowly.
        nudged = moved(alpha, np.array([0.0, 0.0, _DIFFERENCE]))
        slopes = working_slopes(likelihood.model, likelihood.pairs.distance, nudged)
        bend = np.zeros((3, 3))
        bend[2] = bend[:, 2] = (pair_score @ slopes - score) / _DIFFERENCE
        curvatures.insert(0, point.alpha_information - bend)
    low, high = np.maximum(low, -1.0), np.minimum(high, 1.0)
    blocked = ((low >= 0) & (score <= 0)) | ((high <= 0) & (score >= 0))
    moving = ~blocked & (np.diag(point.alpha_information) > 0)
    step = np.zeros(3)
    if moving.any():
        among = np.ix_(moving, moving)
        usable = (c for c in curvatures if np.linalg.eigvalsh(c[among])[0] > 0)
        curvature = next(usable, point.alpha_information)[among]
        step[moving] = _best_in_box(curvature, score[moving], low[moving], high[moving])
    return step, float(score @ step)


def _best_in_box(curvature: Floats, score: Floats, low: Floats, high: Floats) -> Floats:
    """Maximise ``score s - s curvature s / 2`` in a box: inside it, or else on its best face."""
    step = invert_where_informative(curvature) @ score
    outside = np.flatnonzero((step < low) | (step > high))
    if len(step) == 1 or not len(outside):
        return np.clip(step, low, high)
    faces = []
    for held in outside:
        face, rest = np.clip(step, low, high), np.arange(len(step)) != held
        pull = score[rest] - curvature[rest, held] * face[held]
        face[rest] = _best_in_box(curvature[np.ix_(rest, rest)], pull, low[rest], high[rest])
        faces.append(face)
    return max(faces, key=lambda face: float(score @ face - 0.5 * face @ curvature @ face))
