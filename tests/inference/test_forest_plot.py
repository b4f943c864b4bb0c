"""The forest plot draws what ``tidy`` gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.traps.fitters import fitters, said, study


def labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


@fitters()
def test_it_draws_the_intervals_of_tidy(fitter):
    fit = said(fitter.call, "y ~ x + g", study(), "binomial")[0]
    axes = fit.plot("coefficients", level=0.8, exponentiate=True, **fitter.sandwich).axes[0]
    table = fit.tidy(True, 0.8, True, **fitter.sandwich)[1:]
    drawn = np.array(axes.collections[0].get_segments())[..., 0]
    assert_allclose(drawn, table[["conf.low", "conf.high"]])
    assert labels(axes) == ["x", "g", "a", "b", "c"]
    assert (axes.get_xscale(), axes.get_xlabel()) == ("log", "Odds ratio, with its 80% interval")
    assert axes.texts[0].get_text().startswith(f"{table['estimate'].iloc[0]:.2f} (")
    assert axes.texts[1].get_text() == "reference"


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ 1", ["(Intercept)"]),
        ("y ~ 0 + g", ["g", "a", "b", "c"]),
        ("y ~ C(g, sum)", ["C(g, sum)1", "C(g, sum)2"]),
        ("y ~ I(1 * (g == 'b')) + g + x:arm", ['I(1 * (g == "b"))', "g", "a", "c", "x:arm"]),
    ],
)
def test_only_indicators_are_grouped_and_aliased_ones_are_left_out(formula, expected):
    assert labels(pg.glm(formula, data=study()).plot("coefficients").axes[0]) == expected
