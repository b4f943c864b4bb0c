"""The correlation that maximises the Gaussian pseudo-likelihood (Crowder 1985; Wang & Carey 2004).

For Pearson residuals e, minus twice its logarithm is L + Q / scale + N log scale, where
L = sum log det R and Q = sum e'R^-1 e. The best scale is Q / N, which leaves L + N log Q.
"""

import numpy as np

from pygeesel.arrays import Floats
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.gaussian_terms import GaussianTerms, MatrixTerms
from pygeesel.marginal.moments import Moments
from pygeesel.marginal.nested_terms import NestedTerms
from pygeesel.marginal.spectra import Ar1Terms, ExchangeableTerms
from pygeesel.marginal.structures import Ar1, Exchangeable, Nested, Structure


class Maximiser:
    """Estimates alpha in the iteration for p coefficients. ``anchored`` is as in GaussianTerms."""

    def __init__(self, p: int, anchored: bool) -> None:
        self._p, self._anchored = p, anchored
        self._terms: GaussianTerms | None = None

    def __call__(self, structure: Structure, moments: Moments, alpha: Floats) -> Floats:
        """Climb from ``alpha`` to the nearest maximum, or raise Unbounded."""
        terms = self._terms or _terms_of(structure, moments.clusters, self._p, self._anchored, True)
        self._terms = terms
        terms.load(moments.values, moments.squares / len(moments.values))
        return terms.alpha(terms.climb(terms.start(alpha)))


def _terms_of(
    structure: Structure, clusters: Clusters, p: int, anchored: bool, pooled: bool
) -> GaussianTerms:
    if isinstance(structure, Exchangeable):
        return ExchangeableTerms(clusters, p, anchored, pooled)
    if isinstance(structure, Ar1):
        return Ar1Terms(clusters, anchored, pooled)
    if isinstance(structure, Nested):
        return NestedTerms(clusters, p, anchored, pooled)
    return MatrixTerms(structure, clusters, anchored, pooled)


def nuisance_pulls(
    structure: Structure, clusters: Clusters, pearson: Floats, alpha: Floats
) -> Floats:
    """Return each cluster's pull on the scale and on alpha, with the coefficients held fixed."""
    pulls = np.full((clusters.count, 1 + len(alpha)), np.nan)
    if len(alpha) and not clusters.n_pairs:
        return pulls
    model = _terms_of(structure, clusters, 0, anchored=False, pooled=False)
    model.load(np.ascontiguousarray(pearson), 0.0)
    terms = model.at(point := model.inward(alpha))
    if terms is None:  # An AR(1) parameter of zero, on its boundary.
        return pulls
    scale, n = terms.squares / clusters.n_rows, clusters.n_rows
    across = -terms.square_slopes.sum(axis=0)[None] / scale**2
    within = terms.square_curvature / scale - terms.information
    curvature = np.block([[np.array([[n / scale**2]]), across], [across.T, within]])
    of_scale = (clusters.sizes - model.by_cluster(terms.group_squares) / scale) / scale
    of_alpha = model.by_cluster(terms.log_det_slopes + terms.square_slopes / scale)
    if np.linalg.slogdet(curvature)[0] == 0:
        return pulls
    found = np.linalg.solve(curvature, np.column_stack([of_scale, of_alpha]).T).T
    pulls[:, 0], pulls[:, 1:][:, np.isfinite(alpha)] = (
        found[:, 0],
        found[:, 1:] * model.stretch(point),
    )
    return pulls
