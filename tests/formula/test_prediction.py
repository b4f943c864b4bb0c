"""New data are coded with the levels, knots, centres and summaries of the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from pygeesel.formula import build_design

STATEFUL = [
    "g * trt + a + stage",
    "poly(x, 3) + poly(x, z, degree = 2) + scale(z) + I(scale(w)^2) + scale(x)[, 1]",
    "bs(x, df = 5) + ns(w, df = 3) + ns(z, knots = median(z))",
    "I(x - mean(x)) + I(z / sd(z)) + I(w > quantile(w, 0.3)) + I(x - x[1]) + I(x / length(x))",
    "I(x - mean(x[g == 'a'])) + I(w - middle(w)) + shift(w, 2) + match(g, g)",
    "cut(x, 3) + cut(w, quantile(w), include.lowest = TRUE)",
    "as.numeric(factor(g)) + as.numeric(grade) + as.integer(interaction(g, trt, drop = TRUE))",
    "factor(visit, labels = c('u', 'v', 'w')) + ordered(dose) + relevel(factor(g), 'c')",
    "relevel(g, 'b') + droplevels(site) + C(trt, sum) + factor(gna, exclude = NULL) + addNA(gna)",
    "ifelse(x > 0, 'up', 0) + ifelse(a, 1, b) + paste(g, a) + I(stage > 'II') + I(trt:grade)",
]


@pytest.mark.parametrize("terms", STATEFUL)
def test_a_fitted_row_gets_its_fitted_columns_whatever_comes_with_it(data, terms):
    env = {"middle": np.median, "shift": lambda values, by: values[:] + by}
    design = build_design(f"y ~ {terms}", data, env=env)
    for rows in ([0], [7], [5, 3], list(range(39, -1, -1))):
        assert_allclose(design.spec.apply(data.iloc[rows]).x, design.x[rows], atol=1e-13)


def test_new_columns_are_read_by_label_whatever_their_type(data):
    design = build_design("y ~ trt + as.numeric(grade) + g + a + factor(visit * 100000L)", data)
    new = {
        "trt": pd.Categorical(["high", "low"], ["low", "other", "high"]),
        "grade": [10, 5],
        "g": pd.Categorical(["b", "c"], ["c", "b"]),
        "a": [1, 0],
        "visit": [2.0, 12.0],
    }
    assert_array_equal(design.spec.apply(new).x, design.x[:2])


def test_incomplete_new_rows_are_left_out_but_keep_their_labels(data):
    spec = build_design("y ~ x + g + offset(z)", data).spec
    new = pd.DataFrame(
        {"x": [1, None, 2, 3], "g": ["b", "a", None, "c"], "z": [4, 5, 6, 7]}, list("pqrs")
    )
    built = spec.apply(new)
    assert (built.rows.tolist(), built.index.tolist()) == ([0, 3], list("pqrs"))
    assert built.x.tolist() == [[1, 1, 1, 0], [1, 3, 0, 1]]
    assert built.offset.tolist() == [4, 7]
    assert spec.apply({"x": [None], "g": [None], "z": [None]}).x.shape == (0, 4)
    assert spec.apply(new[:0]).x.shape == (0, 4)


def test_an_offset_argument_is_evaluated_again_or_replaced(data):
    spec = build_design("y ~ offset(z)", data, offset="w - mean(w)").spec
    new = data[:2]
    assert_allclose(spec.apply(new).offset, new.z + new.w - data.w.mean())
    assert_allclose(spec.apply(new, offset="x").offset, new.z + new.x)
    assert_allclose(spec.apply(new, offset=0).offset, new.z)
    with pytest.raises(pg.DataError, match="offset was an array"):
        build_design("y ~ x", data, offset=data.z).spec.apply(data)


@pytest.mark.parametrize(
    ("terms", "new", "message"),
    [
        ("g", {"g": ["a", "zz"]}, "g has the new level 'zz'"),
        ("site", {"site": ["east"]}, "site has the new level 'east'"),
        ("factor(visit)", {"visit": [3]}, "new level '3'"),
        ("as.numeric(grade)", {"grade": ["7"]}, "new level '7'"),
        ("factor(g, levels = c('c', 'b', 'a'))", {"g": ["d"]}, "new level 'd'"),
        ("interaction(g, a)", {"g": ["d"], "a": [True]}, "new level 'd'"),
        ("x", {"x": ["1"]}, "numeric in the fit, but is text"),
        ("a", {"a": [2]}, "logical in the fit"),
        ("x", {"x": [np.inf]}, "x is infinite"),
        ("x + dose", {"x": [1], "Dose": [1]}, "lack the column 'dose'. The nearest is 'Dose'"),
        ("rank(x)", {"x": [1]}, "Ranks among new rows"),
    ],
)
def test_unusable_new_data_are_refused(data, terms, new, message):
    with pytest.raises(pg.DataError, match=message):
        build_design(f"y ~ {terms}", data).spec.apply(new)


def test_values_from_env_are_those_of_the_fit(data):
    env = {"cuts": np.array([0.0]), "u": data.z.to_numpy()}
    design = build_design("y ~ I(x > cuts) + u", data, env=env)
    env["cuts"][0] = 99
    assert_array_equal(design.spec.apply(data.assign(u=data.z, cuts=99)).x, design.x)
    with pytest.raises(pg.DataError, match="need a column 'u'"):
        design.spec.apply(data)


def test_a_column_of_another_frame_cannot_be_predicted(data):
    with pytest.raises(pg.FormulaError, match=r"cannot replace d\$x"):
        build_design("y ~ d$x", data, env={"d": data}).spec.apply(data)


def test_a_spline_warns_beyond_its_boundary(data):
    with pytest.warns(pg.PygeeselWarning, match="beyond the boundary knots"):
        build_design("y ~ bs(x)", data).spec.apply({"x": [9]})
