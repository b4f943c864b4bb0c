"""The compiled iteration of small GEEs, against the general loop."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel._ext.moments import decay_sums, neighbour_sums
from pygeesel.errors import FitError
from pygeesel.marginal.clusters import Clusters, offsets_of
from pygeesel.marginal.compiled import Rules, iterate_compiled
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import iterate, solve
from pygeesel.marginal.structures import structure
from pygeesel.regression.solver import fit_irls
from pygeesel.runtime.vectors import use_vector_level
from tests.marginal.test_solver import random_clusters

FAMILIES = [pg.gaussian(), pg.poisson(), pg.binomial(), pg.binomial("probit"), pg.Gamma("log")]
SIMPLE = ["independence", "exchangeable", "ar1"]


def started(seed, family, count=60, visits=4, p=3, missed=0.0, weighted=False, offset=False):
    rng = np.random.default_rng(seed)
    clusters = random_clusters(rng, count, visits, missed)
    n = clusters.n_rows
    x = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    shift = rng.normal(0, 0.1, n) if offset else None
    weights = rng.integers(0, 5, n).astype(float) if weighted else None
    mu = family.link.linkinv(0.3 * x[:, -1] + rng.normal(0, 0.4, clusters.count)[clusters.owners])
    y = {
        "gaussian": lambda: rng.normal(mu),
        "poisson": lambda: rng.poisson(mu),
        "binomial": lambda: rng.random(n) < mu,
        "Gamma": lambda: rng.gamma(3, mu),
    }[family.name]()
    problem = GeeProblem(x, y, weights, shift, family, clusters)
    return problem, fit_irls(problem.x, problem.y, family, weights=weights, offset=shift).beta


def rules(estimator="gee", tol=1e-6, maxiter=25, scale=(False, None), alpha=None):
    return Rules(estimator, tol, maxiter, *scale, alpha, False)


def check_same(problem, chosen, start, how, compiled):
    plain, close = iterate(problem, chosen, start, how, False), {"rtol": 1e-8, "atol": 1e-9}
    assert (compiled.iterations, compiled.converged) == (plain.iterations, plain.converged)
    assert compiled.working.kind == plain.working.kind
    assert compiled.working.gaps is plain.working.gaps
    assert_allclose(compiled.working.alpha, plain.working.alpha, **close)
    for name in ("beta", "scale", "alpha", "evaluated"):
        assert_allclose(getattr(compiled, name), getattr(plain, name), err_msg=name, **close)
    for name in ("root", "step", "squares", "quadratic_form", "rotated_meat", "scores"):
        ours, theirs = getattr(compiled.equations, name), getattr(plain.equations, name)
        assert_allclose(ours, theirs, err_msg=name, **close)


@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(FAMILIES),
    shape=st.tuples(st.integers(50, 150), st.integers(2, 7), st.integers(1, 9)),
    missed=st.sampled_from([0.0, 0.3]),
    extras=st.tuples(st.booleans(), st.booleans()),
    corstr=st.sampled_from(SIMPLE),
    estimator=st.sampled_from(["gee", "geepack"]),
    stopping=st.tuples(st.sampled_from([1e-3, 1e-8]), st.sampled_from([1, 2, 25])),
    scale=st.sampled_from([(False, None), (False, 3.0), (True, None), (True, 1.5)]),
    alpha=st.sampled_from([None, 0.2]),
    level=st.integers(0, 2),
)
@settings(max_examples=250)
def test_the_compiled_iteration_stops_where_the_general_loop_does(
    seed, family, shape, missed, extras, corstr, estimator, stopping, scale, alpha, level
):
    problem, start = started(seed, family, *shape, missed, *extras)
    chosen = structure(corstr)
    alpha = None if alpha is None else np.full(chosen.size(problem.clusters), alpha)
    how = rules(estimator, *stopping, scale, alpha)
    with use_vector_level(level):
        if (compiled := iterate_compiled(problem, chosen, start, how)) is not None:
            check_same(problem, chosen, start, how, compiled)


@pytest.mark.parametrize("corstr", SIMPLE)
@pytest.mark.parametrize("estimator", ["gee", "geepack"])
@pytest.mark.parametrize("shape", [(60, 4, 3), (700, 2, 2), (3, 400, 16)])
def test_ordinary_fits_are_compiled(corstr, estimator, shape):
    (problem, start), how = started(1, pg.poisson(), *shape), rules(estimator)
    compiled = iterate_compiled(problem, structure(corstr), start, how)
    check_same(problem, structure(corstr), start, how, compiled)
    solution = solve(problem, structure(corstr), start=start, estimator=estimator, tol=how.tol)
    assert np.array_equal(solution.beta, compiled.beta)


def test_nearly_collinear_columns_are_left_to_the_general_loop():
    problem, _ = started(2, pg.gaussian())
    x = problem.x + np.array([0, 1e5, 0])
    problem = GeeProblem(x, problem.y, None, None, problem.family, problem.clusters)
    start = np.linalg.lstsq(x, problem.y)[0]
    assert iterate_compiled(problem, structure("ar1"), start, rules()) is None
    assert solve(problem, structure("ar1"), start=start).converged


@pytest.mark.parametrize(
    ("y", "message"),
    [(np.zeros(8), "all zero"), (np.repeat([1.0, -1, 2, -2], 2), "not positive definite")],
)
def test_a_correlation_that_cannot_be_estimated_keeps_its_error(y, message):
    problem = GeeProblem(np.ones((8, 1)), y, None, None, pg.gaussian(), Clusters.balanced(4, 2))
    with pytest.raises(FitError, match=message):
        solve(problem, structure("exchangeable"), start=np.zeros(1))


@given(st.integers(0, 10**6), st.integers(2, 9), st.floats(-0.95, 0.95))
@settings(max_examples=30)
def test_the_sums_for_ar1_are_those_over_all_pairs(seed, visits, alpha):
    rng = np.random.default_rng(seed)
    clusters = Clusters(offsets_of(np.append(rng.integers(1, visits, 20), visits)))
    v, (first, second) = rng.standard_normal(clusters.n_rows), clusters.pairs()
    lag = second - first
    slope = lag * alpha ** (lag - 1)
    expected = [slope @ (v[first] * v[second]), slope @ alpha**lag, slope @ slope]
    scratch = np.empty(visits, dtype=np.int64)
    assert_allclose(decay_sums(v, clusters.starts, alpha, scratch), expected, atol=1e-11)

    clusters = random_clusters(rng, 20, visits, 0.4)
    v = rng.standard_normal(clusters.n_rows)
    found = neighbour_sums(v, clusters.starts, clusters.gaps)
    assert_allclose(found, clusters.lag_sums(v, 1)[1:, 0], atol=1e-12)
