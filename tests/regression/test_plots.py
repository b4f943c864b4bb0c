"""The diagnostic panels show the fit's own numbers."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg

pyplot = pytest.importorskip("matplotlib.pyplot")


def points(axes):
    return np.asarray(axes.collections[0].get_offsets())


def test_the_panels_hold_the_residuals_and_leverages(epilepsy):
    fit = pg.glm("y ~ lbase + trt", "quasipoisson", epilepsy)
    residuals, qq, scale, leverage = fit.plot().axes
    assert_allclose(points(residuals), np.c_[fit.linear_predictors, fit.residuals("pearson")])
    assert_allclose(points(qq)[:, 1], fit.rstandard().abs())
    assert np.all(np.diff(points(qq)[points(qq)[:, 0].argsort(), 1]) >= 0)
    assert_allclose(points(scale)[:, 1] ** 2, fit.rstandard("pearson").abs())
    assert_allclose(points(leverage), np.c_[fit.hatvalues(), fit.rstandard("pearson")])
    assert leverage.texts[0].get_text() == str(fit.cooks_distance().idxmax())


def test_one_panel_goes_on_the_axes_given(epilepsy):
    fit, axes = pg.glm("y ~ lbase + trt", "poisson", epilepsy), pyplot.subplots()[1]
    assert fit.plot("coefficients", ax=axes) is axes
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == ["lbase", "trt", "placebo", "progabide"]
    assert fit.plot("qq", ax=axes) is axes
    with pytest.raises(pg.DataError, match="one panel"):
        fit.plot(ax=axes)


def test_row_labels_are_drawn_as_text(epilepsy):
    fit = pg.glm("y ~ 1", "poisson", epilepsy.set_axis([r"$\nonsense{$"] * len(epilepsy)))
    figure = fit.plot("residuals")
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert figure.axes[0].texts[0].get_text() == r"\$\nonsense{\$"


def test_a_large_fit_is_thinned_but_keeps_its_extremes():
    rng = np.random.default_rng(0)
    fit = pg.glm("y ~ x", data={"x": rng.normal(size=30_000), "y": rng.standard_t(3, 30_000)})
    shown = points(fit.plot("residuals").axes[0])
    assert len(shown) < 5000
    assert set(fit.residuals().abs().nlargest(100)) <= set(np.abs(shown[:, 1]))


def test_tied_rows_make_larger_dots_and_their_labels_stay_apart():
    fit = pg.glm("y ~ g", "binomial", {"g": [*"aaaaaaaaabb"], "y": [1, 1, 1, *[0] * 7, 1]})
    figure = fit.plot("residuals")
    figure.draw_without_rendering()
    areas = figure.axes[0].collections[0].get_sizes()
    assert_allclose(areas / areas[-1], [3, 0, 0, 6, 0, 0, 0, 0, 0, 1, 1])
    boxes = [label.get_bbox_patch().get_window_extent() for label in figure.axes[0].texts]
    assert [box.padded(-1).count_overlaps(boxes) for box in boxes] == [1, 1, 1]
