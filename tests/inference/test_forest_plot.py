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
    table = fit.tidy(True, 0.8, True, **fitter.sandwich)
    table = table[~table["term"].str.fullmatch(r"\(Intercept\)|beta\d0")]
    drawn = np.array(axes.collections[0].get_segments())[..., 0]
    assert_allclose(drawn, table[["conf.low", "conf.high"]])
    if fitter.has_categories:
        return
    assert labels(axes) == ["x", "g", "a", "b", "c"]
    measures = {"logit": "Odds ratio", "log": "Ratio of means"}
    measure = measures.get(fit.family.link.name, "Exponentiated coefficient")
    assert (axes.get_xscale(), axes.get_xlabel()) == ("log", f"{measure}, with its 80% interval")
    written = axes.texts[0].get_text().split()[0]
    assert written == f"{table['estimate'].iloc[0]:.{max(2, len(written.split('.')[1]))}f}"
    assert axes.texts[1].get_text() == "reference"


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ 1", ["(Intercept)"]),
        ("y ~ 0 + g", ["g", "a", "b", "c"]),
        ("y ~ C(g, sum)", ["C(g, sum)1", "C(g, sum)2"]),
        ("y ~ I(1 * (g == 'b')) + g + x:arm", ['I(1 * (g == "b"))', "g", "a", "c", "x:arm"]),
        ("y ~ x * g", ["x", "g", "a", "b", "c", "x \u00d7 g (b)", "x \u00d7 g (c)"]),
    ],
)
def test_only_indicators_are_grouped_and_aliased_ones_are_left_out(formula, expected):
    assert labels(pg.glm(formula, data=study()).plot("coefficients").axes[0]) == expected


def test_long_names_leave_room_for_the_intervals_and_stay_text():
    name, long = "cost in $ of $x_1$", "St Bartholomew's Teaching Hospital and Trauma Centre " * 2
    data = study().rename(columns={"x": name})
    data["g"] = data["g"].astype(str).map({"a": r"$\no{$", "b": "a$b", "c": long})
    figure = pg.glm(f"y ~ `{name}` + g", data=data).plot("coefficients")
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert labels(axes)[:4] == [r"cost in \$ of \$x_1\$", "g", r"\$\no{\$", r"a\$b"]
    assert axes.bbox.width > 2.8 * figure.dpi
    boxes = [label.get_window_extent() for label in axes.get_yticklabels()]
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)
