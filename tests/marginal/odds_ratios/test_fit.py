"""What follows the fit, against the GEE that holds the fitted correlations fixed."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.odds_ratios.dense import both, dense_of, design_of, pairs_of, sample

DATA = sample(3)


@pytest.fixture(scope="module")
def fit():
    return pg.alr("y ~ x + factor(arm)", "id", DATA, "visit", "toeplitz", tol=1e-10)


def correlations(fit):
    v, (j, k) = dense_of(fit, DATA, design_of(DATA, "toeplitz")).v, pairs_of(DATA.id)
    return v[j, k] / np.sqrt(v[j, j] * v[k, k])


def held(fit, formula=None):
    options = {"zcor": correlations(fit), "scale_fix": True, "tol": 1e-10}
    return pg.gee(formula or fit.formula, "id", DATA, "binomial", "fixed", **options)


@pytest.mark.parametrize("vcov", ["robust", "naive", "CR2", "md", "kc", "fg", "morel"])
def test_each_covariance_is_that_of_the_gee(fit, vcov):
    ours, theirs = (each.tidy(True, vcov=vcov).iloc[:, 1:] for each in (fit, held(fit)))
    assert_allclose(ours, theirs, rtol=1e-6)
    assert_allclose(fit.summary(vcov=vcov).coefficients["Std. Error"], theirs["std.error"], 1e-6)


@pytest.mark.parametrize(
    "report",
    [
        lambda fit: fit.hatvalues(),
        lambda fit: fit.cooks_distance(),
        lambda fit: fit.residuals("pearson"),
        lambda fit: fit.predict(DATA[:5], "response", True).se_fit,
        lambda fit: fit.drop1(),
        lambda fit: fit.anova(type=3),
        lambda fit: pg.emmeans(fit, "~ arm", type="response").tidy().select_dtypes("number"),
        lambda fit: pg.avg_slopes(fit, variables="x").tidy().select_dtypes("number"),
        lambda fit: pg.rsq(fit),
        lambda fit: pg.qic(fit)[:5],
        lambda fit: pg.QIC(fit)[:5],
        lambda fit: pg.criteria(fit)[["CIC", "RJ", "SC", "GPC", "G", "EAIC"]],
    ],
)
def test_each_report_is_that_of_the_gee(fit, report):
    assert_allclose(report(fit), report(held(fit)), rtol=1e-4)


def test_pooling_follows_rubins_rules(fit):
    fits = [fit, fit.update(data=DATA.assign(y=DATA.y.where(DATA.id % 9 > 0, 1)))]
    between = np.var([each.coefficients for each in fits], axis=0, ddof=1)
    within = np.mean([np.diag(each.vcov()) for each in fits], axis=0)
    assert_allclose(pg.pool(fits).tidy()["std.error"], np.sqrt(within + 1.5 * between))


def test_the_penalties_count_the_odds_ratios(fit):
    criteria = pg.criteria(fit)
    assert criteria["GAIC"] - criteria["GPC"] == pytest.approx(2 * (3 + 3))


def test_the_score_test_is_boos_s_at_the_smaller_fit(fit):
    small = fit.update(". ~ x")
    dense = dense_of(small, DATA, design_of(DATA, "toeplitz"))
    d = fit.model_matrix().to_numpy() * (dense.mu * (1 - dense.mu))[:, None]
    weighted = np.linalg.solve(dense.v, d)
    pulls = weighted @ np.linalg.inv(d.T @ weighted)[2] * (DATA.y - dense.mu)
    expected = pulls.sum() ** 2 / np.square(pulls.groupby(DATA.id).sum()).sum()
    for table in (fit.anova(test="score"), small.add1("factor(arm)", "score")):
        assert table["X2"].iloc[-1] == pytest.approx(expected)


def test_the_full_jackknife_refits_the_odds_ratios(fit):
    refits = [fit.update(data=DATA[DATA.id != k]).coefficients for k in DATA.id.unique()]
    shifts = np.array(refits) - fit.coefficients.to_numpy()
    factor = (fit.n_clusters - 1) / fit.n_clusters
    assert_allclose(fit.vcov("fij"), factor * shifts.T @ shifts, rtol=1e-6)


@pytest.mark.parametrize("criterion", ["QIC", "GBIC", "p"])
def test_step_ends_at_a_fit_of_the_same_kind(fit, criterion):
    chosen = pg.step(fit.update(". ~ . + shift"), criterion=criterion, trace=False)
    assert "x" in chosen.coefficients
    assert "shift" not in chosen.coefficients
    assert_allclose(chosen.alpha, fit.update(chosen.formula).alpha)


def test_simulated_pairs_have_the_fitted_odds_ratios():
    data = DATA.sort_values(["id", "visit"], ascending=False)
    fit = pg.alr("y ~ x", "id", data, "visit", "toeplitz")
    draws, mu = fit.simulate(20_000, seed=1).to_numpy(), fit.fitted_values.to_numpy()
    (j, k), psi = pairs_of(data.id), np.exp(design_of(data, "toeplitz") @ fit.alpha)
    assert_allclose(draws.mean(axis=1), mu, atol=0.015)
    assert_allclose((draws[j] * draws[k]).mean(axis=1), both(mu[j], mu[k], psi), atol=0.015)


def test_the_printouts_show_both_models(fit):
    for text in (str(fit), str(fit.summary()), fit.summary(vcov="md")._repr_html_()):
        assert "factor(arm)1" in text
        assert "lag3" in text
    assert "plain sandwich" in str(fit.summary(vcov="md"))
    assert "toeplitz odds ratios" in str(pg.model_table(fit))
    assert fit.summary().alpha["Estimate"].tolist() == fit.alpha.tolist()
    single = fit.update(logor="exchangeable")
    assert single.glance()["log.odds.ratio"].item() == single.alpha.item()
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


def test_the_plots_draw_the_correlations_that_the_odds_ratios_imply(fit):
    z = design_of(DATA, "toeplitz")
    drawn = fit.plot("correlation").axes[0].lines[-1].get_ydata()
    assert_allclose(drawn, correlations(fit) @ z / z.sum(axis=0))
    assert len(fit.plot().axes) == 4


def test_what_has_no_meaning_is_refused(fit, tmp_path):
    with pytest.raises(pg.DataError, match="no counterpart of alr"):
        fit.to_r(tmp_path)
    with pytest.raises(pg.FitError, match="no likelihood"):
        _ = fit.aic
    with pytest.raises(pg.DataError, match="no likelihood"):
        fit.anova(test="LRT")
    with pytest.raises(pg.DataError, match="full likelihood"):
        pg.rsq(fit, "lr")
    with pytest.raises(pg.DataError, match="one kind"):
        fit.anova(held(fit, "y ~ x"))
