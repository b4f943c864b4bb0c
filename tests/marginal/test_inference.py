"""What follows a fit: small-sample covariances, influence, tests, simulation and plots."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pygeesel as pg
from tests.marginal.samples import dense_parts, information, scores, trial


@pytest.fixture(params=["exchangeable", "ar1", "unstructured"])
def small(request):
    """A fit whose clusters have both more and fewer rows than it has coefficients."""
    data = trial(7, 24, 5, missed=0.25)
    options = {"waves": "visit", "weights": "w", "corstr": request.param, "tol": 1e-11}
    return pg.gee("count ~ arm + x", "id", data, "poisson", maxiter=200, **options), data


def hat_blocks(parts):
    bread = np.linalg.inv(information(parts))
    return bread, [c.D @ bread @ c.D.T @ np.linalg.inv(c.V) for c in parts]


@pytest.mark.parametrize(("name", "power"), [("mancl-derouen", -1), ("kauermann-carroll", -0.5)])
def test_leverage_corrections_follow_their_papers(small, name, power):
    fit, data = small
    parts = dense_parts(fit, data)
    bread, hats = hat_blocks(parts)
    for c, hat in zip(parts, hats, strict=True):
        rest = np.eye(len(hat)) - hat
        c.S = np.linalg.solve(rest if power == -1 else linalg.sqrtm(rest).real, c.S)
    assert_allclose(fit.vcov(name), bread @ scores(parts).T @ scores(parts) @ bread, rtol=1e-8)


def test_fay_graubard_follows_its_paper(small):
    fit, data = small
    parts = dense_parts(fit, data)
    bread = np.linalg.inv(information(parts))
    shares = np.array([np.diag(information([c]) @ bread) for c in parts])
    adjusted = scores(parts) / np.sqrt(1 - np.minimum(0.75, shares))
    assert_allclose(fit.vcov("FG"), bread @ adjusted.T @ adjusted @ bread, rtol=1e-8)


def test_leverage_and_cooks_distance_follow_preisser_and_qaqish(small):
    fit, data = small
    parts = dense_parts(fit, data)
    total, by_cluster = information(parts), scores(parts)
    assert_allclose(fit.hatvalues(), [np.trace(hat) for hat in hat_blocks(parts)[1]])
    changes = [
        np.linalg.solve(total - information([c]), u) for c, u in zip(parts, by_cluster, strict=True)
    ]
    assert_allclose(fit.cooks_distance(), [d @ total @ d / (3 * fit.scale) for d in changes])
    assert fit.hatvalues().index.tolist() == data.id.unique().tolist()


def test_small_sample_covariances_bring_t_and_f_tests(small):
    fit = small[0]
    df, error = fit.n_clusters - 3, np.sqrt(np.diag(fit.vcov("md")))
    table = fit.summary(vcov="Mancl_DeRouen").coefficients
    assert_allclose(table["Pr(>|t|)"], 2 * stats.t.sf(abs(fit.coefficients / error), df))
    upper = fit.confint(0.9, "md").iloc[:, 1]
    assert_allclose(upper, fit.coefficients + stats.t.ppf(0.95, df) * error)
    assert_allclose(fit.drop1(vcov="md")["Pr(>F)"], table["Pr(>|t|)"].iloc[1:])
    assert f"t tests on {df} degrees of freedom" in str(fit.summary(vcov="jack"))


def test_the_full_jackknife_refits_without_each_cluster():
    data = trial(8, 12)
    fit = pg.gee("binary ~ x", "id", data, "binomial", "exchangeable", tol=1e-10)
    changes = np.array([fit.update(subset=f"id != {k}").coefficients for k in range(12)])
    changes -= fit.coefficients.to_numpy()
    assert_allclose(fit.vcov("fij"), (12 - 4) / 12 * changes.T @ changes, rtol=1e-7)


def test_a_cluster_that_alone_decides_a_coefficient_is_named():
    with pytest.warns(pg.PygeeselWarning, match="degenerate"):
        fit = pg.gee("normal ~ x + I(id == 3)", "id", trial())
    with pytest.raises(pg.FitError, match="cluster id = 3 alone"):
        fit.vcov("md")
    assert fit.cooks_distance().isna().tolist() == [k == 3 for k in range(40)]


@pytest.mark.parametrize("vcov", ["robust", "naive"])
def test_the_score_test_follows_boos(vcov):
    data = trial(9, missed=0.1)
    large = pg.geeglm("binary ~ x + g", "binomial", data, "id", "visit", corstr="ar1")
    reduced = large.update(". ~ x")
    beta = np.append(reduced.coefficients, [0, 0])
    parts = dense_parts(large, data, beta, reduced.working_correlation)
    bread, u = np.linalg.inv(information(parts)), scores(parts)
    matrix = bread @ u.T @ u @ bread if vcov == "robust" else reduced.scale * bread
    step = (bread @ u.sum(axis=0))[2:]
    expected = step @ np.linalg.solve(matrix[2:, 2:], step)
    options = {"test": "score", "vcov": vcov}
    for table in (reduced.anova(large, **options), large.anova(**options), large.drop1(**options)):
        assert_allclose(table.iloc[-1], [2, expected, stats.chi2.sf(expected, 2)], rtol=1e-7)


def test_the_first_term_of_a_model_without_intercept_is_tested_against_nothing():
    data = trial()
    u = (data.x * data.normal).groupby(data.id).sum()
    table = pg.gee("normal ~ 0 + x", "id", data).anova(test="score")
    assert_allclose(table["X2"], u.sum() ** 2 / (u**2).sum())


def test_drop1_keeps_marginality_and_counts_aliased_columns():
    fit = pg.gee("normal ~ arm * g + x + I(2 * x)", "id", trial(), corstr="exchangeable")
    table = fit.drop1()
    assert table["Df"].to_dict() == {"x": 0, "I(2 * x)": 0, "arm:g": 2}
    assert_allclose(table.loc["arm:g", "X2"], fit.wald_test("arm:g").statistic)
    assert fit.anova()["Df"].tolist() == [1, 2, 1, 0, 2]


def test_an_offset_is_tested_as_a_coefficient_held_at_one():
    free = pg.geeglm("count ~ x", "poisson", trial(), "id")
    table = free.anova(free.update(". ~ offset(x)"))
    assert_allclose(table["X2"], free.wald_test("x = 1").statistic)


def test_models_that_cannot_be_compared_are_refused():
    fit = pg.gee("normal ~ x", "id", trial())
    with pytest.raises(pg.DataError, match="not nested"):
        fit.anova(fit.update(". ~ g"))
    with pytest.raises(pg.DataError, match="select_corstr"):
        fit.anova(fit.update(corstr="ar1"))
    with pytest.raises(pg.DataError, match="different rows"):
        fit.anova(fit.update(". ~ 1", subset="id > 0"))
    with pytest.raises(pg.DataError, match="GEE fits"):
        fit.anova(pg.glm("normal ~ 1", data=trial()))
    with pytest.raises(pg.DataError, match="no likelihood"):
        fit.anova(test="LRT")


def test_a_gee_has_a_quasi_likelihood_but_no_aic_or_bic():
    data = trial()
    fit = pg.gee("count ~ x", "id", data, "poisson", "exchangeable")
    mu = fit.fitted_values
    assert_allclose(fit.loglik, (data["count"] * np.log(mu) - mu).sum() / fit.scale)
    for name in ("aic", "bic"):
        with pytest.raises(pg.FitError, match="qic"):
            getattr(fit, name)
    assert "scale" in dict(inspect.getmembers(fit))


@pytest.mark.parametrize("type", ["response", "pearson", "working", "deviance"])
def test_under_independence_the_residuals_are_the_glms(type):
    data = trial()
    fit = pg.gee("count ~ x", "id", data, "poisson", weights="w", tol=1e-10)
    glm = pg.glm("count ~ x", "poisson", data, weights="w", epsilon=1e-14)
    assert_allclose(fit.residuals(type), glm.residuals(type), atol=1e-9)


@pytest.mark.parametrize("function", [pg.gee, pg.geeglm])
def test_a_fit_survives_pickling(function):
    fit = function("count ~ x", id="id", data=trial(), family="poisson", corstr="unstructured")
    before = str(fit.summary(vcov="kc"))
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary(vcov="kc")) == before
    assert_allclose(again.update(". ~ . + arm").update(". ~ x").coefficients, fit.coefficients)


def test_notebooks_show_users_text_escaped():
    data = trial().assign(g=lambda d: d.g.map("<i>{}".format))
    for fit in (pg.gee("normal ~ g", "id", data), pg.geeglm("normal ~ g", data=data, id="id")):
        for shown in (fit, fit.summary()):
            assert "g&lt;i&gt;b" in shown._repr_html_()
            assert "<i>" not in shown._repr_html_()


@pytest.mark.parametrize(
    ("response", "family", "corstr"),
    [
        ("normal", "gaussian", "ar1"),
        ("binary", "binomial", "exchangeable"),
        ("count", "poisson", "unstructured"),
    ],
)
def test_simulation_keeps_means_and_correlation_on_unbalanced_unsorted_rows(
    response, family, corstr
):
    data = trial(10, 60, missed=0.2).sort_values(["id", "x"])
    fit = pg.gee(f"{response} ~ arm", "id", data, family, corstr, waves="visit")
    draws = fit.simulate(8000, seed=1)
    assert draws.index.equals(data.index)
    errors = draws.std(axis=1) / 8000**0.5
    assert (abs(draws.mean(axis=1) - fit.fitted_values) < 4.5 * errors).all()
    visits, ids = data.visit.to_numpy()[:12] - 1, data.id.to_numpy()[:12]
    expected = fit.working_correlation.to_numpy()[np.ix_(visits, visits)] * (ids[:, None] == ids)
    assert_allclose(np.corrcoef(draws.iloc[:12]), expected, atol=0.05)


def test_simulation_takes_each_pairs_own_correlation():
    zcor = np.tile([0.6, -0.4], 20)
    fit = pg.geeglm("normal ~ x", data=trial(visits=2), id="id", corstr="fixed", zcor=zcor)
    observed = np.corrcoef(fit.simulate(8000, seed=2).iloc[:4])
    assert_allclose([observed[0, 1], observed[2, 3], observed[1, 2]], [0.6, -0.4, 0], atol=0.04)


@pytest.mark.parametrize("corstr", ["exchangeable", "unstructured"])
def test_the_correlation_plot_shows_the_working_and_the_empirical_correlation(corstr):
    pytest.importorskip("matplotlib")
    fit = pg.geeglm("normal ~ x", data=trial(), id="id", corstr=corstr)
    lines = {line.get_label(): line.get_ydata() for line in fit.plot("correlation").axes[0].lines}
    residuals = fit.residuals().to_numpy().reshape(40, 4)
    matrices = {
        "Empirical, mean": residuals.T @ residuals / (40 * fit.scale),
        f"Working ({corstr})": fit.working_correlation.to_numpy(),
    }
    for label, matrix in matrices.items():
        assert_allclose(lines[label], [matrix.diagonal(lag).mean() for lag in (1, 2, 3)])


def test_the_diagnostic_plot_names_the_most_influential_cluster(epilepsy):
    pytest.importorskip("matplotlib")
    fit = pg.gee("y ~ lbase + trt", "subject", epilepsy, "poisson", "exchangeable")
    figure = fit.plot()
    assert figure.axes[3].texts[0].get_text() == "49"
    assert fit.plot("coefficients", ax=figure.axes[0]) is figure.axes[0]
