"""``rcs``, ``mSpline`` and ``unclass`` against rms, splines2 and base R."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.formula import build_design
from tests.formula.with_r import assert_equals_r, load, quietly

ENDS = "Boundary.knots = c(0, 4)"
TERMS = [
    *("rms::rcs(x)", "rms::rcs(x, 3) * g", "rms::rcs(log(z + x), parms = 7)"),
    *("rms::rcs(x, c(5, 2, 3, 8))", "rms::rcs(dose = x, 4)", "rms::rcs(x, 3, name = 'age')"),
    *("splines2::mSpline(x)", "splines2::mSpline(x, df = 6, intercept = TRUE):z"),
    *("splines2::mSpline(x, knots = c(3, 5), degree = 0)", "splines2::mSpline(x, 4, derivs = 2)"),
    f"splines2::mSpline(x, df = 4, degree = 2, {ENDS}, integral = TRUE)",
    f"splines2::mSpline(x, df = 4, {ENDS}, periodic = TRUE)",
    f"splines2::mSpline(x, knots = 1:2, {ENDS}, periodic = TRUE, derivs = 1)",
    f"splines2::mSpline(x, 3, degree = 1, {ENDS}, periodic = TRUE, integral = TRUE)",
    "unclass(g) + unclass(x > 3) + unclass(z)",
]


def sample(n=120):
    rng = np.random.default_rng(n)
    g = pd.Categorical(rng.choice(list("abc"), n), list("cab"))
    data = pd.DataFrame({"x": rng.gamma(4, size=n), "z": rng.uniform(3, 4, n), "g": g})
    return data.assign(y=rng.normal(size=n), x=data.x.where(data.index != 7))


@pytest.mark.parametrize("term", TERMS)
def test_columns_equal_rs_in_the_fit_and_for_new_rows(r, term):
    data, formula = sample(), f"y ~ {term}"
    load(r, data)
    assert_equals_r(r, formula, data)
    new = data[:4].assign(x=[0.01, 2.5, 4, 30])
    spec = quietly(build_design, formula, data).spec
    # R 4.2 keeps a spline's knots only if its function can be found without the prefix.
    code = "rcs <- rms::rcs; mSpline <- splines2::mSpline; ahead(gsub('\\\\w+::', '', f))"
    assert_allclose(quietly(spec.apply, new).x, r(code, new=new), rtol=1e-9, atol=1e-10)
    assert_allclose(spec.apply(new[1:2]).x, quietly(spec.apply, new).x[1:2])


@settings(max_examples=80)
@given(
    st.integers(0, 10_000),
    st.sampled_from([6, 9, 20, 60, 99, 100, 130, 400]),
    st.sampled_from([1, 3, 1000]),
    st.tuples(*[st.sampled_from([0, 0, 0.1, 0.4, 0.8])] * 3),
    st.integers(3, 8),
)
def test_the_default_knots_are_rmss_however_values_are_tied(r, seed, n, grain, heaps, count):
    rng = np.random.default_rng(seed)
    x = np.round(rng.uniform(0, 6, n) * grain) / grain
    for place, share in zip((0, 6, 3), heaps, strict=True):
        x[rng.random(n) < share] = place
    theirs = r("tryCatch(unclass(rms::rcs(x, k)), error = function(e) NULL)", x=x, k=count)
    try:
        ours = quietly(pg.model_matrix, f"~ 0 + rcs(x, {count})", {"x": x}).matrix
    except pg.DataError as error:
        assert "too few different values" in str(error)
        assert theirs is None
    else:
        assert_allclose(ours, theirs, atol=1e-10)


def test_a_periodic_integral_goes_on_to_the_left_of_the_boundary():
    formula = f"~ 0 + mSpline(x, knots = 1:2, {ENDS}, periodic = TRUE, integral = TRUE)"
    matrix = pg.model_matrix(formula, {"x": [-2.5, 1.5]}).matrix
    assert_allclose(matrix.diff()[1:], 1)  # Each function has an area of 1 in a cycle.


def test_unclass_counts_days_and_keeps_the_fits_levels():
    data = sample().assign(day=pd.date_range("1970-01-03", periods=120))
    assert pg.model_matrix("~ unclass(day)", data).matrix.iloc[0, 1] == 2
    fit = pg.lm("y ~ 0 + unclass(g)", data)
    assert_allclose(fit.predict({"g": "b"}), 3 * fit.coefficients)


def test_lost_knots_and_extrapolation_are_named():
    with pytest.warns(pg.PygeeselWarning, match="4 knots, not 5"):
        pg.model_matrix("~ rcs(x)", {"x": np.arange(60) % 6})
    with pytest.warns(pg.PygeeselWarning, match="beyond the boundary"):
        pg.lm("y ~ mSpline(x, 4)", sample()).predict({"x": 99})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("rcs(x, nk = 3)", r"as in rcs\(x, 4\)"),
        ("rcs()", "Give a variable"),
        ("rcs(x, 2)", "from 3"),
        ("rcs(x, c(1, 1, 2))", "from 3"),
        ("rcs(g)", "Numbers are needed"),
        ("rcs(x > 3)", "too few different values"),
        ("mSpline(x, df = 2)", "at least 3"),
        ("mSpline(pmax(x, 5), df = 6)", "falls on a boundary"),
        ("mSpline(x, df = 1, periodic = TRUE)", "2 knots or more"),
        ("mSpline(x, degree = -1)", "between 0"),
    ],
)
def test_a_mistake_is_named(term, message):
    with pytest.raises(pg.PygeeselError, match=message):
        pg.model_matrix(f"~ {term}", sample())
