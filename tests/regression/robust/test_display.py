import numpy as np
import pytest

import pygeesel as pg


def test_the_summary_holds_the_naive_and_robust_results_of_the_methods(fit):
    robust = pg.robust_likelihood(fit, "trt", cluster="subject")
    summary = robust.summary(value=0.1, level=0.9, k=32)
    for name, likelihood in {"naive": robust.naive, "robust": robust}.items():
        ends = summary.intervals.loc["trtprogabide", [f"{name}_low", f"{name}_high"]]
        assert tuple(ends.loc["support"]) == likelihood.support(32)
        for type in ("lr", "score", "wald"):
            assert tuple(ends.loc[type]) == likelihood.confint(0.9, type)
            assert summary.tests.loc[type, f"{name}_p_value"] == likelihood.test(0.1, type).p_value
    for text in ("59 clusters", "trtprogabide = 0.1", "F(1, 58)", "90% confidence", "1/32 support"):
        assert text in str(summary)


def test_a_factor_prints_a_joint_test_and_each_coefficients_intervals(fit):
    robust = pg.robust_likelihood(fit, "factor(period)")
    assert "Robust F(3, 230)" in str(robust)
    assert "factor(period)4" in str(robust).splitlines()
    assert str(robust.naive.test()).splitlines()[-1].startswith("Chisq(3) = ")


def test_names_stay_text_in_html_and_in_plots(epilepsy):
    pytest.importorskip("matplotlib")
    data = epilepsy.assign(g=np.where(epilepsy["trt"] == "placebo", "!", r"<b>$\bad{$"))
    robust = pg.robust_likelihood(pg.glm("y ~ g", "poisson", data), "g")
    assert "<b>" not in robust._repr_html_()
    figure = robust.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() == r"g<b>\$\bad{\$"


def test_the_plot_draws_both_likelihoods_and_their_support_intervals(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    robust, ax = pg.robust_likelihood(fit, "lbase"), pyplot.subplots()[1]
    assert robust.plot(k=32, ax=ax) is ax
    for likelihood, curve, bar in ((robust, *ax.lines[:2]), (robust.naive, *ax.lines[2:])):
        values, heights = curve.get_xydata()[::10].T
        np.testing.assert_allclose(heights, np.exp(likelihood.loglik(values)))
        assert tuple(bar.get_xdata()) == pytest.approx(likelihood.support(32))
    several = pg.robust_likelihood(fit, ["factor(period)", "trt"])
    assert len(several.plot().axes) == 4
    with pytest.raises(pg.DataError, match="Leave ax out"):
        several.plot(ax=ax)
