import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pygeesel as pg

SQUARE = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1], [0.3, 0.6]])


@pytest.mark.parametrize("mu", [1e-10, 1e-4, 0.2, 0.7, 0.999999])
def test_binary_data_give_the_binomial_likelihood_ratio(mu, vector_level):
    result = pg.el_test([1] * 7 + [0] * 3, mu)
    expected = 20 * (special.rel_entr(0.7, mu) + special.rel_entr(0.3, 1 - mu))
    assert result.statistic == pytest.approx(expected, rel=1e-9, abs=1e-12)
    assert result.p_value == pytest.approx(stats.chi2.sf(expected, 1), rel=1e-6)
    assert_allclose(result.weights, [mu / 7] * 7 + [(1 - mu) / 3] * 3, rtol=1e-8)


def test_a_simplex_has_its_barycentric_weights_even_beside_a_face():
    weights = np.array([1e-9, 0.4, 0.6 - 1e-9])
    corners = np.array([[2.0, 1], [-1, 3], [0.5, -2]])
    assert_allclose(pg.el_test(corners, weights @ corners).weights, weights, rtol=1e-5)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(2, 40), st.floats(0, 1.5))
def test_the_ratio_is_finite_exactly_inside_the_hull_and_then_optimal(seed, d, extra, shift):
    x = np.random.default_rng(seed).standard_t(3, size=(d + extra, d)) + shift
    n, result = len(x), pg.el_test(x, np.zeros(d))
    inside = optimize.linprog(np.zeros(n), A_eq=x.T, b_eq=np.zeros(d), bounds=(1, None)).success
    assert np.isfinite(result.statistic) == inside
    if inside:
        # Feasible weights of the form 1 / (n (1 + lambda'x)) are the maximum.
        assert_allclose(result.weights @ np.c_[np.ones(n), x], np.eye(1, d + 1)[0], atol=1e-9)
        tilt = 1 / (n * result.weights) - 1
        fitted = x @ np.linalg.lstsq(x, tilt, rcond=None)[0]
        assert_allclose(fitted, tilt, atol=1e-7 * (1 + tilt.max()))
        assert result.statistic == pytest.approx(-2 * np.log(n * result.weights).sum(), abs=1e-9)


@pytest.mark.parametrize("mu", [[0.5, 0], [1, 1], [0.5, -1e-9], [2, 0.5]])
@pytest.mark.parametrize("turn", [0, 0.3])
def test_a_mean_on_or_outside_the_hull_is_infinite(mu, turn):
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    result = pg.el_test(SQUARE @ rotation, mu @ rotation)
    assert (result.statistic, result.p_value) == (np.inf, 0)
    assert np.isnan(result.weights).all()
    assert "not inside the convex hull" in str(result)


def test_redundant_columns_cost_no_degree_of_freedom():
    plain = pg.el_test(SQUARE, [0.4, 0.4])
    padded = pg.el_test(np.c_[SQUARE, SQUARE.sum(axis=1), np.full(5, 2.0)], [0.4, 0.4, 0.8, 2])
    assert (padded.df, padded.statistic) == (2, pytest.approx(plain.statistic))
    assert pg.el_test([3, 3], 3).p_value == 1


def test_a_named_mean_is_matched_to_the_columns():
    frame, mu = pd.DataFrame(SQUARE, columns=["a", "b"]), pd.Series({"b": 0.2, "a": 0.6})
    assert_allclose(pg.el_test(frame, mu).weights @ SQUARE, [0.6, 0.2])


def test_the_weights_equal_those_of_rs_gmm(r):
    x = np.random.default_rng(4).exponential(size=(50, 3)) - 0.9
    multiplier = r("gmm::getLamb(x, type = 'EL', tol_lam = 1e-12, method = 'Wu')$lambda", x=x)
    assert_allclose(pg.el_test(x, 0).weights, 1 / (50 * (1 - x @ np.ravel(multiplier))), rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "mu", "message"),
    [
        ([], 0, "two or more"),
        ([1, np.nan], 0, "x holds missing"),
        ([1, 2], np.inf, "mu holds"),
        (SQUARE, [1, 2, 3], "3 values"),
        (["a", "b"], 0, "numbers only"),
    ],
)
def test_bad_input_is_named(x, mu, message):
    with pytest.raises(pg.DataError, match=message):
        pg.el_test(x, mu)
