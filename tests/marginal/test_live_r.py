"""Agreement with live gee and geepack, on simulated trials."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.samples import trial

MODELS = [
    ("normal", "gaussian"),
    ("binary", "binomial(link = 'cloglog')"),
    ("count", "poisson"),
    ("positive", "Gamma(link = 'log')"),
    ("count", "quasi(link = 'log', variance = 'mu^2')"),
]


@pytest.mark.parametrize(("response", "family"), MODELS)
@pytest.mark.parametrize("dropout", [0.0, 0.3])
def test_gee_equals_r(r, response, family, dropout):
    data, formula = trial(1, 60, 5, dropout, spread=0.2), f"{response} ~ arm + x + g"
    for corstr in ("exchangeable", "AR-M", "stat_M_dep", "non_stat_M_dep", "unstructured"):
        used = data if "M" not in corstr else data[data.groupby("id").id.transform("size") > 2]
        fit = pg.gee(formula, "id", used, family, corstr, Mv=2, tol=1e-6)
        theirs = r(
            f"""f <- gee::gee({formula}, id, d, family = {family}, corstr = corstr, Mv = 2,
                              tol = 1e-6)
                unclass(f)[c("coefficients", "robust.variance", "naive.variance", "scale",
                             "working.correlation", "iterations")]""",
            d=used,
            corstr=corstr,
        )
        for name, value in theirs.items():
            assert_allclose(getattr(fit, name.replace(".", "_")), value, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(("response", "family"), MODELS[:4])
@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "unstructured"])
def test_geeglm_equals_r_with_weights_offsets_and_missed_visits(r, response, family, corstr):
    # geepack crashes on an unstructured correlation with a gap between visits.
    data = trial(2, 60, 4, 0.3, missed=0.15 * (corstr != "unstructured"), spread=0.2)
    data["w"] = np.ceil(2 * data.w)
    formula = f"{response} ~ arm + x + offset(0.1 * w)"
    fit = pg.geeglm(formula, family, data, "id", "visit", "w", corstr=corstr, epsilon=1e-10)
    theirs = r(
        f"""f <- geepack::geeglm({formula}, {family}, d, weights = w, id = id, waves = visit,
                     corstr = "{corstr}", control = geepack::geese.control(epsilon = 1e-10))
            c(f$geese[c("beta", "vbeta", "alpha", "gamma", "vgamma")], list(
                mu = c(fitted(f)), pearson = c(resid(f)), raw = c(resid(f, "response"))))""",
        d=data,
    )
    ours = [fit.coefficients, fit.vcov(), fit.alpha, fit.scale]
    ours += [fit.summary().dispersion["Std.err"] ** 2, fit.fitted_values]
    ours += [fit.residuals(), fit.residuals("response")]
    for mine, value in zip(ours, theirs.values(), strict=True):
        assert_allclose(np.ravel(mine), np.ravel(value), rtol=1e-6, atol=1e-9)


def test_nested_anova_tidy_and_glance_equal_rs(r):
    data = trial(3, 50)
    large = pg.geeglm("count ~ arm * x + g", "poisson", data, "id", corstr="exchangeable")
    small = large.update(". ~ arm + I(2 * x)")
    r.run(
        """library(geepack)
           large <- geeglm(count ~ arm * x + g, poisson, d, id = id, corstr = "exchangeable")
           small <- geeglm(count ~ arm + I(2 * x), poisson, d, id = id, corstr = "exchangeable")""",
        d=data,
    )
    expected = r.lines("print(anova(small, large))")
    assert str(small.anova(large)).split("\n") == expected
    assert str(large.anova(small)).split("\n") == expected
    if r('requireNamespace("broom", quietly = TRUE)'):
        for ours, code in ((large.glance(), "glance(large)"), (large.tidy(), "tidy(large)")):
            theirs = r(f"as.list(broom::{code})")
            assert list(ours) == list(theirs)
            for name in ours.select_dtypes("number"):
                assert_allclose(ours[name], theirs[name], rtol=1e-7, atol=1e-15)


def test_runs_of_reused_ids_are_clusters_as_in_r(r):
    data = trial(4).assign(id=lambda d: d.id % 7)
    fit = pg.gee("normal ~ x", "id", data, corstr="exchangeable", id_runs=True)
    code = 'gee::gee(normal ~ x, id, d, corstr = "exchangeable")$robust.variance'
    assert_allclose(fit.robust_variance, r(code, d=data), rtol=1e-8)


def test_stationary_and_toeplitz_zcor_are_one_model(r):
    data = trial(5, missed=0.15)
    fit = pg.geeglm("normal ~ x", data=data, id="id", waves="visit", corstr="stationary")
    first, second = fit._analysis.solution.problem.clusters.pairs()
    zcor = np.eye(3)[data.visit.to_numpy()[second] - data.visit.to_numpy()[first] - 1]
    theirs = r(
        """geepack::geeglm(normal ~ x, data = d, id = id, corstr = "userdefined",
                           zcor = z)$geese[c("beta", "alpha")]""",
        d=data,
        z=zcor,
    )
    assert_allclose(fit.coefficients, theirs["beta"], rtol=1e-8)
    assert_allclose(fit.alpha, theirs["alpha"], rtol=1e-8)
