"""The criteria's kernels beside NumPy twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel._ext import selection as kernels
from pygeesel.families.family import (
    kernel_codes,
)
from pygeesel.marginal.clusters import Clusters

VARIANCES = ("constant", "mu(1-mu)", "mu", "mu^2", "mu^3")


def ragged(rng, count=30, visits=5):
    seen = rng.random((count, visits)) < 0.7
    seen[0], seen[:, 1] = True, True
    return seen, Clusters(np.r_[0, seen.sum(axis=1).cumsum()], np.nonzero(seen)[1])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "family", [*(pg.quasi(variance=name) for name in VARIANCES), pg.negative_binomial(1.5)]
)
def test_row_sums_equal_the_familys_own_formulas(family, weighted, vector_level):
    y, mu, w = np.random.default_rng(0).uniform(0.05, 0.95, (3, 1001))
    sd, weights = np.zeros(1001), w if weighted else np.ones(1001)
    found = kernels.row_sums(
        vector_level, kernel_codes(family), y, mu, w if weighted else None, 1, 1001, sd
    )
    a, q = family.variance(mu) / weights, weights * family.variance.quasi_likelihood(y, mu)
    assert_allclose(found, [q[1:].sum(), np.log(a[1:]).sum()], rtol=1e-12)
    assert_allclose(sd, np.r_[0, np.sqrt(a[1:])], rtol=1e-14)


@given(st.integers(1, 700), st.integers(1, 9))
def test_the_rotated_gram_matrix_is_that_of_the_rotated_rows(vector_level, n, p):
    rng = np.random.default_rng(n)
    x, root, slope = rng.normal(size=(p, n)).T, rng.normal(size=(p, p)).T, rng.normal(size=n)
    kernels.add_rotated_gram(vector_level, x, slope, root, gram := np.zeros((p, p)))
    rows = slope[:, None] * (x @ root)
    assert_allclose(gram, np.tril(rows.T @ rows), atol=1e-10)


@given(st.integers(1, 8), st.integers(0, 3))
def test_eigenvalues_are_those_of_the_product_with_exact_zeros(p, lost):
    rng = np.random.default_rng(p)
    a, b = rng.normal(size=(p, max(p - lost, 1))), rng.normal(size=(p, 3 * p))
    a, b = a @ a.T, b @ b.T
    for factor, product in ((None, a), (np.tril(b), a @ b)):
        found = kernels.eigenvalues(np.tril(a), factor, 2.0, 1e-13)
        assert_allclose(found, np.sort(np.linalg.eigvals(product / 2).real), atol=1e-10)
        assert found.count(0) == min(lost, p - 1)
    assert kernels.eigenvalues(a, -b, 1.0, 1e-13) is None


@given(st.integers(0, 10**6))
def test_the_covariance_ratio_is_that_of_the_dense_means(seed):
    rng = np.random.default_rng(seed)
    seen, clusters = ragged(rng)
    e, sd = rng.normal(size=seen.shape) * seen, rng.uniform(1, 2, seen.shape) * seen
    working = rng.normal(size=(5, 5))  # Indefinite, so that the determinant takes both signs.
    working += working.T
    sums = np.zeros((5, 5, 3))
    kernels.add_visit_moments(clusters.starts, clusters.positions, e[seen], sd[seen], 0, 30, sums)
    counts = seen.T @ (1.0 * seen)
    ratio = np.linalg.solve(3 * working * (sd.T @ sd) / counts, (e * sd).T @ (e * sd) / counts)
    gap = ratio - np.eye(5)
    expected = [kernels.DEFINED, np.trace(gap @ gap), np.linalg.det(ratio)]
    assert_allclose(kernels.covariance_ratio(sums, working, 3.0), expected, rtol=1e-8)
    assert kernels.covariance_ratio(sums, 0 * working, 3.0)[0] == kernels.SINGULAR


@given(st.integers(0, 10**6))
def test_the_estimating_functions_are_those_of_zhu_and_zhu(seed):
    rng = np.random.default_rng(seed)
    seen, clusters = ragged(rng)
    e, lags = rng.normal(size=seen.shape) * seen, rng.random(4)
    scores, root, out = rng.normal(size=(2, 30)).T, rng.normal(size=(2, 2)).T, np.empty((6, 30))
    rows = (clusters.starts, clusters.positions, e[seen], scores, root, lags, 1.5)
    for span in ((0, 11), (11, 30)):
        kernels.fill_functions(*rows, *span, out)
    by_lag = [
        (e[:, k:] * e[:, :-k]).sum(1) - 1.5 * a * ((seen[:, k:] & seen[:, :-k]).sum(1) - 2 / 30)
        for k, a in enumerate(lags, 1)
    ]
    assert_allclose(out, np.vstack([(scores @ root).T, *by_lag]), atol=1e-12)
