import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pygeesel as pg
from pygeesel import simulate
from tests.simulate.twins import ar1, assert_moments, count_correlation, equal_correlations

DRAWS = 400_000


@pytest.mark.parametrize(
    ("prob", "corr"),
    [
        ([0.2, 0.5, 0.7], ar1(0.3, 3)),
        ([0.002, 0.005, 0.01], ar1(0.4, 3)),
        ([0.999, 0.995], ar1(0.44, 2)),
        ([0.3, 0.6, 0.5], ar1(-0.5, 3)),
    ],
)
def test_binary_responses_have_their_means_and_correlations(prob, corr):
    prob = np.array(prob)
    assert_moments(simulate.binary(prob, corr, size=DRAWS, seed=1), prob, corr, prob * (1 - prob))


@pytest.mark.parametrize(
    ("mean", "theta", "alpha"),
    [
        ([0.02, 0.05, 0.1], None, 0.4),
        ([1.6, 1.3, 1.1], None, 0.9),
        ([2, 5, 3000], None, -0.5),
        ([0.3, 1, 4], 0.5, 0.6),
        ([5, 50, 500], [1, np.inf, 3], 0.5),
    ],
)
def test_counts_have_their_means_variances_and_correlations(mean, theta, alpha):
    mean = np.array(mean)
    y = simulate.counts(mean, ar1(alpha, 3), size=DRAWS, seed=2, theta=theta)
    assert y.dtype == np.int64
    assert_moments(y, mean, ar1(alpha, 3), mean + mean**2 / np.array(theta or np.inf))


def test_counts_too_wide_to_tabulate_keep_their_correlation():
    mean = np.array([3e6, 2.0, 1e12])
    y = simulate.counts(mean, 0.5, theta=[2, 2, np.inf], size=20_000, seed=3)
    assert_moments(y, mean, equal_correlations(0.5, 3), mean + mean**2 / [2, 2, np.inf])


def test_normal_responses_have_their_moments():
    y = simulate.normal([1, -2, 0], ar1(0.7, 3), sd=[1, 2, 3], size=DRAWS, seed=4)
    assert_moments(y, [1, -2, 0], ar1(0.7, 3), [1, 4, 9])


@pytest.mark.parametrize("corr", [0, 0.4])
def test_beta_binomial_counts_have_their_moments(corr):
    p, n, rho = np.array([0.1, 0.5, 0.4]), np.array([30, 8, 5]), np.array([0.2, 0.7, 0])
    y = simulate.beta_binomial(p, n, rho, corr=corr, size=DRAWS, seed=5)
    assert_moments(y, n * p, equal_correlations(corr, 3), n * p * (1 - p) * (1 + (n - 1) * rho))


def test_latent_correlation_is_the_copulas_parameter():
    y = simulate.binary([0.5, 0.5], 0.5, latent=True, size=DRAWS, seed=6)
    assert_moments(y, 0.5, ar1(1 / 3, 2), 0.25)
    y = simulate.counts([0.5, 1], 0.5, latent=True, size=DRAWS, seed=6)
    weaker = count_correlation(stats.poisson(0.5), stats.poisson(1), 0.5)
    assert_moments(y, [0.5, 1], ar1(weaker, 2), [0.5, 1])


def assert_log_odds_ratio(a, b, expected):
    cells = np.bincount(2 * a + b)
    assert abs(np.log(cells) @ [1, -1, -1, 1] - expected) < 4 * np.sqrt((1 / cells).sum())


def test_odds_ratios_are_met_and_their_diagonal_is_ignored():
    ratios = np.array([[np.nan, 6, 0.5], [6, 0, 1], [0.5, 1, np.inf]])
    y = simulate.binary([0.02, 0.4, 0.7], odds_ratio=ratios, size=DRAWS, seed=7)
    for i, j in ((0, 1), (0, 2), (1, 2)):
        assert_log_odds_ratio(y[:, i], y[:, j], np.log(ratios[i, j]))


@pytest.mark.parametrize(("ratio", "empty"), [(0, (1, 1)), (np.inf, (1, 0))])
def test_extreme_odds_ratios_empty_a_cell(ratio, empty):
    y = simulate.binary([0.3, 0.6], odds_ratio=ratio, size=5000, seed=8)
    assert len(np.unique(y, axis=0)) == 3
    assert not (y == empty).all(axis=1).any()


def test_a_matrix_of_means_gives_each_cluster_its_own():
    mean = np.random.default_rng(9).uniform(0.5, 3, (30_000, 3))
    assert_moments(simulate.counts(mean, ar1(0.5, 3), seed=9), mean, ar1(0.5, 3), mean)
    y = simulate.binary(np.tile([[0.2, 0.3], [0.7, 0.5]], (20_000, 1)), odds_ratio=4, seed=9)
    assert_log_odds_ratio(*y[1::2].T, np.log(4))


def test_a_large_exchangeable_cluster_needs_no_large_matrix():
    shares = simulate.binary(np.full(100_000, 0.5), 1 / 3, size=60, seed=10).mean(axis=1)
    # With even odds and a latent correlation of a half, the cluster's share is uniform.
    assert stats.kstest(shares, "uniform").pvalue > 0.001


def test_one_odds_ratio_holds_among_many_responses():
    y = simulate.binary(np.tile([0.2, 0.6], 5), odds_ratio=3, size=50_000, seed=10)
    assert_log_odds_ratio(y[:, 0], y[:, 8], np.log(3))
    assert_log_odds_ratio(y[:, 3], y[:, 4], np.log(3))


def test_a_field_without_people_has_no_cases():
    assert simulate.spatial_binary(0.5, SQUARE, alpha=(1, 1), trials=0).tolist() == [[0, 0]]


def test_certain_events_are_constant_columns():
    y = simulate.binary([0, 1, 0.5, 0.5], 1.0, size=200, seed=11)
    assert_array_equal(y[:, :2], np.tile([0, 1], (200, 1)))
    assert_array_equal(y[:, 2], y[:, 3])
    assert not simulate.counts([0, 0], 0.5, size=5).any()
    assert simulate.beta_binomial([1, 0, 0.5], [4, 4, 0], 0.3).tolist() == [[4, 0, 0]]


@pytest.mark.parametrize(("size", "shape"), [(None, (1, 2)), (0, (0, 2)), (1e2, (100, 2))])
@pytest.mark.parametrize("corr", [None, 0.2])
def test_draws_are_rows(size, shape, corr):
    for draw in (simulate.binary, simulate.counts, simulate.normal):
        assert draw(pd.Series([0.3, 0.4]), corr, size=size).shape == shape


def test_repair_warns_with_the_change_that_the_draws_show():
    corr = np.array([[1, 0.7, 0.7], [0.7, 1, 0.05], [0.7, 0.05, 1]])
    with pytest.warns(pg.PygeeselWarning, match="not positive definite") as caught:
        y = simulate.binary([0.5, 0.5, 0.5], corr, size=DRAWS, seed=12)
    said = float(re.search(r"up to ([\d.]+):", str(caught[0].message))[1])
    assert said == pytest.approx(np.abs(np.corrcoef(y.T) - corr).max(), abs=0.005)
    assert_allclose(y.mean(axis=0), 0.5, atol=0.004)
    with pytest.warns(pg.PygeeselWarning, match=r"of row \d+ have"):
        simulate.binary(np.full((4, 3), 0.5), corr)


def test_spatial_log_odds_ratios_follow_the_model():
    prob, coords = np.array([0.2, 0.2, 0.6, 0.4]), [(0, 0), (0, 0), (0, 0), (3, 4)]
    y = simulate.spatial_binary(prob, coords, alpha=(0.5, 1, 10), size=DRAWS, seed=13)
    assert_allclose(y.mean(axis=0), prob, atol=0.003)
    for i, j, expected in ((0, 1, 1.5), (1, 2, 1.5), (0, 3, np.exp(-0.5)), (2, 3, np.exp(-0.5))):
        assert_log_odds_ratio(y[:, i], y[:, j], expected)


def test_spatial_trials_are_sums_of_people():
    # At even odds, a log odds ratio g is a correlation of tanh(g / 4).
    coords, n = [(10, 60), (10, 61), (10, 60), (10, 61)], np.array([20, 5, 1, 0])
    y = simulate.spatial_binary(
        0.5, coords, "gaussian", alpha={"sill": 1, "range": 111.195}, trials=n,
        metric="great_circle", size=100_000, seed=14,
    )  # fmt: skip
    assert not y[:, 3].any()
    n, apart = n[:3], np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    each = np.tanh(np.exp(-apart) / 4)
    covariance = (np.outer(n, n) * each + np.diag(n * (1 - each.diagonal()))) / 4
    sd = np.sqrt(covariance.diagonal())
    assert_moments(y[:, :3], n / 2, covariance / np.outer(sd, sd), sd**2)


def test_spatial_fields_warn_of_repairs_and_of_degrees():
    line = np.column_stack([np.arange(30), np.zeros(30)])
    with pytest.warns(pg.PygeeselWarning, match="not positive definite"):
        simulate.spatial_binary(0.5, line, "wave", alpha=(8, 1))
    with pytest.warns(pg.PygeeselWarning, match="great_circle"):
        simulate.spatial_binary(0.5, pd.DataFrame({"lon": [1, 2], "lat": [3, 4]}), alpha=(1, 1))


def test_results_do_not_depend_on_the_thread_count():
    rng = np.random.default_rng(15)
    prob, coords = special.expit(rng.normal(size=600)), rng.random((600, 2))
    results = []
    for threads in (1, 3):
        pg.set_threads(threads)
        try:
            field = simulate.spatial_binary(prob, coords, alpha=(1, 0.1), size=20, seed=1)
            counts = simulate.counts(prob[:200] + 1, 0.2, size=20, seed=1)
            results.append(
                np.hstack([field, counts, simulate.normal(prob, ar1(0.5, 600), size=20, seed=1)])
            )
        finally:
            pg.set_threads(None)
    assert_array_equal(*results)


def test_a_generator_advances_and_global_state_is_untouched():
    before, rng = np.random.get_state(), np.random.default_rng(16)
    batches = [simulate.counts([1, 2], 0.3, size=50, seed=rng) for _ in range(2)]
    assert_array_equal(np.vstack(batches), simulate.counts([1, 2], 0.3, size=100, seed=16))
    assert not np.array_equal(*(simulate.counts([1, 2], 0.3, size=50) for _ in range(2)))
    np.testing.assert_equal(np.random.get_state(), before)


SQUARE = [(0, 0), (1, 1)]
REFUSED = [
    (lambda: simulate.binary([0.5, 0.1, 0.9], 0.3), r"responses 1 and 2 .* \[-1, 0.111111\]"),
    (lambda: simulate.binary([[0.5, 0.5], [0.1, 0.9]], 0.3), "responses 0 and 1 of row 1"),
    (lambda: simulate.counts([0.1, 0.1], -0.5), r"range is \[-0.1, 1\]"),
    (lambda: simulate.binary([0.5, 0.5], [[1, 0.2], [0.3, 1]]), r"symmetric.*\[0, 1\] is 0.2"),
    (lambda: simulate.binary([0.5, 0.5], odds_ratio=[[1, 2], [3, 1]]), "symmetric"),
    (lambda: simulate.normal([0, 0], [[2, 0.2], [0.2, 2]]), "ones on its diagonal"),
    (lambda: simulate.normal([0, 0], [[1, 0.2], [np.nan, 1]]), r"corr\[1, 0\] is missing"),
    (lambda: simulate.normal([0, 0], 1.5), r"\[-1, 1\], but corr is 1.5"),
    (lambda: simulate.normal([0, 0], np.eye(3)), "2 x 2 matrix"),
    (lambda: simulate.normal([0, np.inf]), "must be finite"),
    (lambda: simulate.normal([0, 0], sd=[1, -1]), r"sd\[1\] is -1"),
    (lambda: simulate.binary([0.5, 1.2], 0.1), r"\[0, 1\], but prob\[1\] is 1.2"),
    (lambda: simulate.binary([0.5, None], 0.1), r"prob\[1\] is missing"),
    (lambda: simulate.binary([0.5, pd.NA], 0.1), "missing"),
    (lambda: simulate.binary(np.ma.array([0.5, 0.5], mask=[0, 1])), r"prob\[1\] is missing"),
    (lambda: simulate.binary(["0.5"]), "real numbers"),
    (lambda: simulate.binary([]), "a value for each response"),
    (lambda: simulate.binary([0.5, 0.5], 0.1, odds_ratio=2), "leave out corr"),
    (lambda: simulate.binary([0.5, 0.5], odds_ratio=2, latent=True), "leave out corr and latent"),
    (lambda: simulate.binary([0.5, 0.5], odds_ratio=-1), "not a log odds ratio"),
    (lambda: simulate.binary([0.5, 0.5], 0.1, size=10**13), "memory.*batches"),
    (lambda: simulate.binary([0.5, 0.5], 0.1, size=10**400), "memory"),
    (lambda: simulate.binary(np.linspace(0.4, 0.6, 10**6), 0.1), "latent correlation matrix"),
    (lambda: simulate.binary([[0.5, 0.5]], 0.1, size=3), "size cannot be 3"),
    (lambda: simulate.binary([0.5], size=-1), "whole number"),
    (lambda: simulate.binary([0.5], size=2.5), "whole number"),
    (lambda: simulate.binary([0.5], seed=-1), "seed must be"),
    (lambda: simulate.binary([0.5], seed=np.random.RandomState(1)), "seed must be"),
    (lambda: simulate.counts([1, -1]), r"mean\[1\] is -1"),
    (lambda: simulate.counts([1, 1], theta=0), "theta must be"),
    (lambda: simulate.counts([1, 1], theta=[1, 2, 3]), "one for each response"),
    (lambda: simulate.beta_binomial([0.5], 2.5, 0.1), "trials must be whole"),
    (lambda: simulate.beta_binomial([0.5], 2, 1), r"rho must lie in \[0, 1\)"),
    (lambda: simulate.spatial_binary([0.5] * 3, SQUARE, alpha=(1, 1)), "one for each response"),
    (lambda: simulate.spatial_binary(0.5, SQUARE, "exponental", alpha=(1, 1)), "'exponential'"),
    (lambda: simulate.spatial_binary(0.5, SQUARE, alpha=(1, 0)), "positive range"),
    (lambda: simulate.spatial_binary(0.5, SQUARE, alpha=(1, 1), trials=1e14), "memory"),
    (lambda: simulate.spatial_binary(0.5, [(0, np.nan)], alpha=(1, 1)), "not missing"),
    (lambda: simulate.spatial_binary(0.5, np.empty((0, 2)), alpha=(1, 1)), "no rows"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(pg.DataError, match=message):
        call()
