import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pygeesel as pg


@given(st.floats(0.05, 8), st.floats(1, 100), st.floats(0.05, 3))
def test_the_bump_is_exact_for_a_normal_mean(c, k, factor):
    # One draw z ~ N(0, 1), modelled with variance `factor`: the log ratio is (c z - c^2/2)/factor.
    expected = stats.norm(-(c**2) / 2 / factor, c / factor).sf(np.log(k))
    assert pg.bump(c, k, factor=factor) == pytest.approx(expected)
    assert pg.bump(-c, k, factor=factor) == pytest.approx(expected)


@given(st.floats(1.5, 100), st.floats(0.05, 3))
def test_misleading_evidence_is_the_top_of_the_bump(k, factor):
    top = pg.bump(np.linspace(0, 8, 8001), k, factor=factor).max()
    assert pg.misleading_evidence(k, factor=factor) == pytest.approx(top, rel=1e-5)


def test_the_bump_vanishes_at_the_truth_and_far_from_it():
    assert pg.bump([0, np.inf]).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c": 1, "k": 1 / 8}, "k=8"),
        ({"c": np.nan}, "c must hold numbers"),
        ({"c": 1, "factor": 0}, "positive"),
        ({"c": [1, 2], "k": [8, 16, 32]}, "shapes"),
    ],
)
def test_impossible_arguments_are_refused(arguments, message):
    with pytest.raises(pg.DataError, match=message):
        pg.bump(**arguments)
