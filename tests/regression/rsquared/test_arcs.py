import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import pygeesel as pg
from pygeesel.regression.rsquared.arcs import total_variation

NAMES = ("constant", "mu", "mu(1-mu)", "mu^2", "mu^3")
VARIANCES = [pg.quasi(variance=name).variance for name in NAMES]
VARIANCES += [pg.negative_binomial(theta).variance for theta in (0.01, 2, 1e15)]


def dense(variance, y, mu):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    places = mu[:, None] + (y - mu)[:, None] * (nodes + 1) / 2
    return (np.hypot(1, variance.slope(places)) @ weights * (y - mu) / 2) ** 2


@pytest.mark.parametrize("variance", VARIANCES, ids=lambda v: f"{v.name} {v.theta}")
def test_the_kernel_equals_quadrature(variance, vector_level):
    y, mu, weights = np.random.default_rng(1).uniform(0, min(variance.bounds[1], 3), (3, 601))
    y[0], y[1] = 0, mu[1]
    arcs = dense(variance, y, mu)
    assert total_variation(variance, y, mu) == pytest.approx(arcs.sum(), rel=1e-12)
    assert total_variation(variance, y, mu, weights) == pytest.approx(weights @ arcs, rel=1e-12)


@given(st.sampled_from(VARIANCES), st.floats(-12, 12), st.floats(-5, 1))
def test_an_arc_keeps_its_digits_at_any_scale(variance, size, gap):
    start = min(10**size, variance.bounds[1] / 11)
    end = start * (1 + 10**gap)
    length = quad(lambda t: np.hypot(1, variance.slope(t)), start, end, epsabs=0)[0]
    ours = total_variation(variance, np.array([start]), np.array([end]))
    assert ours == pytest.approx(length**2, rel=1e-8, abs=0)


def test_the_sum_is_the_same_for_any_number_of_threads():
    y, mu = np.random.default_rng(2).random((2, 300_000))
    totals = set()
    try:
        for threads in (1, 3):
            pg.set_threads(threads)
            totals.add(total_variation(VARIANCES[2], y, mu))
    finally:
        pg.set_threads(None)
    assert len(totals) == 1
