"""The compiled iteration of small GLMs, against the general loop."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.regression.solver import _Scoring
from pygeesel.runtime import serial_blas
from pygeesel.runtime.vectors import use_vector_level
from tests.marginal.test_compiled import FAMILIES, started


@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(FAMILIES),
    shape=st.tuples(st.integers(100, 300), st.integers(2, 4), st.integers(1, 16)),
    extras=st.tuples(st.booleans(), st.booleans()),
    has_start=st.booleans(),
    maxit=st.sampled_from([1, 2, 25]),
    level=st.integers(0, 2),
)
@settings(max_examples=150)
def test_the_compiled_iteration_stops_where_the_general_loop_does(
    seed, family, shape, extras, has_start, maxit, level
):
    data, beta = started(seed, family, *shape, 0.0, *extras)
    scoring = _Scoring(data.x, data.y, family, data.weights, data.offset, 1e-8)
    start, eta = 0.8 * beta if has_start else None, scoring.starting_predictor(data.weights)
    with use_vector_level(level), serial_blas():
        compiled, *totals = scoring.iterate_compiled(start, eta, maxit)
        plain, *expected = scoring.iterate(start, eta, maxit, False)
    assert_allclose(totals, expected, rtol=1e-8, atol=1e-10)
    for name, value in vars(plain).items():
        if np.asarray(value).dtype.kind == "f":
            assert_allclose(getattr(compiled, name), value, rtol=1e-8, atol=1e-10, err_msg=name)
        else:
            assert np.array_equal(getattr(compiled, name), value), name


def test_aliased_columns_and_means_out_of_range_are_left_to_the_general_loop():
    data, _ = started(1, pg.poisson())
    twice = np.asfortranarray(data.x[:, [0, 1, 1]])
    for x, family in ((twice, pg.poisson()), (data.x, pg.poisson("identity"))):
        scoring = _Scoring(x, data.y, family, None, None, 1e-8)
        assert scoring.iterate_compiled(np.array([0.1, 1, 0]), np.zeros(len(x)), 25) is None
