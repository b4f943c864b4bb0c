"""The kernel and the pair lists, against a dense version and the thesis's R code."""

from decimal import Decimal, getcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import pygeesel as pg
from pygeesel.simulate.lorelogram_models import lorelogram_model
from pygeesel.spatial.pair_sums import Margins, covariance_product
from pygeesel.spatial.problem import PairwiseLikelihood
from pygeesel.spatial.sites import Sites
from pygeesel.spatial.survey import collapse
from pygeesel.spatial.variability import scores_of_draws
from tests.spatial.dense import MODELS, Dense, derivative, log_odds_ratio

DMAX = 0.6


def sample(seed, sites=9, people=45, levels=3):
    """Uneven sites, in shuffled rows, where some people share their covariates."""
    rng = np.random.default_rng(seed)
    points = rng.random((sites, 2))[rng.permutation(np.arange(people) ** 2 % 101) % sites]
    x = np.column_stack([np.ones(people), rng.integers(0, levels, people) / levels, points[:, 0]])
    return x, rng.integers(0, 2, people).astype(float), points


def random_theta(rng, model, nugget):
    alpha = rng.uniform([0.05, 0.05, 0.05], [1.5, 2.5, 0.9]) * lorelogram_model(model).free(nugget)
    return np.append(alpha, rng.normal(0, 0.8, 3))


def likelihood_of(x, y, points, model, nugget, dmax=DMAX, p00_offset=0.0):
    survey = collapse(x, y, points)
    pairs = survey.sites.pairs(dmax)
    return PairwiseLikelihood.of(survey, pairs, lorelogram_model(model), nugget, p00_offset)


def score_of(point):
    """In the range itself, not its logarithm."""
    return np.append(point.alpha_score / [1, 1, point.alpha[2] or 1], point.beta_score)


@pytest.mark.parametrize(("model", "nugget"), MODELS)
def test_loglik_and_score_equal_the_thesis_code(r, reference_dir, model, nugget):
    x, y, points = sample(1)
    dmax = 0.0 if model == "nonspatial" else DMAX
    likelihood = likelihood_of(x, y, points, model, nugget, dmax, p00_offset=1e-3)
    free = np.append(likelihood.free, [True] * 3)
    rng = np.random.default_rng(2)
    thetas = np.array([random_theta(rng, model, nugget) for _ in range(12)])
    expected = r(
        """
        source(path, local = TRUE)
        d <- as.matrix(dist(points))
        pairs <- which(d <= dmax & upper.tri(d), arr.ind = TRUE)
        loglik <- function(theta) -npairllik(theta, y, x, pairs, model, nugget, d[pairs])
        t(apply(thetas, 1, function(theta) c(loglik(theta), numDeriv::grad(loglik, theta))))
        """,
        path=str(reference_dir / "original_r" / "panizza_pairwise.R"),
        x=x,
        y=y,
        points=points,
        dmax=dmax,
        thetas=thetas[:, free],
        model=model,
        nugget=nugget and model != "nonspatial",
    )
    for theta, (loglik, *score) in zip(thetas, expected, strict=True):
        point = likelihood.at(theta[:3], theta[3:])
        assert point.loglik == pytest.approx(loglik, rel=1e-10)
        assert_allclose(score_of(point)[free], score, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("p00_offset", [0.0, 1e-3])
@pytest.mark.parametrize(("model", "nugget"), MODELS)
def test_loglik_and_score_equal_the_dense_version(vector_level, model, nugget, p00_offset):
    x, y, points = sample(3)
    theta = random_theta(np.random.default_rng(4), model, nugget)
    dense = Dense(x, y, points, model, DMAX, p00_offset)
    point = likelihood_of(x, y, points, model, nugget, DMAX, p00_offset).at(theta[:3], theta[3:])
    assert point.loglik == pytest.approx(dense.loglik(theta), rel=1e-12)
    assert_allclose(score_of(point), derivative(dense.loglik, theta), rtol=1e-6, atol=1e-6)


@given(seed=st.integers(0, 10_000), choice=st.sampled_from(MODELS))
def test_score_is_the_derivative_of_our_own_loglik(seed, choice):
    likelihood = likelihood_of(*sample(seed), *choice, dmax=2.0)
    theta = random_theta(np.random.default_rng(seed), *choice)
    numeric = derivative(lambda at: likelihood.at(at[:3], at[3:]).loglik, theta)
    assert_allclose(score_of(likelihood.at(theta[:3], theta[3:])), numeric, rtol=1e-5, atol=1e-5)


def test_sites_with_more_partners_than_one_block_holds(vector_level):
    x, y, points = sample(5, sites=2, people=640, levels=10**6)
    theta = np.array([0.2, 0.7, 0.5, -0.4, 1.0, 0.3])
    dense = Dense(x, y, points, "exponential", 2.0)
    point = likelihood_of(x, y, points, "exponential", True, 2.0).at(theta[:3], theta[3:])
    assert point.loglik == pytest.approx(dense.loglik(theta), rel=1e-12)
    residuals = y - 1 / (1 + np.exp(-x @ theta[3:]))
    assert_allclose(point.beta_score, residuals @ dense.beta_weights(theta), rtol=1e-9)


def test_expected_information_equals_the_dense_version(vector_level):
    x, y, points = sample(6)
    theta = np.array([0.4, 0.9, 0.3, -0.5, 1.0, 0.7])
    point = likelihood_of(x, y, points, "gaussian", True).at(theta[:3], theta[3:])
    expected = Dense(x, y, points, "gaussian", DMAX).information(theta)
    to_log = np.outer([1, 1, 0.3], [1, 1, 0.3])
    assert_allclose(point.alpha_information, expected[:3, :3] * to_log, rtol=1e-7)
    assert_allclose(point.beta_information, expected[3:, 3:], rtol=1e-7)


@pytest.mark.parametrize("model", ["exponential", "wave"])
def test_covariance_product_equals_the_dense_matrix(vector_level, model):
    x, y, points = sample(7)
    theta = np.array([0.3, 1.0, 0.1, -1.5, 1.0, 0.7])
    survey = collapse(x, y, points)
    pairs = survey.sites.pairs(np.inf)
    gamma = log_odds_ratio(pairs.distance, model, theta[:3])
    product = covariance_product(survey, pairs, Margins.at(survey, theta[3:]), gamma, survey.x)
    expected = x.T @ Dense(x, y, points, model, 0).covariance(theta) @ x
    assert_allclose((survey.trials[:, None] * survey.x).T @ product, expected, rtol=1e-7)


def test_scores_of_draws_differ_as_the_full_scores_do():
    x, y, points = sample(8)
    alpha, beta = np.array([0.3, 1.0, 0.2]), np.array([-0.5, 1.0, 0.7])
    one, other = (likelihood_of(x, v, points, "exponential", True) for v in (y, np.roll(y, 1)))
    full = [
        np.append(p.alpha_score, p.beta_score) for p in (one.at(alpha, beta), other.at(alpha, beta))
    ]
    point = one.at(alpha, beta, with_linear=True)
    cases = np.column_stack([one.survey.cases, other.survey.cases])
    quick = scores_of_draws(one, point, point.weights, cases)
    assert_allclose(quick[0] - quick[1], full[0] - full[1], rtol=1e-10)


@pytest.mark.parametrize("gamma", [0.0, 1e-12, 11.0])
@pytest.mark.parametrize("logits", [(-25, -20), (25, 20), (-25, 25), (0.5, 0.5)])
def test_cells_keep_their_digits_at_extreme_probabilities(logits, gamma):
    getcontext().prec = 80
    first, second = (1 / (1 + Decimal(-logit).exp()) for logit in logits)
    psi = Decimal(gamma).exp()
    s = 1 + (first + second) * (psi - 1)
    p11 = 2 * psi * first * second / (s + (s * s - 4 * psi * (psi - 1) * first * second).sqrt())
    table = {(1, 1): p11, (1, 0): first - p11, (0, 1): second - p11}
    table[0, 0] = 1 - first - second + p11
    for y, cell in table.items():
        likelihood = likelihood_of(np.eye(2), np.array(y), np.eye(2), "exponential", False, 2.0)
        point = likelihood.at(np.array([0, gamma, 1e300]), np.array(logits, dtype=float))
        assert point.loglik == pytest.approx(float(cell.ln()), abs=1e-10)


def test_results_are_identical_for_any_thread_count():
    x, y, points = sample(9, sites=50, people=900, levels=10**6)
    likelihood, results = likelihood_of(x, y, points, "exponential", False), []
    try:
        for threads in (1, 2, 5):
            pg.set_threads(threads)
            point = likelihood.at(np.array([0, 1.0, 0.2]), np.array([-0.5, 1.0, 0.7]))
            results.append([point.loglik, *score_of(point), *point.beta_information.ravel()])
    finally:
        pg.set_threads(None)
    assert results[0] == results[1] == results[2]


@given(seed=st.integers(0, 10_000), dmax=st.floats(0, 1.5))
def test_pair_lists_hold_exactly_the_pairs_within_dmax(seed, dmax):
    points = np.random.default_rng(seed).random((25, 2))
    pairs, distance = Sites(points, "euclidean").pairs(dmax), cdist(points, points)
    assert_array_equal([pairs.site, pairs.neighbour], np.nonzero(distance <= dmax))
    assert_allclose(pairs.distance, distance[distance <= dmax])


def test_a_pair_at_exactly_dmax_is_kept():
    assert Sites(np.array([[0.0, 0], [3, 4]]), "euclidean").pairs(5.0).distance.tolist() == [
        0,
        5,
        5,
        0,
    ]


def test_great_circle_pairs_cross_the_date_line():
    points = np.array([[179.5, 0.0], [-179.5, 0.0], [0.0, 0.0]])
    pairs = Sites(points, "great_circle").pairs(200)
    assert_allclose(pairs.distance[pairs.distance > 0], [6371.0088 * np.pi / 180] * 2)


def test_reach_holds_the_neighbours_asked_for():
    sites = Sites(np.random.default_rng(0).random((3000, 2)), "euclidean")
    assert len(sites.pairs(sites.reach(50)).distance) / 3000 - 1 == pytest.approx(50, rel=0.1)
