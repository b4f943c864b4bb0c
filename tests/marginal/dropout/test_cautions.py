"""Where the default sandwich of wglmgee misleads, it says so, and advises only what exists."""

import numpy as np
import pytest

import pygeesel as pg
from tests.marginal.dropout.dense import FORMULA, dense, trial
from tests.traps.fitters import said

USES = [
    lambda fit, **vcov: fit.tidy(True, **vcov),
    lambda fit, **vcov: fit.drop1(**vcov),
    lambda fit, **vcov: fit.predict(se_fit=True, **vcov),
    lambda fit, **vcov: pg.emmeans(fit, "~ trt", **vcov).tidy(),
    lambda fit, **vcov: pg.avg_slopes(fit, "x", **vcov).tidy(),
]


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(("level", "clusters"), [("clusters", 100), ("observations", 40)])
def test_each_use_of_a_short_sandwich_warns_and_the_way_out_does_not(use, level, clusters):
    fit = pg.wglmgee(FORMULA, "id", trial(clusters=clusters), level=level)
    with pytest.warns(pg.PygeeselWarning, match="too short. Use vcov='mancl-derouen'"):
        use(fit)
    use(fit, vcov="mancl-derouen")


def test_the_printout_has_the_effective_number_of_clusters():
    data = trial()
    fit, w = pg.wglmgee(FORMULA, "id", data), dense(data, "gaussian", "Independence", "").w
    totals = np.bincount(data.dropna().id, w)
    assert f"120 clusters count as {totals.sum() ** 2 / (totals @ totals):.0f}," in str(fit)
    assert "too short" not in str(fit.summary(vcov="md"))


@pytest.mark.parametrize("level", ["observations", "clusters"])
def test_a_large_study_has_no_such_caution(level):
    fit = pg.wglmgee(FORMULA, "id", trial(clusters=800, family="binomial"), level=level)
    fit.tidy()
    assert "too short" not in str(fit.summary())


def test_only_a_fit_with_a_model_based_covariance_is_advised_to_use_it():
    data, mean = trial(), "y ~ t + I(id == 3)"
    for function, formula in ((pg.wglmgee, f"{mean} | lag(y)"), (pg.gee, mean)):
        fit, text = said(function, formula, "id", data)
        with pytest.raises(pg.FitError, match="singular") as error:
            fit.wald_test(np.eye(3))
        assert "degenerate" in text
        for message in (text, str(error.value)):
            assert ("model-based" in message) == (function is pg.gee)
