"""Dependence at every scale at once, from the residuals of all the sites.

Two responses covary by ``v_i v_j c(d)``, where ``v = p (1 - p)`` and ``c`` is a nugget plus
exponentials on a ladder of ranges; to first order ``c`` is the lorelogram. The pairs within dmax
cannot see a weak regional field, which yet decides the variance of the intercept. The restricted
likelihood of the sites' working residuals sees it, and weighs large and small sites as it should.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pygeesel.arrays import Floats, Integers
from pygeesel.spatial.ladder import Ladder
from pygeesel.spatial.pair_sums import Margins
from pygeesel.spatial.restricted import NEARLY, Blocks, Components, fit_components
from pygeesel.spatial.survey import Survey

# The penalty's centres, tuned on simulated surveys. The data hardly see the longest range, so
# that a larger first value buys coverage under strong regional fields with width everywhere else.
_REGIONAL_SILL, _LOCAL_SILL = 0.15, 0.5
_MOST_CELLS = 200
_MOST_SITES_A_CELL = 32
_LEAST_OWN_SHARE = 0.1  # Of a person's variance, however strong the dependence.


@dataclass(frozen=True, eq=False)
class Scales:
    """The sill of each rung of the ladder, estimated about these margins."""

    survey: Survey
    margins: Margins
    ladder: Ladder
    components: Components

    def variance(self, weights: Floats) -> tuple[Floats, Floats]:
        """The covariance of ``weights' (y - prob)``, and its change with each independent error."""
        survey, variance, sills = self.survey, self.margins.variance, self.components.sills
        weight, width = survey.trials * variance, weights.shape[1]
        weighted = weight[:, None] * weights
        # A shared effect also bends the contrasts inside a site, by the lorelogram's second term
        # c(d)^2 (1 - 2 p_i) (1 - 2 p_j) / 2. Between sites the fitted c has taken that up.
        skew = self.margins.complement - self.margins.prob
        skew -= (survey.by_site(weight * skew) / survey.by_site(weight))[survey.site]
        both = self.ladder.forms(survey.by_site(np.hstack([weighted, skew[:, None] * weighted])))
        # The divisor stands for the later terms, without which the series overshoots.
        bend = np.tensordot(sills, _products(both[:, width:, width:]), 1) / (1 + sills.sum())
        forms = both[:, :width, :width]
        own = np.maximum(1 - sills.sum() * variance, _LEAST_OWN_SHARE)
        total = (weighted.T * own) @ weights + np.tensordot(sills, forms + bend / 2, 1)
        slopes = forms + bend - (weighted.T * (variance * (own > _LEAST_OWN_SHARE))) @ weights
        errors = np.linalg.cholesky(self.components.covariance)
        return 0.5 * (total + total.T), np.tensordot(errors, slopes, axes=(0, 0))


def _products(forms: Floats) -> Floats:
    """Roughly the forms of products of two rungs: the shorter's, or for a square, shorter yet."""
    rungs = np.arange(len(forms))
    products = forms[np.maximum.outer(rungs, rungs)]
    products[rungs[:-1], rungs[:-1]] = (forms[:-1] + forms[1:]) / 2
    return np.asarray(products)


class _Means(NamedTuple):
    """Each site's weighted mean of the design and the working residual, whose variance is
    ``noise + c(0) (1 - overlap)``: nobody is their own partner."""

    columns: Floats
    noise: Floats
    overlap: Floats


def fit_scales(survey: Survey, margins: Margins) -> Scales:
    """Estimate the sills. Many sites count through means of cells, and contrasts within them."""
    ladder = Ladder.of(survey.sites, nugget=bool(survey.people.max() > 1))
    weight = survey.trials * margins.variance
    rows = np.column_stack([survey.x, survey.residuals(margins.prob) / weight])
    total = survey.by_site(weight)
    means = _Means(
        survey.by_site(weight[:, None] * rows) / total[:, None],
        1 / total,
        survey.by_site(weight * margins.variance) / total**2,
    )
    within = rows - means.columns[survey.site]
    cell = survey.sites.cells(_MOST_CELLS)
    typical = np.where(ladder.ranges == ladder.ranges[0], _REGIONAL_SILL, _LOCAL_SILL)

    def fit(means: _Means, ceiling: float) -> Components:
        levels = [_between_cells(ladder, means, cell)]
        if len(cell) > _MOST_CELLS:
            levels.append(_within_cells(ladder, means, cell))
        return fit_components(levels, (within.T * weight) @ within, typical, ceiling)

    # Neighbours who are all but identical would leave a person no variance of their own, and the
    # likelihood no maximum. That variance is then held at its least.
    ceiling = (1 - _LEAST_OWN_SHARE) / float((means.overlap / means.noise).max())
    components = fit(means, ceiling)
    if components.sills.sum() > NEARLY * ceiling:
        noise = means.noise - ceiling * means.overlap
        components = fit(_Means(means.columns, noise, 0 * noise), np.inf)
    return Scales(survey, margins, ladder, components)


def _between_cells(ladder: Ladder, means: _Means, cell: Integers) -> Blocks:
    from scipy.sparse import csc_array

    # Roughly each site's precision, which leaves a mean unrelated to the contrasts in its cell.
    share = 1 / (means.noise + 0.5)
    share /= np.bincount(cell, share)[cell]
    averages: Any = csc_array((share, (np.arange(len(cell)), cell)))
    noise, overlap = (
        np.diag(np.bincount(cell, share**2 * part).astype(np.float64)) for part in means[1:]
    )
    kernels = ladder.forms(averages) - overlap
    return Blocks(noise[None], kernels[:, None], (averages.T @ means.columns)[None])


def _within_cells(ladder: Ladder, means: _Means, cell: Integers) -> Blocks:
    """The differences from each cell's largest site of those nearest to it, padded to one size."""
    sites, sizes = ladder.sites, np.bincount(cell)
    size, shared = min(int(sizes.max()), _MOST_SITES_A_CELL), np.flatnonzero(sizes > 1)
    noise = np.tile(np.eye(size - 1), (len(shared), 1, 1))
    kernels = np.zeros((len(ladder.ranges), *noise.shape))
    columns = np.zeros((len(shared), size - 1, means.columns.shape[1]))
    for block, number in enumerate(shared):
        members = np.flatnonzero(cell == number)
        largest = sites.embedded[members[[means.noise[members].argmin()]]]
        members = members[sites.distances(largest, sites.embedded[members])[0].argsort()[:size]]
        places, used = sites.embedded[members], slice(len(members) - 1)
        contrasts = np.eye(len(members))[1:] - np.eye(1, len(members))
        decays = np.array(list(ladder.decays(sites.distances(places, places))))
        decays -= np.diag(means.overlap[members])
        kernels[:, block, used, used] = contrasts @ decays @ contrasts.T
        noise[block, used, used] = (contrasts * means.noise[members]) @ contrasts.T
        columns[block, used] = contrasts @ means.columns[members]
    return Blocks(noise, kernels, columns)
