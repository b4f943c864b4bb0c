"""geepack's first step is under independence, and is left out where the glm has settled it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.compiled import Rules
from pygeesel.marginal.moments import GeepackMoments
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import iterate
from pygeesel.marginal.structures import structure
from pygeesel.regression.solver import fit_irls
from tests.marginal.test_compiled import FAMILIES, started
from tests.traps.fitters import said


def glm_of(problem, **options):
    extras = {"weights": problem.weights, "offset": problem.offset}
    return fit_irls(problem.x, problem.y, problem.family, **extras, **options)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from(FAMILIES),
    st.sampled_from(["exchangeable", "ar1", "unstructured"]),
    st.booleans(),
    st.sampled_from([1e-3, 1e-8, 1e-12]),
    st.sampled_from([1, 25]),
    st.sampled_from([(False, None), (True, None), (True, 3.0)]),
)
def test_leaving_the_step_out_changes_nothing(
    seed, family, corstr, weighted, epsilon, maxiter, scale
):
    problem, _ = started(seed, family, 300, weighted=weighted, offset=True)
    glm = glm_of(problem, epsilon=epsilon)
    rules = Rules("geepack", 1e-4, maxiter, *scale, None, False)
    quick = rules._replace(starts_at_root=glm.is_at_root(family, len(problem.y)))
    ours, plain = (iterate(problem, structure(corstr), glm.beta, r, False) for r in (quick, rules))
    assert (ours.iterations, ours.converged) == (plain.iterations, plain.converged)
    for name in ("beta", "scale", "alpha"):
        assert_allclose(getattr(ours, name), getattr(plain, name), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(("link", "expected"), [("logit", True), ("probit", False)])
def test_only_newton_steps_prove_a_root(link, expected):
    problem, _ = started(1, pg.binomial(link))
    assert glm_of(problem, epsilon=1e-14).is_at_root(problem.family, len(problem.y)) is expected
    assert not glm_of(problem, maxit=1).is_at_root(problem.family, len(problem.y))


def test_moments_summed_in_chunks_are_those_of_the_whole():
    e = np.random.default_rng(1).standard_normal((50_001, 3)) + np.linspace(0, 1, 50_001)[:, None]
    problem = GeeProblem(
        np.ones((e.size, 1)), e.ravel(), None, None, pg.gaussian(), Clusters.balanced(*e.shape)
    )
    moments, products = GeepackMoments(problem, e.ravel(), None), e.T @ e / len(e) / np.mean(e**2)
    assert_allclose(moments.all_pairs(), products[np.triu_indices(3, 1)].mean(), rtol=1e-12)
    score = products[0, 1] + products[1, 2] - 2 * 0.3 + 0.6 * (products[0, 2] - 0.09)
    assert_allclose(moments.autoregressive(0.3), 0.3 + score / (2 + 0.6**2), rtol=1e-12)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
@pytest.mark.parametrize("separated", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_glm_fitted_as_a_start_has_the_same_coefficients_and_verdicts(
    family, separated, weighted
):
    problem, _ = started(2, family, 3000, weighted=weighted)
    if separated and family.name in ("poisson", "binomial"):
        problem.x[:, 1] = np.arange(len(problem.y)) < 3
        problem.y[:3] = 0
    start, full = glm_of(problem, as_start=True), glm_of(problem)
    for name in ("beta", "iterations", "converged", "moving_rows", "last_change"):
        assert np.array_equal(getattr(start, name), getattr(full, name))
    assert_allclose(start.deviance, full.deviance, rtol=1e-10)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_gee_takes_over_the_conditioning_of_its_glm(shuffled):
    rng, id = np.random.default_rng(3), np.arange(12_000) // 4
    id = rng.permutation(id) if shuffled else id
    data = {"id": id, "year": rng.integers(2011, 2016, len(id))}
    data["y"] = rng.poisson(np.exp(rng.normal(size=3000)[id] / 2))
    options = {"id": "id", "corstr": "exchangeable", "epsilon": 1e-7}
    raw, centred = (
        said(pg.geeglm, f"y ~ {year} + I({year}^2)", "poisson", data, **options)[0].tidy()
        for year in ("year", "I(year - 2013)")
    )
    assert_allclose(*(each.iloc[-1, 1:3].astype(float) for each in (raw, centred)), rtol=1e-7)
