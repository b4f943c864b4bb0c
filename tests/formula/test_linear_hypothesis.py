import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pygeesel as pg
from pygeesel.formula import parse_linear_hypothesis

NAMES = (
    *("(Intercept)", "x", "x2", "z", "x:z", "poly(x, 2)1", "I(x - 1)", 'I(g == "a")TRUE'),
    *("age18-25", "age18", "`study arm`drug B", "cut(x, 2)(-1,0.5]", "stage^4"),
)


@pytest.mark.parametrize(
    ("text", "weights", "rhs"),
    [
        ("x", {"x": 1}, 0),
        ("x - x2 = 0", {"x": 1, "x2": -1}, 0),
        ("2*x = z + 1", {"x": 2, "z": -1}, 1),
        ("2 x - z/4 == -1e-1", {"x": 2, "z": -0.25}, -0.1),
        ("(x + z) / 2 - x:z * 3 = (1 - 3)", {"x": 0.5, "z": 0.5, "x:z": -3}, -2),
        ("(Intercept) = poly(x,2)1", {"(Intercept)": 1, "poly(x, 2)1": -1}, 0),
        ("I(x - 1)-I(g == 'a')TRUE", {"I(x - 1)": 1, 'I(g == "a")TRUE': -1}, 0),
        ("age18-25 = `age18`", {"age18-25": 1, "age18": -1}, 0),
        ("age18 - 25", {"age18": 1}, 25),
    ],
)
def test_a_hypothesis_becomes_a_row_and_a_constant(text, weights, rhs):
    row, constant = parse_linear_hypothesis(text, NAMES)
    assert {name: weight for name, weight in zip(NAMES, row, strict=True) if weight} == weights
    assert constant == rhs


@given(
    st.lists(st.integers(-9, 9), min_size=len(NAMES), max_size=len(NAMES)).filter(any),
    st.integers(-9, 9),
)
def test_a_written_combination_reads_back(weights, rhs):
    text = " + ".join(f"{weight} * {name}" for weight, name in zip(weights, NAMES, strict=True))
    row, constant = parse_linear_hypothesis(f"{text} = {rhs}", NAMES)
    assert np.array_equal(row, weights)
    assert constant == rhs


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Intercept = 0", r"Did you mean '\(Intercept\)'"),
        ("x3 = 0", "Unknown coefficient 'x3'"),
        ("x * z = 0", "linear"),
        ("1 / x = 2", "linear"),
        ("x = z = 0", "list of strings"),
        ("x 2 = 0", "operator"),
        ("x =", "ends where"),
        ("(x + z", r"Expected '\)'"),
        ("x - x = 1", "nothing about"),
        ("x / 0", "divides by zero"),
        ("(" * 999 + "x", "nested"),
    ],
)
def test_a_bad_hypothesis_is_refused(text, message):
    with pytest.raises(pg.FormulaError, match=message):
        parse_linear_hypothesis(text, NAMES)


def test_a_name_that_two_coefficients_share_is_refused():
    with pytest.raises(pg.FormulaError, match="Several coefficients"):
        parse_linear_hypothesis("g1 = 0", ["g1", "g1"])
