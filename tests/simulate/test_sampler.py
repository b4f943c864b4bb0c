import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pygeesel.simulate.dependence import Dependence
from pygeesel.simulate.distributions import Normal
from pygeesel.simulate.margins import Margins
from pygeesel.simulate.nearest import nearest_roots
from pygeesel.simulate.sampler import Sampler
from tests.simulate.test_margins import REFERENCE


def latent_sampler(matrix, **options):
    dependence = Dependence(lambda i, j: matrix[i, j], 1, latent=True)
    margins = Margins(Normal(np.zeros(len(matrix))), None)
    return Sampler(margins, dependence, np.arange(len(matrix)), **options)


def covariance(sampler, order):
    """The draws are linear in the noise, so the identity's image gives their exact covariance."""
    image = sampler.transform(np.eye(order))
    return image.T @ image


def random_symmetric(order, seed):
    lower = np.tril(np.random.default_rng(seed).uniform(-1, 1, (order, order)), -1)
    return lower + lower.T + np.eye(order)


def test_repairs_equal_recorded_near_pd(recorded):
    for case in recorded("simulate")["repairs"]:
        matrix = np.array(case["given"], dtype=float)
        assert_allclose(covariance(latent_sampler(matrix), len(matrix)), case["nearest"], atol=1e-8)
        (root,) = nearest_roots(matrix[None], rounds=500, tolerance=1e-10)
        assert_allclose(root @ root.T, case["nearest"], atol=1e-8)


def test_repair_equals_live_near_pd_and_reports_the_largest_change(r):
    matrix = random_symmetric(40, 1)
    r.run("source(path, local = TRUE)", path=str(REFERENCE))
    theirs, sampler = r("nearest_correlation(m)", m=matrix), latent_sampler(matrix)
    assert_allclose(covariance(sampler, 40), theirs, atol=1e-8)
    assert sampler.repair.largest_shift == pytest.approx(np.abs(theirs - matrix).max())


def test_repair_gives_highams_published_example():
    repaired = covariance(latent_sampler(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])), 3)
    assert_allclose(repaired[0], [1, 0.7607, 0.1573], atol=5e-5)


@given(st.integers(2, 9), st.integers(0, 1000), st.booleans())
def test_any_repair_keeps_unit_variances(order, seed, quick):
    sampler = latent_sampler(random_symmetric(order, seed), quick=quick)
    assert_allclose(covariance(sampler, order).diagonal(), 1, atol=1e-9)


def test_a_quick_repair_of_a_large_matrix_is_valid_and_honest():
    matrix = 0.93 * np.eye(480) + 0.07 * random_symmetric(480, 2)
    sampler = latent_sampler(matrix, quick=True)
    achieved = covariance(sampler, 480)
    assert_allclose(achieved.diagonal(), 1, atol=1e-9)
    assert sampler.repair.largest_shift == pytest.approx(np.abs(achieved - matrix).max())


@given(st.lists(st.integers(0, 3), min_size=2, max_size=12), st.integers(0, 1000), st.floats(0, 1))
def test_collapsing_equal_rows_changes_nothing_even_under_repair(labels, seed, strength):
    groups = np.unique(labels, return_inverse=True)[1]
    between = strength * random_symmetric(4, seed)
    between[np.diag_indices(4)] = strength * np.array([0.9, 0.3, -0.4, 0.6])
    matrix = between[np.ix_(groups, groups)]
    np.fill_diagonal(matrix, 1)
    collapsed = latent_sampler(matrix, groups=groups)
    assert collapsed.order == groups.max() + 1
    full = covariance(latent_sampler(matrix), len(matrix))
    assert_allclose(covariance(collapsed, len(matrix)), full, atol=1e-7)


def test_a_singular_matrix_needs_no_repair():
    matrix = np.array([[1, 1, -0.5], [1, 1, -0.5], [-0.5, -0.5, 1]])
    sampler = latent_sampler(matrix)
    assert sampler.repair is None
    assert_allclose(covariance(sampler, 3), matrix, atol=1e-14)
