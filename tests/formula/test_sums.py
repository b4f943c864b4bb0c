"""Sums and means that agree with R's at ties, without an 80-bit type."""

import itertools
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import pygeesel as pg
from pygeesel.algebra.sums import running_sums, total_of


@given(st.lists(st.integers(-999, 999), min_size=1, max_size=60))
def test_sums_of_decimals_are_the_exact_ones_rounded_once(hundredths):
    values = np.array(hundredths) / 100
    exact = list(itertools.accumulate(map(Fraction, values.tolist())))
    assert running_sums(values).tolist() == list(map(float, exact))
    assert total_of(values, len(values)) == float(exact[-1] / len(values))


def test_infinite_and_missing_values_pass_through():
    sums = running_sums(np.array([0.1, np.inf, 1, np.nan, 2]))
    np.testing.assert_array_equal(sums, [0.1, np.inf, np.inf, np.nan, np.nan])


def test_a_middle_dose_is_above_the_mean_only_where_it_is_in_r(r):
    for step, levels, copies in itertools.product((0.1, 0.3, 0.05, 1.1), (3, 5, 7), (1, 5, 20)):
        doses = np.repeat(np.round(step * np.arange(1, levels + 1), 2), copies)
        ours = pg.model_matrix("~ 0 + I(sign(x - mean(x)))", {"x": doses}).matrix.iloc[:, 0]
        assert ours.tolist() == r("sign(x - mean(x))", x=doses).tolist()
