"""Separation, against one dense linear program over all the rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import pygeesel as pg
from pygeesel.families import as_family
from pygeesel.regression.separation import find_separation
from pygeesel.regression.solver import fit_irls


def separation(x, y, family="binomial", weights=None, **control):
    x, y, family = np.asarray(x, dtype=float), np.asarray(y, dtype=float), as_family(family)
    solution = fit_irls(x, y, family, weights=weights, **control)
    found = find_separation(x, y, family, solution, weights)
    return found and (found.columns, found.rows)


def count_separable_rows(x, sides):
    """Maximise the sum of t, where 0 <= t <= min(1, side * x d), and x d = 0 if the side is 0."""
    (n, p), free = x.shape, sides != 0
    program = linprog(
        np.r_[np.zeros(p), -np.ones(n)],
        A_ub=np.column_stack([-sides[:, None] * x, np.eye(n)]),
        b_ub=np.zeros(n),
        A_eq=np.column_stack([x * ~free[:, None], np.zeros((n, n))]),
        b_eq=np.zeros(n),
        bounds=[(None, None)] * p + [(0, 1)] * n,
    )
    return round(-program.fun)


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.integers(6, 30),
    st.sampled_from(["binomial", "binomial(link='probit')", "binomial(link='cloglog')", "poisson"]),
    st.sampled_from([3, 25]),
)
def test_separated_rows_are_those_of_the_dense_program(seed, n, family, maxit):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=n), rng.integers(0, 2, (n, 2))])
    eta = x @ rng.normal(size=4) - 0.5
    if family == "poisson":
        y = rng.poisson(np.exp(eta / 2 - 1))
        sides = -1.0 * (y == 0)
    else:
        y = rng.logistic(size=n) < eta
        sides = 2.0 * y - 1
    found = separation(x, y, family, maxit=maxit)
    assert (found[1] if found else 0) == count_separable_rows(x, sides)


def noise(n, p):
    rng = np.random.default_rng(1)
    return np.column_stack([np.ones(n), rng.normal(size=(n, p))]), rng.integers(0, 2, n)


@pytest.mark.parametrize("n", [40, 30_000])
def test_complete_separation_names_the_one_column_that_causes_it(n):
    x, _ = noise(n, 3)
    assert separation(x, x[:, 2] > 0.3) == ((0, 2), n)


def test_separation_by_a_combination_names_its_columns():
    x, _ = noise(200, 5)
    assert separation(x, x[:, 2] > x[:, 4]) == ((0, 2, 4), 200)


def test_ties_at_the_threshold_leave_the_one_column_named():
    x, _ = noise(40, 2)
    x[:, 1], x[1, 2] = np.r_[0, 0, np.arange(-19, 0), np.arange(1, 20)], x[0, 2]
    assert separation(x, (x[:, 1] > 0) | (np.arange(40) == 0)) == ((0, 1), 38)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative.binomial(2)"])
def test_a_level_without_events_is_named_past_an_aliased_column(family):
    x, y = noise(5000, 2)
    level = np.arange(5000) < 7
    assert separation(np.c_[x, 2 * x[:, 1], level], y * ~level, family) == ((4,), 7)


def test_a_reference_level_without_events_involves_every_level():
    x, y = noise(90, 1)
    group = np.arange(90) % 3
    assert separation(np.c_[x, group == 1, group == 2], y * (group > 0)) == ((0, 2, 3), 30)


def test_empty_levels_of_a_large_factor_are_named():
    x, y = noise(6000, 1)
    group = np.arange(6000) % 40
    y[group == 5], y[group == 31] = 0, 1
    assert separation(np.c_[x, np.eye(40)[group, 1:]], y) == ((6, 32), 300)


def test_rows_of_zero_weight_do_not_hide_separation():
    x = np.c_[np.ones(6), np.arange(6)]
    y = [1, 0, 0, 1, 1, 1]
    assert separation(x, y) is None
    assert separation(x, y, weights=np.array([0.0, 1, 1, 1, 1, 1])) == ((0, 1), 5)


def test_extreme_fitted_probabilities_are_not_separation():
    x, _ = noise(400, 1)
    y = x[:, 1] + np.random.default_rng(2).logistic(size=400) > 0
    x[:2, 1], y[:2] = (-500, 500), (0, 1)
    assert separation(x, y) is None


def test_an_ordinary_fit_is_cleared_without_reading_the_data():
    x, y = noise(400, 3)
    assert find_separation(None, None, pg.binomial(), fit_irls(x, y, pg.binomial())) is None
