"""The standard errors that geepack gives the scale and the correlation (Yan & Fine 2004).

The three estimating equations, for beta, the scale and alpha, form a triangular system. So a
cluster's pull on each parameter follows from its own score and its pull on the earlier ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pygeesel._ext import gee as kernels
from pygeesel.marginal.covariance import Influence
from pygeesel.marginal.moments import GeepackMoments
from pygeesel.marginal.pseudolikelihood import nuisance_pulls
from pygeesel.marginal.solver import GeeSolution
from pygeesel.marginal.structures import Ar1, Exchangeable
from pygeesel.runtime import require_memory


class _PairSums(NamedTuple):
    """Sums over pairs, with a column for each parameter. rho' is rho's slope in that one."""

    weights: sparse.csr_array  # for each row: rho' w of the other rows
    values: sparse.csr_array  # for each row: rho' w e of the other rows
    fitted: np.ndarray  # for each cluster: rho' rho w w
    curvature: sparse.csr_array  # for each cluster: the flattened matrix rho' rho' w w


def nuisance_errors(influence: Influence, type: str) -> np.ndarray:
    """Return the standard errors of the scale and of alpha, by sandwich or by a jackknife."""
    solution = influence.solution
    if type in ("j1s", "fij"):
        refits = influence.one_step_refits if type == "j1s" else influence.full_refits
        pulls = refits[:, len(solution.beta) :]
    elif solution.estimator == "pseudolikelihood":
        residuals = solution.pearson_residuals
        pulls = nuisance_pulls(
            solution.structure, solution.problem.clusters, residuals, solution.alpha
        )
        type = "robust"
    elif type == "jack":
        pulls = _pulls(solution, influence.shifts(-1.0) @ solution.equations.root.T, delete=True)
    else:
        pulls = _pulls(solution, solution.pulls(), delete=False)
    factor = influence.jackknife_factor() if type in ("jack", "j1s", "fij") else 1.0
    return np.sqrt(factor * np.square(pulls).sum(axis=0))


def _pulls(solution: GeeSolution, on_beta: np.ndarray, delete: bool) -> np.ndarray:
    """Return each cluster's pull on the scale and alpha; to ``delete`` it, drop its slopes too."""
    problem, scale, mu = solution.problem, solution.scale, solution.mu
    clusters, family = problem.clusters, problem.family
    weights = np.ones(len(mu)) if problem.weights is None else problem.weights
    eta = problem.x @ solution.beta + (0 if problem.offset is None else problem.offset)
    sd = np.sqrt(family.variance(mu))
    residuals, slope = (problem.y - mu) / sd, family.link.mu_eta(eta) / sd
    spread_slope = family.variance.slope(mu) / sd
    owner = clusters.owners
    summing = _indicator(owner, clusters.count).T.tocsr()

    def through_beta(by_row: sparse.csr_array) -> np.ndarray:
        pull = on_beta @ (by_row.T @ problem.x).T
        if delete:
            moved = np.einsum("ij,ij->i", problem.x, on_beta[owner])
            pull -= (summing @ _scaled(moved, by_row)).toarray()
        return pull

    def rest(by_cluster: np.ndarray) -> np.ndarray:
        return by_cluster.sum(axis=0) - (by_cluster if delete else 0)

    # The slopes in beta are geepack's, not the exact ones, so that the summary equals R's.
    on_scale = np.zeros(clusters.count)
    if not solution.scale_is_fixed:
        by_row = weights * residuals * (2 + residuals * spread_slope) * slope / sd
        score = clusters.sums(weights * (residuals**2 - scale))
        on_scale = score - through_beta(sparse.csr_array(by_row[:, None]))[:, 0]
        on_scale /= rest(clusters.sums(weights))
    on_alpha = np.full((clusters.count, len(solution.alpha)), np.nan)
    known = np.isfinite(solution.alpha)
    # With true distances, an AR(1) parameter of zero is on its boundary and has no slope.
    on_boundary = clusters.times is not None and not solution.alpha.any()
    if known.any() and clusters.n_pairs and not on_boundary:
        values = weights * residuals
        pairs = _pair_sums(solution, weights, values, summing)
        products = (summing @ _scaled(values / (2 * scale), pairs.values)).toarray()
        by_rows = _scaled(values * slope / scale, pairs.weights)
        by_rows = by_rows + _scaled(values * slope * spread_slope / (2 * scale), pairs.values)
        score = products - pairs.fitted - through_beta(by_rows)
        score -= rest(products) / scale * on_scale[:, None]
        on_alpha[:, known] = _divided(score, pairs.curvature, delete)
    return np.column_stack([on_scale, on_alpha])


def _pair_sums(
    solution: GeeSolution, weights: np.ndarray, values: np.ndarray, summing: sparse.csr_array
) -> _PairSums:
    clusters, structure, alpha = solution.problem.clusters, solution.structure, solution.alpha
    if isinstance(structure, Exchangeable | Ar1):  # Linear in the rows, however large a cluster.
        others = np.empty((2, clusters.n_rows))
        for given, out in zip((weights, values), others, strict=True):
            if isinstance(structure, Ar1):
                kernels.ar1_neighbours(given, clusters.starts, clusters.gaps, alpha[0], out)
            else:
                out[:] = np.repeat(clusters.sums(given), clusters.sizes) - given
        if isinstance(structure, Ar1):
            moments = GeepackMoments(solution.problem, solution.pearson_residuals, solution.scale)
            score, curvature = moments.ar1_terms(alpha[0], clusters.gaps)
            fitted = clusters.sums(values * others[1]) / (2 * solution.scale) - score
        else:
            curvature = clusters.sums(weights * others[0]) / 2
            fitted = alpha[0] * curvature
        columns = [sparse.csr_array(column[:, None]) for column in (*others, curvature)]
        return _PairSums(columns[0], columns[1], fitted[:, None], columns[2])

    first, second = clusters.pairs()
    known = np.isfinite(alpha)
    if structure.by_pair:
        design = sparse.csr_array(np.asarray(structure.given))
    else:
        visits = clusters.positions
        which = structure.parameter(visits[first], visits[second], clusters)
        design = _indicator(which, len(alpha))[:, np.flatnonzero(known)]
    firsts, seconds = (_indicator(rows, clusters.n_rows).T for rows in (first, second))
    own, other = (
        firsts @ _scaled(given[second], design) + seconds @ _scaled(given[first], design)
        for given in (weights, values)
    )
    by_cluster = _scaled(weights[first] * weights[second], (summing @ firsts).T).T
    fitted = (by_cluster @ _scaled(design @ alpha[known], design)).toarray()
    if structure.by_pair:
        outer = sparse.hstack([_scaled(column, design) for column in design.toarray().T])
    else:  # A pair informs one parameter, so only the diagonal is filled.
        size = design.shape[1]
        outer = design @ _indicator(np.arange(size) * (size + 1), size * size)
    return _PairSums(own, other, fitted, by_cluster @ outer)


def _divided(score: np.ndarray, curvature: sparse.csr_array, delete: bool) -> np.ndarray:
    count, size = score.shape
    total = np.asarray(curvature.sum(axis=0)).reshape(size, size)
    if not delete:
        return score @ np.linalg.pinv(total, hermitian=True)
    require_memory(32 * count * size**2, "the jackknife of alpha", "Use std_err='san.se'.")
    remaining = total - curvature.toarray().reshape(count, size, size)
    return (np.linalg.pinv(remaining, hermitian=True) @ score[..., None])[..., 0]


def _indicator(columns: np.ndarray, width: int) -> sparse.csr_array:
    """Return a matrix with a 1 in the given column of each row; none where that is negative."""
    rows = np.flatnonzero(columns >= 0)
    shape = (len(columns), width)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), shape=shape)


def _scaled(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.diags_array(factors) @ matrix
