"""One seed gives the same draws whatever a processor does to the last bits on the way."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from pygeesel.runtime import use_vector_level
from pygeesel.simulate.responses import draw_responses
from tests.simulate.test_sampler import latent_sampler, random_symmetric

SCATTERED = np.random.default_rng(0).uniform(0, 7, (64, 2))
GRID = np.indices((7, 7)).reshape(2, -1).T


def jolted(values, seed):
    """Move each value by a few units in its last place."""
    steps = np.random.default_rng(seed).integers(-4, 5, np.shape(values))
    return values * (1 + steps * 2.0**-52)


def singular(order, seed):
    vectors = np.random.default_rng(seed).normal(size=(order, order - 1))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors @ vectors.T


MATRICES = {
    "impossible": random_symmetric,
    "singular": singular,
    "least exchangeable": lambda order, _: np.where(np.eye(order), 1, -1 / (order - 1)),
    "banded": lambda order, _: np.eye(order) + 0.8 * np.eye(order, k=-1),
}


@pytest.mark.parametrize("trials", [1, 10])
@pytest.mark.parametrize("sites", [SCATTERED, GRID], ids=["scattered", "grid"])
def test_a_repaired_field_is_the_same_on_every_vector_path(vector_level, sites, trials):
    def draw():
        with pytest.warns(pg.PygeeselWarning, match="nearest"):
            return pg.simulate.spatial_binary(
                0.3, sites, "spherical", alpha=(6, 3), trials=trials, size=50, seed=1
            )

    here = draw()
    with use_vector_level(0):
        assert_array_equal(draw(), here)


def test_a_repaired_field_is_the_same_with_the_plainest_kernels_of_blas():
    script = """
import numpy as np, pygeesel as pg
sites = np.indices((9, 9)).reshape(2, -1).T
print(pg.simulate.spatial_binary(0.3, sites, "spherical", alpha=(6, 3), size=20, seed=1).tolist())
"""
    plainest = "Nehalem" if platform.machine() in ("x86_64", "AMD64") else "ARMV8"
    here, elsewhere = (
        subprocess.run(
            [sys.executable, "-c", script], env=os.environ | more, capture_output=True, check=True
        ).stdout
        for more in ({}, {"PYGEESEL_PORTABLE": "1", "OPENBLAS_CORETYPE": plainest})
    )
    assert here == elsewhere


@pytest.mark.parametrize("kind", MATRICES)
@given(order=st.integers(3, 20), seed=st.integers(0, 1000))
def test_rounding_in_a_latent_matrix_does_not_choose_its_root(kind, order, seed):
    matrix = MATRICES[kind](order, seed)
    roots = [latent_sampler(m).correlate(np.eye(order)) for m in (matrix, jolted(matrix, seed))]
    assert_allclose(*roots, atol=1e-8)


@pytest.mark.parametrize("kind", MATRICES)
@given(order=st.integers(3, 20), seed=st.integers(0, 1000))
def test_rounding_does_not_change_the_draws_of_small_clusters(kind, order, seed):
    matrix, count = MATRICES[kind](order, seed), 60

    def draw(matrix_of):
        return draw_responses(
            pg.gaussian(),
            np.zeros(count * order),
            nsim=2,
            rng=np.random.default_rng(1),
            starts=order * np.arange(count + 1),
            correlation=matrix_of,
        ).values

    assert_allclose(draw(lambda k: jolted(matrix, seed + k)), draw(lambda k: matrix), atol=1e-8)


@pytest.mark.parametrize(
    ("family", "mean", "trials", "dispersion"),
    [
        (pg.binomial(), 0.5, None, 1),
        (pg.binomial(), 0.3, 100, 1),
        (pg.binomial(), 0.4, 99, 1),
        (pg.quasibinomial(), 0.5, 4, 2),
        (pg.poisson(), 10, None, 1),
        (pg.quasipoisson(), 2, None, 3),
        (pg.quasipoisson(), 4, None, 0.5),
        (pg.Gamma(), 3, None, 1),
    ],
)
def test_a_fit_that_lands_on_a_round_value_draws_alike_from_either_side(
    family, mean, trials, dispersion
):
    def draw(means, dispersion):
        weights = trials and np.full(len(means), float(trials))
        rng = np.random.default_rng(1)
        return draw_responses(
            family, means, nsim=5, rng=rng, weights=weights, dispersion=dispersion
        ).values

    means = np.full(30, float(mean))
    for step in (-(2.0**-51), 2.0**-51):
        assert_allclose(draw(jolted(means, 0), dispersion * (1 + step)), draw(means, dispersion))


def test_draws_that_need_no_repair_are_numpys_own():
    rng, means = np.random.default_rng, np.array([0.5, 3, 10, 47.3])
    draws = draw_responses(pg.poisson(), means, nsim=9, rng=rng(1)).values
    assert_array_equal(draws, rng(1).poisson(means, (9, 4)))
    matrix = 0.9 ** np.abs(np.subtract.outer(range(4), range(4)))
    expected = means + rng(1).standard_normal((9, 4)) @ np.linalg.cholesky(matrix).T
    assert_allclose(pg.simulate.normal(means, corr=matrix, size=9, seed=1), expected)
