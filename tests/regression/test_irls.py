"""The array-level solver, against a dense NumPy twin, exact arithmetic and R."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from pygeesel._ext.irls import Reduction
from pygeesel.algebra.columns import compress
from pygeesel.families import as_family
from pygeesel.families.family import kernel_codes, starting_means
from pygeesel.regression.solver import fit_irls
from pygeesel.regression.sweeps import Sweeps
from pygeesel.runtime import use_vector_level


def unscaled_covariance(solution):
    return solution.inverse_factor @ solution.inverse_factor.T


def dense_irls(x, y, family, weights, offset, iterations):
    eta = family.link.linkfun(starting_means(family, y, weights))
    for _ in range(iterations):
        mu, slope = family.link.linkinv(eta), family.link.mu_eta(eta)
        root = np.sqrt(weights * slope**2 / family.variance(mu))
        q, r = np.linalg.qr(x * root[:, None])
        beta = np.linalg.solve(r, q.T @ (root * (eta - offset + (y - mu) / slope)))
        eta = x @ beta + offset
    deviance = weights @ family.variance.unit_deviance(y, family.link.linkinv(eta))
    return beta, np.linalg.inv(r) @ np.linalg.inv(r).T, deviance, root


def sample(n, p, levels=0, seed=0, centre=0.0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = 0.1 + 0.8 * rng.beta(np.exp(1 + 0.2 * x[:, -1]), 3)
    x[:, 1:2] += centre
    if levels:  # Two factors, one of them with slopes, around a dense column.
        first, second = (np.eye(levels)[rng.integers(levels, size=n), 1:] for _ in range(2))
        x = np.column_stack([x[:, :-1], first, x[:, -1], second * x[:, -1:]])
    return np.asfortranarray(x), y, rng.integers(0, 4, n) * 1.5, rng.uniform(0, 0.05, n)


def assert_equals_twin(x, y, weights, offset, family, rtol=1e-9):
    found = fit_irls(x, y, family, weights=weights, offset=offset)
    beta, covariance, deviance, root = dense_irls(x, y, family, weights, offset, found.iterations)
    assert found.converged
    assert_allclose(found.beta, beta, rtol=rtol, atol=1e-11)
    assert_allclose(unscaled_covariance(found), covariance, rtol=rtol, atol=1e-12)
    assert_allclose(found.root_weights, root, rtol=rtol)
    assert_allclose(found.eta, x @ beta + offset, rtol=rtol, atol=1e-9)
    assert found.deviance == pytest.approx(deviance, rel=rtol)


@pytest.mark.parametrize(
    "family",
    ["gaussian", "binomial", "binomial(link='cloglog')", "poisson", "Gamma", "inverse.gaussian"],
)
def test_kernel_equals_dense_scoring(family, vector_level):
    assert_equals_twin(*sample(777, 6), as_family(family))


@pytest.mark.parametrize(
    "shape",
    [
        pytest.param({"n": 45_000, "p": 9}, id="several chunks"),
        pytest.param({"n": 900, "p": 45}, id="wide"),
        pytest.param({"n": 3000, "p": 3, "levels": 20}, id="sparse"),
        pytest.param({"n": 45_000, "p": 9, "centre": 1e4}, id="ill-conditioned"),
        pytest.param({"n": 3000, "p": 3, "levels": 20, "centre": 1e4}, id="sparse and ill"),
    ],
)
def test_every_path_equals_dense_scoring(shape, vector_level):
    x, *rest = sample(**shape)
    assert (compress(x) is not None) == ("levels" in shape)
    assert_equals_twin(x, *rest, pg.binomial(), rtol=1e-8)


@pytest.mark.parametrize(
    "shape",
    [
        {"n": 70_000, "p": 9},
        {"n": 15_000, "p": 45},
        {"n": 50_000, "p": 3, "levels": 20},
        {"n": 70_000, "p": 9, "centre": 1e5},
    ],
)
def test_any_thread_count_gives_the_same_bits(shape):
    x, y, weights, offset = sample(**shape)
    solutions = []
    try:
        for threads in (1, 2, 5):
            pg.set_threads(threads)
            solutions.append(fit_irls(x, y, pg.poisson(), weights=weights, offset=offset))
    finally:
        pg.set_threads(None)
    for other in solutions[1:]:
        for part in ("beta", "inverse_factor", "mu", "deviance"):
            assert_array_equal(getattr(other, part), getattr(solutions[0], part))


def exact_least_squares(x, y):
    """Gauss-Jordan elimination in rational numbers: the coefficients, and the inverse of X'X."""
    x, y = (np.vectorize(Fraction, otypes=[object])(values) for values in (x, y))
    rows = np.column_stack([x.T @ x, x.T @ y, np.eye(x.shape[1], dtype=int)])
    for j in range(len(rows)):
        pivot = rows[j] / rows[j, j]
        rows = rows - np.outer(rows[:, j], pivot)
        rows[j] = pivot
    return rows[:, len(rows)].astype(float), rows[:, len(rows) + 1 :].astype(float)


@pytest.mark.parametrize("copies", [1, 1024], ids=["by QR", "conditioned"])
def test_longley_has_as_many_right_digits_as_in_r(recorded, vector_level, copies):
    longley = recorded("glm")["longley"]
    x, y = np.array(longley["x"], dtype=float), np.array(longley["y"])
    beta, inverse = exact_least_squares(x, y)
    found = fit_irls(np.tile(x, (copies, 1)), np.tile(y, copies), pg.gaussian())

    def error(values, exact):
        return np.abs(np.array(values) / exact - 1).max()

    # Both are rounding errors, so they agree in size but not in value.
    assert error(found.beta, beta) < 10 * error(longley["coefficients"], beta) < 1e-10
    assert error(unscaled_covariance(found).diagonal() * copies, inverse.diagonal()) < 1e-11


@given(st.lists(st.sampled_from(["new", "sum", "zero", "copy"]), max_size=8), st.integers(0, 99))
def test_later_columns_are_aliased_with_earlier_ones(kinds, seed):
    rng = np.random.default_rng(seed)
    columns = [np.ones(60)]
    for kind in kinds:
        earlier = np.column_stack(columns)
        made = {
            "new": rng.normal(size=60) * 10.0 ** rng.integers(-2, 3),
            "sum": earlier @ rng.normal(size=len(columns)),
            "zero": np.zeros(60),
            "copy": columns[-1],
        }
        columns.append(made[kind])
    x, y = np.column_stack(columns), rng.poisson(3.0, 60).astype(float)
    aliased = np.array([False] + [kind != "new" for kind in kinds])
    found, plain = fit_irls(x, y, pg.poisson()), fit_irls(x[:, ~aliased], y, pg.poisson())
    assert_array_equal(found.aliased, aliased)
    assert not found.beta[aliased].any()
    assert_allclose(found.beta[~aliased], plain.beta, rtol=1e-8)
    assert_allclose(unscaled_covariance(found), unscaled_covariance(plain), rtol=1e-7)


def test_aliased_columns_are_found_at_a_tight_epsilon_too():
    x, y, *_ = sample(300, 3)
    found = fit_irls(np.column_stack([x, x @ [0.1, 0.3, 0.7]]), y, pg.poisson(), epsilon=1e-15)
    assert found.aliased.tolist() == [False, False, False, True]


def test_a_start_on_an_aliased_column_passes_to_the_others():
    x, y, *_ = sample(300, 2)
    doubled = fit_irls(x[:, [0, 1, 1]], y, pg.poisson(), start=np.array([-1, 0.1, 0.2]), maxit=1)
    plain = fit_irls(x, y, pg.poisson(), start=np.array([-1, 0.3]), maxit=1)
    assert_allclose(doubled.beta, [*plain.beta, 0], rtol=1e-11)


def test_more_columns_than_rows_keeps_the_first_and_fits_exactly():
    x, y, *_ = sample(4, 7)
    found = fit_irls(x, y, pg.gaussian())
    assert found.aliased.tolist() == [False] * 4 + [True] * 3
    assert_allclose(found.mu, y)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_columns_whose_squares_leave_the_range_of_floats_still_fit(scale):
    x, y, *_ = sample(100, 3)
    found = fit_irls(x * [1, scale, 1], y, pg.poisson())
    assert_allclose(found.beta * [1, scale, 1], fit_irls(x, y, pg.poisson()).beta, rtol=1e-10)


def test_inputs_are_left_unchanged():
    inputs = (*sample(300, 3), np.array([-0.5, 0.0, 0.0]))
    before = [values.copy() for values in inputs]
    x, y, weights, offset, start = inputs
    fit_irls(x, y, pg.gaussian(), weights=weights, offset=offset)
    fit_irls(x, y, pg.poisson(), start=start)
    fit_irls(x, y, pg.poisson(), eta_start=offset)
    for values, copy in zip(inputs, before, strict=True):
        assert_array_equal(values, copy)


@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.parametrize("n", [5, 256, 700])
def test_a_pass_has_the_cross_products_of_every_width(level, n):
    rng = np.random.default_rng(n)
    for p in range(1, 22):
        x, y = np.asfortranarray(rng.standard_normal((n, p))), rng.standard_normal(n)
        with use_vector_level(level):
            rows = Sweeps(x, y, kernel_codes(pg.gaussian()), None, None, np.zeros(n))
            rows.run(np.zeros(p), Reduction.GRAM, None)
        both = np.column_stack([x, y])
        np.testing.assert_allclose(rows.lower_gram(), np.tril(both.T @ both), 1e-12, 1e-11)
