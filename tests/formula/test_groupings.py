"""Groups that are written like a formula are not merged by arithmetic in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.formula import build_design

ROW = np.arange(120)
PANEL = pd.DataFrame({"a": ROW // 12 + 1, "b": ROW // 3 % 4 + 1, "x": np.sin(ROW)}).assign(
    y=np.random.default_rng(0).integers(0, 2, 120), name=lambda d: d.a.astype(str)
)
USES = {
    "glm": lambda spec: pg.glm("y ~ x", data=PANEL).vcov(cluster=spec),
    "robust": lambda spec: pg.robust_likelihood(
        pg.glm("y ~ x", "binomial", PANEL), "x", cluster=spec
    ),
    "gee": lambda spec: pg.gee("y ~ x", spec, PANEL),
    "geeglm": lambda spec: pg.geeglm("y ~ x", data=PANEL, id=["name", spec]),
    "select_corstr": lambda spec: pg.select_corstr("y ~ x", data=PANEL, id=spec),
    "spatial": lambda spec: pg.spatial_logit(
        "y ~ x", PANEL, ("a", "b"), model="nonspatial", se="blocks", blocks=spec
    ),
}


@pytest.mark.filterwarnings("error::pygeesel.PygeeselWarning")
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "spec", ["a + b", "a*b", "a:b", "a/b", "a - b", "(a + b)", "name + b", "0 + a + floor(b/2)"]
)
def test_groups_joined_by_an_operator_of_formulas_get_the_ways_out(use, spec):
    with pytest.raises((pg.PygeeselWarning, pg.DataError), match=r"per combination, or 'I\("):
        USES[use](spec)


def test_the_message_for_a_covariance_offers_several_ways():
    with pytest.warns(pg.PygeeselWarning, match=r"'~ a \+ b' to cluster in several ways, \['a'"):
        by_sum = USES["glm"]("a + b")
    assert_allclose(by_sum, USES["glm"]("I(a + b)"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("a*1000 + b", PANEL.a * 1000 + PANEL.b),
        ("a*k + b", PANEL.a * 7 + PANEL.b),
        ("a*max(b) + b", PANEL.a * 4 + PANEL.b),
        ("a %/% 2", PANEL.a // 2),
        ("a - 1", PANEL.a - 1),
        ("I(a + b)", PANEL.a + PANEL.b),
    ],
)
def test_arithmetic_that_is_clearly_meant_gives_the_ids(spec, expected):
    design = build_design("y ~ x", PANEL, extras={"id": spec}, env={"k": 7})
    assert_allclose(design.extras["id"][0].values, expected)
