"""The criteria of a stack of small fits, against those of each fit alone."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.marginal.clusters import Clusters
from pygeesel.marginal.problem import GeeProblem
from pygeesel.marginal.solver import solve
from pygeesel.marginal.structures import structure
from pygeesel.runtime.vectors import use_vector_level
from pygeesel.selection.definitions import NAMES, evaluate, evaluate_all
from pygeesel.selection.evidence import Evidence
from tests.marginal.test_compiled import FAMILIES, SIMPLE, started


def check_same(fits):
    values, reasons = evaluate_all(fits, NAMES)
    alone = [evaluate(fit) for fit in fits]
    assert_allclose(values.T, [own for own, _ in alone], rtol=1e-8, atol=1e-10)
    assert reasons == [own for _, own in alone]


@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(FAMILIES),
    shape=st.tuples(st.integers(80, 300), st.integers(2, 7), st.integers(1, 6)),
    missed=st.sampled_from([0.0, 0.2]),
    estimator=st.sampled_from(["gee", "geepack", "pseudolikelihood"]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    level=st.integers(0, 2),
)
@settings(max_examples=30)
def test_stacking_changes_no_criterion(seed, family, shape, missed, estimator, flags, level):
    (scale_fix, constant, weighted), fits = flags, []
    for own in (seed, seed + 1):
        problem, start = started(own, family, *shape, missed, offset=True)
        if weighted:
            weights = np.random.default_rng(own).uniform(0.8, 1.2, len(problem.y))
            problem = GeeProblem(
                problem.x, problem.y, weights, problem.offset, family, problem.clusters
            )
        for corstr in (*SIMPLE, "stationary"):
            options = {"estimator": estimator, "scale_fix": scale_fix}
            solution = solve(problem, structure(corstr), start=start, **options)
            fits.append(Evidence(solution, constant))
    with use_vector_level(level):
        assert all(fit.at_once() is not None for fit in fits)
        check_same(fits)


def test_fits_that_need_care_keep_their_values_and_reasons_among_the_others():
    usual, start = started(1, pg.gaussian())
    unseen_visit = Clusters(usual.clusters.starts, n_visits=5)
    cases = [
        (usual, start, "ar1"),
        (usual, start, "unstructured"),
        (GeeProblem(usual.x, usual.y, None, None, usual.family, unseen_visit), start, "ar1"),
        (*started(2, pg.gaussian(), count=3, p=4), "independence"),
        (*started(3, pg.gaussian(), p=2), "exchangeable"),
    ]
    fits = [Evidence(solve(problem, structure(name), start=b)) for problem, b, name in cases]
    assert [fit.at_once() is None for fit in fits] == [False, True, True, True, False]
    check_same(fits)
