"""Variance components by restricted maximum likelihood (Patterson and Thompson 1971).

A weak gamma penalty keeps each component off zero, as in Chung and others (2013). Without it a
scale that the data can hardly see is mostly estimated as absent, and then counts as certain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pygeesel.arrays import Floats

SHAPE = 0.3
NEARLY = 0.95
_MOST_ITERATIONS = 200
_MOST_HALVINGS = 30
_TOLERANCE = 1e-9


class Blocks(NamedTuple):
    """Independent blocks of observations, each of covariance ``noise + sills @ kernels``.

    The axes are (block, row, row), with the component before them in ``kernels``. ``columns`` holds
    the design and then the response.
    """

    noise: Floats
    kernels: Floats
    columns: Floats


class Components(NamedTuple):
    """The sills with their covariance, and the information on beta of generalised least squares."""

    sills: Floats
    covariance: Floats
    beta_information: Floats
    converged: bool


class _Point(NamedTuple):
    sills: Floats
    height: float
    inverses: list[Floats]
    gram: Floats


def fit_components(
    levels: Sequence[Blocks], known: Floats, typical: Floats, ceiling: float
) -> Components:
    """Climb by Fisher scoring in the log sills.

    ``known`` is the weighted cross product of further rows, whose variance has no component.
    ``typical`` holds the sills at which the penalty alone would leave them. The climb is
    given up when their sum all but reaches ``ceiling``.
    """
    sills = np.full(len(typical), 0.05)
    point, converged = _evaluate(levels, known, typical, sills), False
    assert point is not None  # Sills this small leave every variance positive.
    for _ in range(_MOST_ITERATIONS):
        sills = point.sills
        score, information = _derivatives(levels, point)
        slope = sills * score + SHAPE * (1 - sills / typical)
        curvature = information * np.outer(sills, sills) + np.diag(SHAPE + np.maximum(-slope, 0))
        step = np.linalg.solve(curvature, slope)
        if converged := bool(step @ slope < _TOLERANCE):
            break
        if sills.sum() > NEARLY * ceiling:
            break
        step /= max(np.abs(step).max() / 2, 1.0)
        for halving in range(_MOST_HALVINGS):
            share = 0.5**halving
            tried = sills * np.exp(share * step)
            trial = _evaluate(levels, known, typical, tried) if tried.sum() < ceiling else None
            if trial is not None and trial.height - point.height > 0.25 * share * (step @ slope):
                point = trial
                break
        else:
            converged = bool(step @ slope < np.sqrt(_TOLERANCE))
            break
    covariance = np.linalg.inv(curvature) * np.outer(sills, sills)
    return Components(sills, covariance, point.gram[:-1, :-1], converged)


def _evaluate(
    levels: Sequence[Blocks], known: Floats, typical: Floats, sills: Floats
) -> _Point | None:
    """The penalised likelihood, or None where the sills give no valid covariance."""
    gram, log_determinant, inverses = known.copy(), 0.0, []
    for noise, kernels, columns in levels:
        matrix = noise + np.tensordot(sills, kernels, 1)
        try:
            root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
        log_determinant += 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum()
        inverses.append(np.asarray(np.linalg.inv(matrix), dtype=np.float64))
        gram += (columns.transpose(0, 2, 1) @ inverses[-1] @ columns).sum(axis=0)
    design, cross = gram[:-1, :-1], gram[:-1, -1]
    squares = gram[-1, -1] - known[-1, -1] - cross @ np.linalg.solve(design, cross)
    deviance = log_determinant + np.linalg.slogdet(design)[1] + squares
    penalty = SHAPE * (np.log(sills) - sills / typical).sum()
    return _Point(sills, float(penalty - deviance / 2), inverses, gram)


def _derivatives(levels: Sequence[Blocks], point: _Point) -> tuple[Floats, Floats]:
    """The score and expected information of the restricted likelihood, in the sills."""
    count, width = len(point.sills), len(point.gram) - 1
    # Columns that are orthonormal under the weights, and then the residual from them.
    change = np.eye(width + 1)
    change[:-1, :-1] = np.linalg.inv(np.linalg.cholesky(point.gram[:-1, :-1])).T
    change[:-1, -1] = -np.linalg.solve(point.gram[:-1, :-1], point.gram[:-1, -1])
    score, information = np.zeros(count), np.zeros((count, count))
    absorbed = np.zeros((count, width + 1, width + 1))
    for (_, kernels, columns), inverse in zip(levels, point.inverses, strict=True):
        solved, ratios = inverse @ (columns @ change), inverse @ kernels
        images = kernels @ solved
        absorbed += (solved.transpose(0, 2, 1) @ images).sum(axis=1)
        score -= np.trace(ratios, axis1=2, axis2=3).sum(axis=1)
        information += ratios.reshape(count, -1) @ ratios.swapaxes(2, 3).reshape(count, -1).T
        images = images[..., :-1]
        information -= 2 * images.reshape(count, -1) @ (inverse @ images).reshape(count, -1).T
    score += np.trace(absorbed, axis1=1, axis2=2)
    by_design = absorbed[:, :-1, :-1].reshape(count, -1)
    return score / 2, (information + by_design @ by_design.T) / 2
