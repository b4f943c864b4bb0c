import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import pygeesel as pg
from tests.traps.fitters import said, study

TIGHT = {"epsilon": 1e-10, "maxit": 200}


def geese(data, formula="y ~ x", sformula="~ 1", **options):
    return pg.geese(formula, sformula, "id", data=data, **{"family": "poisson", **options})


@pytest.mark.parametrize("type", ["robust", "naive", "CR2", "md", "kc"])
def test_a_scale_model_is_a_gee_with_the_scales_as_weights(counts, type):
    fit = geese(counts, sformula="~ g", corstr="exchangeable", **TIGHT)
    R = fit.working_correlation.to_numpy()
    options = {"R": R, "weights": 1 / fit.fitted_scales, "scale_fix": True, "tol": 1e-10}
    same = pg.gee("y ~ x", "id", counts, "poisson", "fixed", **options)
    assert_allclose(fit.confint(type=type), same.confint(type=type), rtol=1e-7)
    assert_allclose(fit.cooks_distance(), same.cooks_distance(), rtol=1e-6)
    assert fit.loglik == pytest.approx(same.loglik)
    assert_allclose(fit.summary(vcov=type).mean, same.summary(vcov=type).coefficients, rtol=1e-5)


def test_term_tests_refit_the_submodels(counts):
    zcor = np.c_[np.ones(40), np.arange(40) % 2]
    fit = geese(counts, "y ~ x + o", "~ g", corstr="ar1", zcor=zcor, cor_link="fisherz", **TIGHT)
    small = fit.update(". ~ x")
    assert fit.anova().loc["x", "X2"] == pytest.approx(small.summary().mean.loc["x", "wald"])
    assert_allclose(fit.drop1("o", test="score"), small.anova(fit, test="score"), rtol=1e-6)
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    assert np.isnan(fit.scale)
    assert "<table" in fit.summary()._repr_html_()


@given(st.integers(0, 1000), st.sampled_from(["exchangeable", "ar1"]))
def test_the_order_of_the_rows_and_the_links_change_no_fitted_value(seed, corstr):
    data = study(seed).assign(y=lambda d: d.y + d.east / 99)
    shuffled = data.sample(frac=1, random_state=seed)

    def fit(rows, **links):
        zcor = np.c_[np.ones(60), rows.drop_duplicates("id").arm]
        options = {"corstr": corstr, "zcor": zcor, "waves": "visit", "family": "gaussian"}
        return said(geese, rows, sformula="~ g", **options, **links, **TIGHT)[0]

    plain, linked = fit(data), fit(shuffled, sca_link="log", cor_link="fisherz")
    assert_allclose(linked.fitted_scales.sort_index(), plain.fitted_scales, rtol=1e-7)
    assert_allclose(np.tanh(linked.alpha.cumsum() / 2), plain.alpha.cumsum(), atol=1e-7)
    assert_allclose(linked.vbeta, plain.vbeta, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("zcor", [None, np.ones(40)])
@pytest.mark.parametrize("unit", [0.25, 6])
def test_the_unit_of_time_changes_only_alpha(counts, unit, zcor):
    monthly, other = (
        geese(counts, corstr="ar1", waves=f"month * {size}", zcor=zcor, **TIGHT)
        for size in (1, unit)
    )
    assert_allclose(other.alpha**unit, monthly.alpha, rtol=1e-7)
    assert_allclose(other.vbeta, monthly.vbeta, rtol=1e-6)


def test_a_factor_of_waves_counts_ranks(counts):
    ranked = pg.geeglm("y ~ x", "poisson", counts, "id", "month", corstr="ar1")
    assert_allclose(geese(counts, corstr="ar1", waves="factor(month)").alpha, ranked.alpha)


@pytest.mark.parametrize("sca_link", ["identity", "log"])
@pytest.mark.parametrize("value", [None, 2.5])
def test_a_fixed_scale_is_the_value_given_or_the_glms(counts, sca_link, value):
    options = {"scale_fix": True, "scale_value": value, "corstr": "exchangeable"}
    fit = geese(counts, "y ~ x + offset(o)", sca_link=sca_link, **options)
    pearson = pg.glm("y ~ x + offset(o)", "poisson", counts).residuals("pearson")
    assert fit.scale == pytest.approx(value or np.mean(pearson**2))
    same = pg.geeglm("y ~ x + offset(o)", "poisson", counts, "id", **options)
    assert_allclose(fit.alpha, same.alpha, rtol=1e-6)


def test_the_units_of_a_scale_covariate_change_no_test(counts):
    plain, tiny = (
        geese(counts, sformula=f"~ I(o * {unit})", corstr="ar1", jack=True, **TIGHT).summary()
        for unit in (1, 1e-9)
    )
    assert_allclose(tiny.scale["wald"], plain.scale["wald"], rtol=1e-6)


def test_an_aliased_column_of_the_mean_is_marked(counts):
    fit = geese(counts, "y ~ x + I(2 * x) + g", corstr="ar1", j1s=True)
    expected = fit.update(". ~ x + g")
    assert_allclose(fit.summary().mean.dropna(), expected.summary().mean, rtol=1e-6)
    assert_allclose(fit.infls.dropna(), expected.infls, atol=1e-10)


def test_simulation_has_each_clusters_correlation():
    rng, arm = np.random.default_rng(0), np.arange(200) % 2
    y = rng.normal(size=(200, 4)) + (2 * arm * rng.normal(size=200))[:, None]
    data = {"id": np.arange(800) // 4, "y": (y / np.sqrt(1 + 4 * arm)[:, None]).ravel()}
    options = {"corstr": "exch", "zcor": np.eye(2)[arm], "cor_link": "fisherz"}
    fit = geese(data, "y ~ 1", family="gaussian", **options)
    draws = fit.simulate(50, seed=1).to_numpy().reshape(200, 4, 50)
    found = [np.corrcoef(*draws[arm == k][:, :2].swapaxes(0, 1).reshape(2, -1)) for k in (0, 1)]
    assert_allclose([each[0, 1] for each in found], np.tanh(fit.alpha / 2), atol=0.04)
    assert np.isfinite(pg.criteria(fit)["GBIC"])


def test_trace_prints_each_iterate(counts, capsys):
    fit = geese(counts, corstr="ar1", trace=True)
    assert capsys.readouterr().out.count("alpha =") == fit.iterations


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"link_same": False}, "differ between waves"),
        ({"mean_link": ["log", "identity"]}, "differ between waves"),
        ({"sca_link": "logit"}, "Unknown sca_link"),
        ({"variance": "normal"}, "Unknown variance"),
        ({"corstr": "AR-M"}, "Unknown working correlation"),
        ({"corstr": "ar1", "zcor": np.ones(240)}, "each of the 40 clusters"),
        ({"corstr": "userdefined", "zcor": np.ones(40)}, "240 pairs"),
        ({"corstr": "exch", "zcor": np.ones((40, 2))}, "collinear"),
        ({"zcor": np.ones(40)}, "no correlation"),
        ({"corstr": "fixed", "zcor": np.zeros(240), "cor_link": "fisherz"}, "Leave out cor_link"),
        ({"corp": "month"}, "corstr='ar1'"),
        ({"sformula": "~ g + I(1 - g)"}, r"'I\(1 - g\)' is collinear"),
        ({"sformula": "~ 0"}, "no term"),
        ({"sformula": "~ gg"}, "In the scale model"),
        ({"sformula": "~ g", "zsca": np.ones(160)}, "Give one"),
        ({"zsca": np.ones(40)}, "each of the data's 160"),
        ({"sformula": "~ g", "scale_fix": True, "scale_value": 2}, "give gm"),
        ({"sformula": "~ g", "gm": [1, -2]}, "not positive"),
        ({"sformula": "~ 0 + x"}, "sca_link='log'"),
        ({"corstr": "ar1", "alpha": 2}, "not positive definite"),
        ({"b": [1]}, "b needs 2"),
        ({"jack": "TRUE"}, "True or False"),
    ],
)
def test_bad_input_names_its_cause(counts, options, words):
    with pytest.raises(pg.PygeeselError, match=words):
        geese(counts, **options)


@pytest.mark.parametrize("use", [pg.qic, pg.QIC, pg.criteria, pg.GeeseFit.simulate])
def test_what_needs_one_scale_refuses_a_model_for_it(counts, use):
    with pytest.raises(pg.DataError, match="one scale for all rows"):
        use(geese(counts, sformula="~ g"))


def test_qic_labels_its_rows_and_names_a_bad_comparison(counts):
    fit = geese(counts)
    assert list(pg.QIC(fit, fit.update(corstr="ar1")).index) == ["1", "2"]
    with pytest.warns(pg.PygeeselWarning, match="same number of rows"):
        table = pg.QIC(fit, fit.update(subset="id > 1"), names=["all", "most"])
    assert list(table.index) == ["all", "most"]
    with pytest.warns(pg.PygeeselWarning, match="different responses"):
        pg.QIC(fit, fit.update("I(2 * y) ~ ."))
    with pytest.raises(pg.DataError, match=r"QIC\(\*fits\)"):
        pg.QIC([fit, fit])


def pseudo_values(seed, n, times):
    """The jackknife pseudo-values of the Kaplan-Meier risk at a few times."""
    rng = np.random.default_rng(seed)
    x, arm, age = rng.normal(size=n), rng.integers(0, 2, n), rng.uniform(20, 80, n)
    death, censoring = rng.exponential(np.exp(-0.5 * x - 0.5 * arm)), rng.exponential(1.5, n)
    time, died = np.minimum(death, censoring), death <= censoring
    cuts = np.quantile(time[died], np.linspace(0.1, 0.9, times))

    def risk(rows):
        rows = rows[np.argsort(time[rows])]
        survival = np.r_[1, np.cumprod(1 - died[rows] / np.arange(len(rows), 0, -1))]
        return 1 - survival[np.searchsorted(time[rows], cuts, "right")]

    everyone = np.arange(n)
    y = n * risk(everyone) - (n - 1) * np.array([risk(np.delete(everyone, i)) for i in everyone])
    people = pd.DataFrame({"id": everyone, "x": x, "arm": arm, "age": age})
    rows = people.loc[everyone.repeat(times)].reset_index(drop=True)
    return rows.assign(t=np.tile(np.arange(times), n), y=y.ravel())


CLOGLOG = "gaussian(link='cloglog')"
PSEUDO_FITTERS = [
    lambda f, d: pg.geese(f, id="id", data=d, mean_link="cloglog", scale_fix=True),
    lambda f, d: pg.geeglm(f, CLOGLOG, d, "id"),
    lambda f, d: pg.gee(f, "id", d, CLOGLOG),
]


# With the seed 117, plain scoring swings ever further from the solution.
@pytest.mark.parametrize("call", PSEUDO_FITTERS)
@pytest.mark.parametrize(("seed", "n", "times"), [(2, 200, 5), (7, 100, 9), (117, 40, 3)])
def test_pseudo_values_fit_without_a_start(call, seed, n, times):
    data, formula = pseudo_values(seed, n, times), "y ~ x + arm + age + factor(t)"
    assert data.y.min() < 0 and data.y.max() > 1
    x = np.asarray(pg.model_matrix(formula, data).matrix)
    best = least_squares(lambda b: data.y + np.expm1(-np.exp(x @ b)), 0 * x[0], ftol=1e-14)
    assert_allclose(call(formula, data).coefficients, best.x, atol=2e-3)


@pytest.mark.parametrize("seed", [0, 4])
@pytest.mark.parametrize("call", PSEUDO_FITTERS)
def test_pseudo_values_without_a_finite_estimate_are_named(call, seed):
    with pytest.raises(pg.FitError, match="run off to 0 or 1"):
        call("y ~ x + arm + age", pseudo_values(seed, 100, 1))


@pytest.mark.parametrize(
    ("seed", "loss"), [(0, ""), (2, ", and lost 'arm'"), (4, ", and lost 'age'")]
)
def test_a_glm_that_runs_off_has_not_converged(seed, loss):
    with pytest.warns(pg.PygeeselWarning, match=f"It diverged{loss}.*run off to 0 or 1"):
        fit = pg.glm("y ~ x + arm + age", CLOGLOG, pseudo_values(seed, 100, 1))
    assert not fit.converged


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
def test_a_glm_that_stops_on_its_way_to_a_step_function_has_not_converged(link):
    with pytest.warns(pg.PygeeselWarning, match="It diverged"):
        fit = pg.glm("y ~ x + arm + age", pg.gaussian(link), pseudo_values(80, 60, 1))
    assert not fit.converged


def test_a_column_that_one_step_loses_comes_back():
    data, formula = pseudo_values(46, 60, 1), "y ~ x + arm + age"
    with pytest.warns(pg.PygeeselWarning, match="These estimates have converged"):
        fit = pg.glm(formula, pg.gaussian("cauchit"), data)
    x, start = np.asarray(pg.model_matrix(formula, data).matrix), fit.coefficients
    best = least_squares(lambda b: data.y - 0.5 - np.arctan(x @ b) / np.pi, start, ftol=1e-14)
    assert_allclose(fit.deviance, 2 * best.cost, rtol=1e-6)


def test_an_aliased_column_beside_vanishing_weights_is_no_divergence():
    x = np.linspace(-20, 20, 81)
    data = {"x": x, "y": -np.expm1(-np.exp(x)) + 0.01 * (-1) ** np.arange(81)}
    fit = pg.glm("y ~ x + I(2 * x)", CLOGLOG, data, start=[0, 1, 0])
    assert fit.converged
    assert_allclose(fit.coefficients, [0, 1, np.nan], atol=0.05)


def test_pseudo_values_give_rs_estimates_and_errors(r):
    data = pseudo_values(2, 200, 5)
    options = {"mean_link": "cloglog", "scale_fix": True, "jack": True}
    fit = pg.geese("y ~ factor(t) + x + arm", id="id", data=data, **options)
    code = """library(geepack)
        summary(geese(y ~ factor(t) + x + arm, id = id, data = d, mean.link = "cloglog",
                      scale.fix = TRUE, jack = TRUE))$mean"""
    assert_allclose(fit.summary().mean, pd.DataFrame(r(code, d=data)), rtol=1e-6, atol=1e-15)
