"""The correlation that maximises the Gaussian pseudo-likelihood (Crowder 1985; Wang & Carey 2004).

For Pearson residuals e, minus twice its logarithm is L + Q / scale + N log scale, where
L = sum log det R and Q = sum e'R^-1 e. The best scale is Q / N, which leaves L + N log Q.
"""

import math

import numpy as np
from scipy.linalg import lapack

from pygeesel.arrays import Floats
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.gaussian_terms import GaussianTerms, Terms, terms_of
from pygeesel.marginal.structures import Structure

_MOST_STEPS = 200
_MOST_HALVINGS = 40
_CLOSE = 1e-3  # From a fall this small, Newton's step needs no check.
_COLLAPSED = 1e-9  # A row's variance, given those before it.


class Unbounded(Exception):
    """The pseudo-likelihood rises for ever towards a singular correlation."""


def maximise(
    structure: Structure, clusters: Clusters, pearson: Floats, alpha: Floats, anchor: float, p: int
) -> Floats:
    """Climb from ``alpha`` to the nearest maximum, for a model of p coefficients.

    ``anchor`` is as in ``GaussianTerms``.
    """
    model = terms_of(structure, clusters, pearson, anchor)
    point = _climbed(model, model.start(alpha))
    if not anchor and model.is_doomed(point, p):
        raise Unbounded
    return model.alpha(point)


def _climbed(model: GaussianTerms, point: Floats) -> Floats:
    terms = model.at(point) if len(point) else None
    for _ in range(_MOST_STEPS if terms else 0):
        assert terms is not None
        step, fall = _newton_step(terms, model.n_rows)
        if fall < _CLOSE and model.allows(point + step):
            return point + step
        level = _objective(terms, model.n_rows)
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = model.at(point + share * step)
            if trial and _objective(trial, model.n_rows) < level - 0.1 * share * fall:
                point, terms = point + share * step, trial
                break
        else:
            break
        if terms.least_variance < _COLLAPSED:
            raise Unbounded
    return point


def _objective(terms: Terms, n: float) -> float:
    return terms.log_det + n * math.log(terms.squares) if terms.squares > 0 else math.inf


def _newton_step(terms: Terms, n: float) -> tuple[Floats, float]:
    """Return the step, and the fall that its slope promises. It is Fisher's where need be."""
    of_log_det, of_squares = terms.log_det_slopes.sum(axis=0), terms.square_slopes.sum(axis=0)
    of_squares = of_squares / terms.squares
    slope = of_log_det + n * of_squares
    bend = terms.square_curvature / terms.squares - of_squares[:, None] * of_squares
    observed = n * bend - terms.information
    if len(slope) == 1 and observed.item() > 0:
        return -slope / observed.item(), slope.item() ** 2 / observed.item()
    expected = terms.information - of_log_det[:, None] * of_log_det / n
    for share in (0.0, 0.1, 0.5, 1.0):
        curvature = (1 - share) * observed + share * expected
        _, step, failed = lapack.dposv(curvature, -slope)
        if not failed:
            return step, float(-slope @ step)
    raise Unbounded


def nuisance_pulls(
    structure: Structure, clusters: Clusters, pearson: Floats, alpha: Floats
) -> Floats:
    """Return each cluster's pull on the scale and on alpha, with the coefficients held fixed."""
    model: GaussianTerms = terms_of(structure, clusters, pearson, 0.0, pooled=False)
    pulls = np.full((clusters.count, 1 + len(alpha)), np.nan)
    terms = model.at(point := model.inward(alpha))
    if terms is None:  # An AR(1) parameter of zero, on its boundary.
        return pulls
    scale, n = terms.squares / clusters.n_rows, clusters.n_rows
    across = -terms.square_slopes.sum(axis=0)[None] / scale**2
    within = terms.square_curvature / scale - terms.information
    curvature = np.block([[np.array([[n / scale**2]]), across], [across.T, within]])
    of_scale = (clusters.sizes - model.by_cluster(terms.group_squares) / scale) / scale
    of_alpha = model.by_cluster(terms.log_det_slopes + terms.square_slopes / scale)
    found = np.linalg.solve(curvature, np.column_stack([of_scale, of_alpha]).T).T
    pulls[:, 0], pulls[:, 1:][:, np.isfinite(alpha)] = (
        found[:, 0],
        found[:, 1:] * model.stretch(point),
    )
    return pulls
