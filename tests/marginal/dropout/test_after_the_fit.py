"""Each thing that follows a wglmgee fit works, or says why it has no meaning."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.dropout.dense import FORMULA, MEAN, trial

pytestmark = pytest.mark.filterwarnings("ignore:With these weights and so few clusters")


@pytest.fixture(scope="module", params=["observations", "clusters"])
def fit(request):
    data = trial(family="binomial")
    return pg.wglmgee(FORMULA, "id", data, "binomial", "Exchangeable", request.param)


@pytest.fixture
def data():
    return trial(family="binomial")


def test_update_changes_either_part(fit):
    assert fit.update(". ~ . - x").formula == "y ~ trt + t | trt + lag(y)"
    assert fit.update(". ~ . | . - trt + t").formula == f"{MEAN} | lag(y) + t"
    assert fit.update("~ t | 1", corstr="ar1").formula == "y ~ t | 1"
    assert fit.update(corstr="ar1").formula == fit.formula == FORMULA
    assert_allclose(fit.update(". ~ t").dropout_weights, fit.dropout_weights)
    same = fit.update(". ~ .").update(formula=None)
    assert_allclose(same.vcov(), fit.vcov())


def test_term_tests_keep_the_weights(fit):
    z = fit.tidy()["statistic"]
    assert_allclose(fit.drop1()["X2"], z[1:] ** 2)
    assert_allclose(fit.anova(type=3).iloc[1:, 1], z[1:] ** 2)
    first = fit.update(". ~ trt")
    assert fit.anova()["X2"].iloc[0] == pytest.approx(first.tidy()["statistic"][1] ** 2)
    assert first.anova(fit)["X2"].iloc[0] == pytest.approx(fit.wald_test(["t", "x"]).statistic)
    assert fit.update(". ~ . - t").add1("t")["X2"].iloc[0] == pytest.approx(z[2] ** 2, rel=1e-4)
    assert fit.drop1(vcov="md")["Res.Df"].tolist() == [116] * 3


def test_step_goes_by_p_values_and_keeps_the_dropout_model(fit):
    table, last = fit.drop1(), pg.step(fit, steps=1, threshold=1e-9, trace=False)
    assert last.formula == fit.update(f". ~ . - {table.iloc[:, -1].idxmax()}").formula
    assert last.formula.endswith("| trt + lag(y)")


def test_means_and_averages_are_over_every_planned_visit(fit, data):
    everyone = fit.predict(data, "response")
    assert pg.avg_predictions(fit).tidy()["estimate"][0] == pytest.approx(everyone.mean())
    by_visit = pg.avg_predictions(fit, by="t").tidy()["estimate"]
    assert_allclose(by_visit, everyone.groupby(data.t).mean())
    slope = fit.coefficients["x"] * (everyone * (1 - everyone)).mean()
    assert pg.avg_slopes(fit, "x").tidy()["estimate"][0] == pytest.approx(slope, rel=1e-6)
    centre = fit.predict({"trt": [0, 1], "t": 1.5, "x": data.x.mean()}, se_fit=True)
    means = pg.emmeans(fit, "~ trt").tidy()
    assert_allclose(means[["estimate", "std.error"]].T, centre[:2])


def test_fitted_values_are_those_of_the_observed_rows(fit, data):
    seen = data.dropna()
    assert_allclose(fit.predict(type="response"), fit.predict(seen, "response"))
    assert_allclose(fit.fitted_values + fit.residuals(), seen.y)
    row = fit.glance().iloc[0]
    assert row["n.dropouts"] == data.query("t == 3").y.isna().sum()
    assert row["max.weight"] == fit.dropout_weights.max()


def test_simulate_draws_a_study_without_dropout(fit, data):
    draws, mu = fit.simulate(400, seed=1), fit.predict(data, "response")
    assert draws.index.equals(data.index)
    assert_allclose(draws.mean(axis=1).groupby(data.t).mean(), mu.groupby(data.t).mean(), atol=0.01)
    e = draws.sub(mu, axis=0).div(np.sqrt(mu * (1 - mu)), axis=0).to_numpy()
    assert np.mean(e[::4] * e[3::4]) == pytest.approx(fit.alpha.iloc[0], abs=0.02)


def test_pooling_follows_rubins_rules(fit, data):
    fits = [fit.update(data=data.assign(x=data.x.mask(data.id < 9, fill))) for fill in (-1, 0, 1)]
    estimates = np.array([each.coefficients for each in fits])
    total = np.mean([np.diag(each.vcov()) for each in fits], 0) + 4 / 3 * estimates.var(0, ddof=1)
    assert_allclose(pg.pool(fits).tidy()["std.error"], np.sqrt(total))
    averages = [pg.avg_predictions(each).tidy()["estimate"][0] for each in (pg.pool(fits), *fits)]
    assert averages[0] == pytest.approx(np.mean(averages[1:]))


def test_the_dropout_model_is_a_glm_of_the_visits_at_risk(fit, data):
    data = data.assign(before=data.groupby("id").y.shift(), stays=data.y.notna())
    expected, ours = pg.glm("stays ~ trt + before", "binomial", data), fit.dropout_model
    assert ours.aic == pytest.approx(expected.aic)
    assert_allclose(ours.drop1(test="LRT"), expected.drop1(test="LRT"))
    assert ours.update(". ~ . + t").aic == pytest.approx(expected.update(". ~ . + t").aic)
    assert_allclose(ours.model_frame["lag(y)"], expected.model_frame["before"])
    for each in (ours, ours.update(". ~ . + t"), pg.step(ours, "~ . + x", k=0, trace=False)):
        with pytest.raises(pg.DataError, match="a column of the data"):
            each.predict(data[::-1])
        with pytest.raises(pg.DataError, match="Update the weighted fit"):
            each.update(data=data[::-1])


def test_it_prints_plots_and_pickles(fit):
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    assert "lag(y)" in fit.summary()._repr_html_()
    assert "of 480 planned" in str(fit)
    assert f"{fit.coefficients['x']:.3f}" in str(pg.model_table(fit, again))
    assert fit.plot("weights").axes[0].get_ylim()[1] >= fit.dropout_weights.max()
    assert fit.plot("correlation").axes[0].lines[-1].get_ydata()[0] == fit.alpha.iloc[0]
    assert len(fit.plot("coefficients").axes) == 1
    e, w = fit.residuals("pearson"), fit.dropout_weights
    visit = fit.model_frame["t"]
    expected = (e * w).groupby(visit).sum() / w.groupby(visit).sum() / np.sqrt(np.mean(e**2))
    assert_allclose(fit.plot().axes[2].lines[-1].get_ydata(), expected)


@pytest.mark.parametrize(
    ("use", "reason"),
    [
        (lambda fit: fit.vcov("naive"), "not variances"),
        (lambda fit: fit.naive_variance, "no naive variance"),
        (lambda fit: fit.drop1(test="score", vcov="naive"), "not variances"),
        (lambda fit: fit.summary(vcov="CR2"), "'mancl-derouen'"),
        (lambda fit: fit.vcov("fij"), "estimated weights"),
        (lambda fit: fit.vcov("other"), "Unknown covariance"),
        (lambda fit: fit.vcov(cluster="trt"), "those of its id"),
        (lambda fit: fit.aic, "no likelihood"),
        (lambda fit: pg.step(fit, criterion="QIC"), "Choose from 'p'"),
        (pg.rsq, "those who stayed"),
        (pg.rsq_table, "those who stayed"),
        (pg.qic, "not a DropoutFit"),
        (pg.QIC, "not a DropoutFit"),
        (pg.criteria, "not a DropoutFit"),
        (lambda fit: fit.to_r("unused"), "wglmgee"),
    ],
)
def test_what_has_no_meaning_is_refused(fit, use, reason):
    with pytest.raises(pg.PygeeselError, match=reason):
        use(fit)


@pytest.mark.parametrize("subset", [None, "id < 110", np.arange(480) < 440])
def test_a_scope_with_missing_values_loses_whole_clusters_and_no_planned_visit(data, subset):
    data = data.assign(z=data.x.mask(data.y.isna()), age=data.id.mask(data.id < 7) % 5)
    fit = pg.wglmgee("y ~ t | lag(y)", "id", data, "binomial", level="clusters", subset=subset)
    rest = data[data.id.between(7, 119 if subset is None else 109)]
    expected = fit.update(". ~ . + z", data=rest, subset=None)
    with pytest.warns(pg.PygeeselWarning, match="The scope has missing values"):
        table, last = fit.add1("~ . + z + age"), pg.step(fit, "~ . + z + age", trace=False)
    assert table["X2"]["z"] == pytest.approx(expected.tidy()["statistic"][2] ** 2, rel=1e-4)
    assert_allclose(last.coefficients, expected.update(last.formula).coefficients)
    smallest = pg.step(fit, "~ . + z", threshold=1e-12, trace=False)
    assert_allclose(smallest.coefficients, fit.update(". ~ 1").coefficients)


def test_a_new_term_is_held_to_the_rules_of_the_mean(fit, data):
    with pytest.raises(pg.DataError, match="where the response was observed"):
        fit.update(data=data.assign(z=data.x.mask(data.index == 0))).add1("z")
    with pytest.raises(pg.FormulaError, match="after the bar"):
        fit.add1("lag(y)")
