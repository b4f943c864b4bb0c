"""The kernels and the array-level solver, against plain dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from pygeesel._ext import gee as kernels
from pygeesel._ext.moments import square_sums
from pygeesel.marginal.clusters import Clusters, offsets_of
from pygeesel.marginal.solver import GeeProblem, solve
from pygeesel.marginal.structures import structure
from pygeesel.regression.solver import fit_irls
from tests.marginal.samples import (
    dense_clusters,
    information,
    naive_variance,
    robust_variance,
    scores,
)

STRUCTURES = [
    ("independence", 1),
    ("exchangeable", 1),
    ("ar1", 1),
    ("AR-M", 2),
    ("stat_M_dep", 2),
    ("stationary", 1),
    ("non_stat_M_dep", 2),
    ("unstructured", 1),
]


def random_clusters(rng, count, visits, missed):
    present = rng.random((count, visits)) >= missed
    present[:2] = True
    present = present[present.any(axis=1)]
    return Clusters(offsets_of(present.sum(axis=1)), np.nonzero(present)[1])


def random_problem(seed, count=90, visits=5, missed=0.0, p=3, levels=0):
    rng = np.random.default_rng(seed)
    clusters = random_clusters(rng, count, visits, missed)
    n = clusters.n_rows
    x = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    if levels:
        x = np.insert(x, [2], np.eye(levels)[rng.integers(levels, size=n), 1:], axis=1)
    shared = np.repeat(rng.normal(0, 0.2, clusters.count), clusters.sizes)
    weights, offset = rng.uniform(0.5, 2, n), rng.normal(0, 0.1, n)
    y = rng.poisson(np.exp(1 + 0.3 * x[:, 1] + offset + shared))
    return GeeProblem(x, y, weights, offset, pg.poisson(), clusters)


def solved(problem, chosen, **options):
    glm = fit_irls(
        problem.x, problem.y, problem.family, weights=problem.weights, offset=problem.offset
    )
    return solve(problem, chosen, start=glm.beta, **{"tol": 1e-11, "maxiter": 100, **options})


def check_against_dense(solution):
    problem, scale = solution.problem, solution.scale
    clusters = problem.clusters
    rows = np.split(np.arange(clusters.n_rows), clusters.starts[1:-1])
    full = solution.working_correlation
    blocks = [full[np.ix_(clusters.positions[at], clusters.positions[at])] for at in rows]
    model = (problem.x, problem.y, problem.weights, problem.offset, problem.family, solution.beta)
    parts = dense_clusters(*model, rows, blocks)
    bread, by_cluster = information(parts) / scale, scores(parts) / scale
    naive = np.linalg.inv(bread)
    close = {"rtol": 1e-9, "atol": 1e-9}
    assert solution.converged
    assert_allclose(naive @ by_cluster.sum(axis=0), 0, atol=1e-9)
    root = solution.equations.root
    assert_allclose(np.linalg.inv(root @ root.T) / solution.scale, bread, **close)
    assert_allclose(solution.pulls(), by_cluster @ naive, **close)
    assert_allclose(naive_variance(solution), naive, **close)
    assert_allclose(robust_variance(solution), naive @ by_cluster.T @ by_cluster @ naive, **close)
    assert_allclose(solution.quadratic_form, sum(c.S @ np.linalg.solve(c.V, c.S) for c in parts))
    assert_allclose(solution.log_determinant, sum(np.linalg.slogdet(R)[1] for R in blocks), **close)
    plain = dense_clusters(*model, rows, [np.eye(len(at)) for at in rows])
    assert_allclose(solution.independence_information, information(plain), **close)


@pytest.mark.parametrize(("corstr", "order"), STRUCTURES)
@pytest.mark.parametrize(("missed", "estimator"), [(0.0, "gee"), (0.3, "geepack")])
def test_every_structure_solves_the_dense_equations(corstr, order, missed, estimator, vector_level):
    problem = random_problem(1, missed=missed)
    check_against_dense(solved(problem, structure(corstr, order), estimator=estimator))


@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "stat_M_dep"])
def test_clusters_longer_than_a_block_solve_the_dense_equations(corstr):
    check_against_dense(solved(random_problem(2, 4, 300, missed=0.05), structure(corstr)))


@pytest.mark.parametrize("corstr", ["independence", "exchangeable", "ar1", "unstructured"])
def test_a_large_factor_takes_the_sparse_path_to_the_same_answer(corstr):
    problem = random_problem(3, 480, 5, missed=0.1, levels=40)
    assert problem._compressed is not None
    check_against_dense(solved(problem, structure(corstr)))


@given(st.integers(0, 10**6), st.integers(1, 14), st.integers(2, 7), st.floats(0, 0.5))
@settings(max_examples=20)
def test_whitening_is_exact_for_any_width_and_pattern_of_visits(seed, p, visits, missed):
    problem = random_problem(seed, 70, visits, missed, p=max(p, 2))
    rng = np.random.default_rng(seed)
    matrix = np.corrcoef(rng.standard_normal((visits, visits + 5)))
    check_against_dense(solved(problem, structure("fixed", R=matrix)))


@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "unstructured"])
def test_results_are_identical_for_any_number_of_threads(corstr):
    problem, results = random_problem(4, 12_000, 5, missed=0.1, p=18), []
    assert len(problem._dense.edges) > 3
    try:
        for threads in (1, 3):
            pg.set_threads(threads)
            solution = solved(problem, structure(corstr), tol=1e-3)
            results.append([*solution.beta, *solution.alpha, *robust_variance(solution).ravel()])
    finally:
        pg.set_threads(None)
    assert_array_equal(*results)


def test_an_ill_conditioned_design_keeps_its_digits():
    problem = random_problem(5)
    change = np.array([[1, 1e4, 0], [0, 1, 1], [0, 0, 1e-3]])
    tilted = GeeProblem(
        problem.x @ change,
        problem.y,
        problem.weights,
        problem.offset,
        pg.poisson(),
        problem.clusters,
    )
    plain, hard = (solved(q, structure("ar1"), tol=1e-8) for q in (problem, tilted))
    back = np.linalg.inv(change)
    assert_allclose(hard.beta, back @ plain.beta, rtol=1e-7)
    assert_allclose(robust_variance(hard), back @ robust_variance(plain) @ back.T, rtol=1e-7)


def test_resampled_clusters_count_as_new_ones():
    problem = random_problem(6, missed=0.3)
    twice = problem.take(np.tile(np.arange(problem.clusters.count), 2))
    once, doubled = (solved(q, structure("ar1"), estimator="geepack") for q in (problem, twice))
    assert_allclose(doubled.beta, once.beta)
    assert_allclose(robust_variance(doubled), robust_variance(once) / 2)


@given(st.integers(0, 10**6), st.floats(-0.9, 0.9))
def test_sums_over_pairs_equal_those_over_a_list_of_the_pairs(seed, alpha):
    rng = np.random.default_rng(seed)
    clusters = random_clusters(rng, 12, 6, 0.4)
    v, w = rng.standard_normal(clusters.n_rows), rng.random(clusters.n_rows)
    owner, at = np.repeat(np.arange(clusters.count), clusters.sizes), clusters.positions
    j, k = np.nonzero(np.triu(owner[:, None] == owner, 1))
    lag, products = at[k] - at[j], v[j] * v[k]
    assert_array_equal(clusters.pairs(), (j, k))
    mean_squares = (v**2 / clusters.sizes[owner]).sum()
    assert_allclose(square_sums(v, clusters.starts), [v @ v, mean_squares, products.sum()])
    by_visit, by_lag, counts = np.zeros((6, 6)), *np.zeros((2, clusters.count, 5))
    np.add.at(by_visit, (at[j], at[k]), products)
    np.add.at(by_lag, (owner[j], lag - 1), products)
    np.add.at(counts, (owner[j], lag - 1), 1)
    assert_allclose(clusters.visit_sums(v), by_visit)
    expected = np.sum([by_lag, by_lag / np.maximum(counts, 1), counts > 0], axis=1)
    assert_allclose(clusters.lag_sums(v, 3), expected[:, :3])

    rho, slope = alpha**lag, lag * alpha ** (lag - 1)
    out, neighbours = np.empty((3, clusters.count)), np.empty(len(v))
    kernels.ar1_sums(v, w, clusters.starts, clusters.gaps, alpha, out)
    terms = [slope * products, slope * rho * w[j] * w[k], slope**2 * w[j] * w[k]]
    assert_allclose(out, [np.bincount(owner[j], t, clusters.count) for t in terms], atol=1e-12)
    kernels.ar1_neighbours(v, clusters.starts, clusters.gaps, alpha, neighbours)
    expected = np.bincount(j, slope * v[k], len(v)) + np.bincount(k, slope * v[j], len(v))
    assert_allclose(neighbours, expected, atol=1e-12)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=30))
def test_the_counting_sort_is_stable(codes):
    codes, order = np.array(codes), np.empty(len(codes), dtype=np.int64)
    kernels.sort_by_code(codes, None, offsets_of(np.bincount(codes)), order)
    assert_array_equal(order, np.argsort(codes, kind="stable"))
