"""The penalised GEE against geessbin's answers and its dense equations."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import pygeesel as pg
from pygeesel.formula import build_design
from pygeesel.inference.model import Model
from pygeesel.marginal.firth_start import starting_glm
from tests.traps.fitters import said, study
from tests.traps.test_large_factors import assert_same, registry

gee = partial(pg.gee, method="firth")


def firth(formula, data, corstr="exchangeable", **options):
    return gee(formula, "id", data, "binomial", corstr, **{"tol": 1e-10, **options})


def separated(**options):
    return study(**{"clusters": 12, "size": 4, **options}).assign(y=lambda d: d.y * (d.g != "c"))


def newton_step(fit, ids, matrix=None):
    """That of the dense equations, whose penalty is a numerical gradient of its definition."""
    x, y, m = fit.model_matrix().to_numpy(), fit.y.to_numpy(), fit.prior_weights.to_numpy()
    offset = 0 if fit.offset is None else fit.offset.to_numpy()
    visit, ids = ids.groupby(ids).cumcount().to_numpy(), ids.to_numpy()
    if matrix is None:
        matrix = np.asarray(fit.working_correlation)[np.ix_(visit, visit)]
    matrix = matrix * (ids[:, None] == ids)
    inverse, beta = np.linalg.inv(matrix) / fit.scale, fit.coefficients.to_numpy()

    def sums(beta):
        mu = special.expit(x @ beta + offset)
        root = np.sqrt(m * mu * (1 - mu))
        left = x.T * root @ inverse
        return left @ (x * root[:, None]), left @ (m * (y - mu) / root)

    moves = 1e-5 * np.eye(len(beta))
    up, down = ([np.linalg.slogdet(sums(beta + h)[0])[1] for h in s * moves] for s in (1, -1))
    information, score = sums(beta)
    return np.linalg.solve(information, score + np.subtract(up, down) / 4e-5)


@pytest.mark.parametrize("number", range(7))
def test_the_fit_equals_geessbins(reference_dir, number):
    case = json.loads((reference_dir / "extensions" / "firth.json").read_text())[number]
    data = pd.read_csv(reference_dir / "data" / case["data"])
    if case["change"] != "none":
        data.loc[data.Smoke == 2, "Wheeze"] = 0
    options = {"scale_fix": case["scale_fix"], "tol": 1e-11}
    function = gee if case["penalised"] else pg.gee
    fit = function(case["formula"], case["id"], data, "binomial", case["corstr"], **options)
    errors = np.sqrt(np.diag(fit.vcov(None if case["penalised"] else "morel")))
    assert fit.converged
    assert list(fit.coefficients.index) == case["names"]
    assert_allclose(fit.coefficients, case["coefficients"], rtol=1e-8)
    assert_allclose(errors, case["morel_se"], rtol=1e-8)
    assert_allclose([fit.scale, fit.alpha.sum()], [case["scale"], case["alpha"]], rtol=1e-8)


@pytest.mark.parametrize("corstr", ["independence", "exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("estimator", ["gee", "geepack"])
def test_the_estimates_solve_the_penalised_equations(corstr, estimator):
    data = separated(clusters=30).assign(m=lambda d: 1 + d.arm).iloc[:-2]
    formula = "cbind(y, m - y) ~ x + g + offset(east / 200)"
    fit = said(firth, formula, data, corstr, estimator=estimator)[0]
    assert fit.converged
    assert_allclose(newton_step(fit, data.id), 0, atol=1e-6)


def test_the_nested_correlation_takes_the_penalty():
    data = separated(clusters=20, size=6).iloc[:-1].assign(period=lambda d: d.visit % 2)
    fit = said(firth, "y ~ x + g", data, "nested", subcluster="period")[0]
    matrix = np.where(np.equal.outer(*[data.period.to_numpy()] * 2), *np.asarray(fit.alpha))
    np.fill_diagonal(matrix, 1)
    assert_allclose(newton_step(fit, data.id, matrix), 0, atol=1e-6)


@given(st.integers(0, 10_000))
@settings(max_examples=20)
def test_independence_at_a_scale_of_one_is_firths_glm(seed):
    data = separated(seed=seed).sample(frac=1, random_state=seed)
    fit = said(firth, "y ~ x + g", data, "independence", scale_fix=True, b=[0, 0, 0, 0])[0]
    glm = pg.glm("y ~ x + g", "binomial", data, method="firth")
    assert_allclose(fit.coefficients, glm.coefficients, atol=1e-6)
    assert_allclose(fit.vcov("naive"), glm.vcov(), atol=1e-6)


@pytest.mark.parametrize("corstr", ["independence", "exchangeable"])
@pytest.mark.parametrize("response", ["I(x > 0)", "arm"])
def test_complete_separation_holds_the_scale_at_one(corstr, response):
    data, term = study(clusters=20, size=4), "x" if "x" in response else "I(1 - arm)"
    fit, text = said(firth, f"{response} ~ {term}", data, corstr)
    assert "held at 1" in text
    assert (fit.converged, fit.scale) == (True, 1)
    assert_allclose(newton_step(fit, data.id), 0, atol=1e-5)


def test_a_sandwich_that_separation_has_shrunk_is_named():
    fit, text = said(firth, "y ~ x + g", separated(clusters=100))
    assert "sandwich errors of 'gc' are too small" in text
    assert fit.vcov().loc["gc", "gc"] < fit.vcov("naive").loc["gc", "gc"] / 2
    assert "too small" not in str(fit.summary(vcov="naive"))
    assert all("Firth's penalty" in str(shown) for shown in (fit, fit.summary()))


def test_refits_keep_the_penalty():
    data = separated()
    fit, small = (said(firth, formula, data)[0] for formula in ("y ~ g + x", "y ~ g"))
    assert_allclose(said(fit.update, ". ~ g")[0].coefficients, small.coefficients)
    first = fit.anova(vcov="naive").iloc[0, -1]
    assert first == pytest.approx(small.wald_test("g", vcov="naive").p_value)
    assert small.add1("~ . + x").iloc[0, -1] == pytest.approx(fit.wald_test("x").p_value)
    assert np.abs(said(pg.step, fit, trace=False)[0].coefficients).max() < 6
    without = [said(firth, "y ~ g + x", data[data.id != k])[0].coefficients for k in range(12)]
    shifts = np.array(without) - fit.coefficients.to_numpy()
    assert_allclose(fit.vcov("fij"), shifts.T @ shifts * (12 - 6) / 12, rtol=1e-5)


def test_the_criteria_are_those_of_the_penalised_estimates():
    data = separated()
    fit, independent = (
        said(firth, "y ~ g + x", data, c)[0] for c in ("exchangeable", "independence")
    )
    mu = fit.fitted_values
    quasi = np.sum(data.y * np.log(mu) + (1 - data.y) * np.log1p(-mu))
    cic = np.trace(np.linalg.solve(independent.vcov("naive"), fit.vcov("robust")))
    assert_allclose(pg.qic(fit, "geepack")[["Quasi Lik", "CIC"]], [quasi, cic], rtol=1e-6)
    assert said(pg.criteria, fit)[0]["CIC"] == pytest.approx(pg.qic(fit)["CIC"])


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda fit: fit.update(family="poisson"), "logit link"),
        (lambda fit: fit.update(estimator="pseudolikelihood"), "moment estimates"),
        (lambda fit: fit.update(indefinite="keep"), "positive definite"),
        (lambda fit: fit.anova(test="score"), "no penalised form"),
        (lambda fit: fit.vcov("j1s"), "without the penalty"),
        (lambda fit: fit.to_r("never_made"), "no counterpart"),
    ],
)
def test_what_would_lose_the_penalty_is_refused(call, reason):
    with pytest.raises(pg.DataError, match=reason):
        call(firth("y ~ x", study()))


def test_the_start_points_to_the_cure_only_where_there_is_one():
    def warning(given, family):
        model = Model.of(build_design("y ~ g", separated()), family)
        return starting_glm(given, model, None).separation

    assert "method='firth'" in warning({"method": None}, pg.binomial())
    assert "firth" not in warning({}, pg.binomial()) + warning({"method": None}, pg.poisson())
    assert warning({"method": "firth"}, pg.binomial()) is None


@pytest.mark.parametrize("terms", ["home + x", "home * x", "any + x"])
@pytest.mark.parametrize("corstr", ["exchangeable", "ar1"])
def test_a_compressed_factor_gives_the_dense_fit(terms, corstr):
    data = registry(clusters=120).assign(y=lambda d: d.y * (d.home != 5) * (d["any"] != 3))

    def work():
        fit = firth(f"y ~ {terms}", data, corstr)
        return fit.coefficients, fit.vcov(), fit.alpha

    assert_same(work, 1e-6)


def test_both_functions_take_the_method_and_summarise_with_morels_covariance():
    trial = pg.datasets.epilepsy().assign(ill=lambda d: 1 * (d["y"] > 4))
    options = {"id": "subject", "data": trial, "family": "binomial", "method": "firth"}
    fits = [function("ill ~ lbase", **options) for function in (pg.gee, pg.geeglm)]
    for fit in fits:
        assert fit.vcov().equals(fit.vcov("morel"))
        assert "Covariance: morel; t tests on 57 degrees" in str(fit.summary())
        assert "Firth's penalty" in str(fit)
    with pytest.warns(pg.PygeeselWarning) as said:
        pg.gee("I(lbase > 0) ~ lbase", **{**options, "method": None})
    assert any("method='firth'" in str(each.message) for each in said)


def grouped():
    data, rng = study(clusters=30, size=4), np.random.default_rng(0)
    data["m"] = rng.integers(5, 15, len(data))
    return data.assign(s=rng.binomial(data.m, 0.2 + 0.2 * data.y) * (data.g != "c"))


def geeglm(formula, data, **options):
    options = {"method": "firth", "epsilon": 1e-10, **options}
    return said(pg.geeglm, formula, "binomial", data, "id", **options)[0]


@pytest.mark.parametrize("response", ["cbind(s, m - s)", "I(x > 0)"])
def test_geeglm_with_a_fixed_scale_is_firths_glm(response):
    formula = f"{response} ~ x + g"
    fit = geeglm(formula, grouped(), scale_fix=True)
    glm = pg.glm(formula, "binomial", grouped(), method="firth")
    assert_allclose(fit.coefficients, glm.coefficients, atol=1e-5)
    assert_allclose(fit.vcov("naive"), glm.vcov(), rtol=1e-4)


def test_geeglm_weighs_the_penalty_by_the_dispersion_however_many_the_trials():
    data = grouped()
    fit = geeglm("cbind(s, m - s) ~ x + g", data, corstr="exchangeable")
    mu, m = fit.fitted_values.to_numpy(), data.m.to_numpy()
    pearson = (data.s.to_numpy() / m - mu) / np.sqrt(mu * (1 - mu))
    assert fit.scale == pytest.approx(np.mean(m * pearson**2))
    first, second = np.nonzero(np.triu(np.equal.outer(*[data.id.to_numpy()] * 2), 1))
    product = np.average(pearson[first] * pearson[second], weights=m[first] * m[second])
    assert fit.alpha.iloc[0] == pytest.approx(product / np.average(pearson**2, weights=m))
    assert_allclose(newton_step(fit, data.id), 0, atol=1e-6)


def test_equal_weights_change_only_the_estimated_scale():
    one, ten = (
        geeglm("y ~ x + g", separated().assign(w=w), weights="w", corstr="exchangeable")
        for w in (1, 10)
    )
    for type in ("naive", "morel"):
        assert_allclose(*(said(fit.confint, type=type)[0] for fit in (one, ten)), rtol=1e-6)
    assert_allclose(ten.summary().dispersion, 10 * one.summary().dispersion, rtol=1e-6)
    assert_allclose(ten.summary().corr, one.summary().corr, rtol=1e-6)


@pytest.mark.parametrize("corstr", ["independence", "exchangeable"])
def test_a_far_start_is_not_taken_for_a_collapse_of_the_scale(corstr):
    fit = firth("cbind(s, m - s) ~ x + arm", grouped(), corstr, b=[-9, 0, 0])
    pearson = fit.residuals("pearson")
    assert fit.scale == pytest.approx(pearson @ pearson / fit.df_residual)
    assert_allclose(newton_step(fit, grouped().id), 0, atol=1e-6)


@pytest.mark.parametrize(("response", "what"), [("y", "an event"), ("I(1 - y)", "a non-event")])
def test_few_events_point_to_the_intervals_that_cover(response, what):
    data = study(clusters=100, size=4).assign(y=lambda d: 1 * (d.index % 37 == 0))
    fit, text = said(firth, f"{response} ~ x + arm", data)
    assert f"Only 11 of 400 rows had {what}" in text
    assert "scale_fix=True with vcov='naive'" in text
    assert "Only 11" in str(fit.summary(vcov="naive"))
    held = said(fit.update, scale_fix=True)[0]
    assert "Use vcov='naive'" in str(held.summary())
    assert "too small" not in str(held.summary(vcov="naive"))
    assert not said(firth, f"{response} ~ x + arm", data.assign(y=1 * (data.index % 11 == 0)))[1]


def test_a_selection_on_separated_data_points_to_the_cure():
    text = said(pg.select_corstr, "y ~ x + g", "id", separated(), "binomial", maxiter=5, tol=0.5)[1]
    assert "gee with method='firth'" in text


def test_an_indefinite_estimate_offers_only_what_takes_the_penalty():
    data = pd.DataFrame({"id": np.repeat(np.arange(22), [2] * 20 + [9] * 2)})
    data["y"] = np.arange(len(data)) % 2
    with pytest.raises(pg.FitError, match=r"definite \(.*\)\. Use a simpler structure"):
        firth("y ~ 1", data)
