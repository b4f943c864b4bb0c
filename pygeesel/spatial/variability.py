"""Estimators of J, the covariance of the score. Its order is (nugget, sill, log range, beta)."""

from dataclasses import replace
from math import isqrt

import numpy as np

from pygeesel.arrays import Floats, Integers
from pygeesel.errors import DataError
from pygeesel.simulate.fields import spatial_sampler
from pygeesel.spatial.problem import Evaluation, PairwiseLikelihood
from pygeesel.spatial.sites import Sites
from pygeesel.spatial.solver import Root

DRAWS = 200
_MOST_KERNEL_NEIGHBOURS = 400


def simulated_variability(
    likelihood: PairwiseLikelihood, point: Evaluation, weights: Floats, rng: np.random.Generator
) -> Floats:
    """J from Emrich-Piedmonte draws at ``point`` (Panizza 2019, section 1.7)."""
    survey = likelihood.survey
    sampler = spatial_sampler(
        point.margins.prob,
        survey.sites.points[survey.site],
        likelihood.model,
        point.alpha,
        survey.sites.metric,
        trials=survey.trials,
    )
    cases = np.ascontiguousarray(sampler.draw(DRAWS, rng, np.float64).T)
    return np.cov(scores_of_draws(likelihood, point, weights, cases), rowvar=False)


def scores_of_draws(
    likelihood: PairwiseLikelihood, point: Evaluation, weights: Floats, cases: Floats
) -> Floats:
    """The score, up to a constant, for each column of ``cases``; ``point`` needs ``with_linear``.

    The score is linear in the responses and their products, and the products' coefficients
    depend on the sites alone, so a draw costs a term per pair of sites.
    """
    pairs, totals = likelihood.pairs, likelihood.survey.by_site(cases)
    own = point.slopes[pairs.site == pairs.neighbour]
    products = [(totals * (pairs.matrix(slope) @ totals)).sum(axis=0) for slope in point.slopes.T]
    alpha_scores = 0.5 * (np.column_stack(products) - totals.T @ own) - cases.T @ point.sums.linear
    return np.hstack([alpha_scores, cases.T @ weights])


def kernel_variability(
    likelihood: PairwiseLikelihood, point: Evaluation, weights: Floats
) -> tuple[Floats, float]:
    """J by a spatial HAC estimator (Conley 1999) over the sites, and its degrees of freedom.

    The kernel is flat while scores can be related, since one that falls from the origin
    understates J by a third or more. It gives way to Askey's where the result is not positive.
    """
    survey, pairs, sites = likelihood.survey, likelihood.pairs, likelihood.survey.sites
    alpha_scores = [pairs.by_site(point.sums.score * slope) for slope in point.slopes.T]
    residuals = survey.residuals(point.margins.prob)
    scores = np.column_stack([*alpha_scores, survey.by_site(residuals[:, None] * weights)])
    share = pairs.by_site(point.sums.information)
    share /= share.sum()
    scores -= np.outer(share, scores.sum(axis=0))

    related = max(float(pairs.distance.max()), likelihood.model.practical_range(point.alpha))
    width = min(2 * related, sites.reach(min((len(sites) - 1) / 3, _MOST_KERNEL_NEIGHBOURS)))
    near = sites.pairs(width)
    closeness = 1 - near.distance / (width or 1.0)
    size = np.linalg.norm(scores, axis=0)
    unit = np.divide(scores, size, out=np.zeros_like(scores), where=size > 0)
    for kernel in (np.minimum(2 * closeness, 1.0), closeness**2):
        total = unit.T @ (near.matrix(kernel) @ unit)
        if np.linalg.eigvalsh(total)[0] > -1e-10:
            break
    # Scores that sum to zero lose the share of J that the kernel gives to a random pair.
    lost = float(share @ (near.matrix(kernel) @ share))
    degrees = 1 / float(share @ (near.matrix(kernel**2) @ share))
    return total * np.outer(size, size) / max(1 - lost, 0.1), degrees


def grid_blocks(sites: Sites, shape: int | tuple[int, int]) -> Integers:
    """Number each site's cell in a grid of equal rectangles over the coordinates.

    A bare number of cells is laid out as squarely as it can be, with more along the longer side.
    """
    low, span = sites.points.min(axis=0), np.ptp(sites.points, axis=0)
    if not isinstance(shape, tuple):
        few = next(rows for rows in range(isqrt(shape), 0, -1) if shape % rows == 0)
        shape = (shape // few, few) if span[0] >= span[1] else (few, shape // few)
    position = (sites.points - low) / np.where(span > 0, span, 1.0)
    cell = np.minimum((position * shape).astype(np.int64), np.array(shape) - 1)
    return np.asarray(cell[:, 0] + shape[0] * cell[:, 1])


def block_scores(
    likelihood: PairwiseLikelihood, root: Root, method: str, block: Integers
) -> tuple[Floats, Floats]:
    """The score of the pairs inside each block that has any, and the number of those pairs."""
    survey, pairs = likelihood.survey, likelihood.pairs
    block = np.unique(block, return_inverse=True)[1]
    inside = pairs.where(block[pairs.site] == block[pairs.neighbour])
    point = replace(likelihood, pairs=inside).at(root.point.alpha, root.point.beta)
    if method == "hybrid":
        residuals = survey.residuals(point.margins.prob)
        by_group = residuals[:, None] * root.equations.weights
    else:
        by_group = (point.sums.prob_score * point.margins.variance)[:, None] * survey.x
    by_site = [inside.by_site(point.sums.score * slope) for slope in point.slopes.T]
    by_site += [*survey.by_site(by_group).T, inside.by_site(inside.people_pairs(survey.people))]
    sums = np.column_stack([np.bincount(block, column) for column in by_site]).astype(np.float64)
    sums = sums[sums[:, -1] > 0]
    return sums[:, :-1], sums[:, -1]


def block_variability(
    likelihood: PairwiseLikelihood, root: Root, method: str, block: Integers
) -> tuple[Floats, int]:
    """J from blocks taken as independent (Panizza 2019, section 2.6.2), and their number.

    As in the thesis, each block stands for the whole in proportion to its pairs. The hybrid
    equations for beta lose nothing at the blocks' edges, so their scores are simply added.
    """
    scores, counts = block_scores(likelihood, root, method, block)
    if len(counts) < 2:
        raise DataError(
            f"Only {len(counts)} of the blocks holds a pair within dmax, and the block estimator "
            "needs several. Give other blocks, or use se='auto'."
        )
    scaled = slice(3) if method == "hybrid" else slice(None)
    scores[:, scaled] *= np.sqrt(likelihood.n_pairs / counts / len(counts))[:, None]
    return scores.T @ scores, len(counts)
