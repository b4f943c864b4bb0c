"""``lm`` against live R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.porting.generate import generate
from tests.regression.agreement import after_call, close

CASES = {
    "plain": {"formula": "normal ~ x + arm * time"},
    "weighted": {"formula": "log(positive) ~ x + g + poly(z, 2)", "weights": "w"},
    "aliased": {"formula": "normal ~ x + I(2 * x) + grade", "subset": "id > 4"},
    "through zero": {"formula": "positive ~ 0 + x + size"},
    "few rows": {"formula": "count ~ x + z", "subset": "id < 3"},
}


@pytest.fixture(scope="module")
def data():
    frame = generate(1, 2).data.dropna().reset_index(drop=True)
    frame.loc[20, "x"] = np.nan
    return frame.set_axis(frame.index + 1)


def both(r, data, **case):
    arguments = ", ".join(f"{name} = {code}" for name, code in case.items())
    r.run(f"fit <- lm({arguments}, data = d)", d=data)
    return pg.lm(data=data, **case)


def same_table(r, table, code):
    assert_allclose(table.to_numpy(float), r(f"as.matrix({code})"), rtol=1e-6, atol=1e-9)
    assert str(table).split("\n") == r.lines(f"print({code})")


@pytest.fixture(params=CASES)
def fit(request, r, data):
    return both(r, data, **CASES[request.param])


def test_estimates_and_printouts_equal_rs(r, fit):
    close(fit.coefficients, r("coef(fit)"))
    close(fit.vcov(), r("vcov(fit)"))
    close(fit.confint(0.9), r("confint(fit, level = 0.9)"))
    close(fit.tidy(conf_int=True).iloc[:, 1:], r("as.matrix(broom::tidy(fit, TRUE)[-1])"))
    assert list(fit.glance()) == r("names(broom::glance(fit))")
    assert_allclose(fit.glance().iloc[0], r("unlist(broom::glance(fit))"), rtol=1e-8)
    assert after_call(fit) == after_call(r.lines("print(fit)"))
    theirs = r.lines("print(summary(fit, correlation = TRUE))")
    assert after_call(fit.summary(correlation=True)) == after_call(theirs)


def test_residuals_and_influence_equal_rs(r, fit):
    close(fit.residuals(), r("residuals(fit)"))
    for type in ("response", "pearson", "deviance", "partial"):
        close(fit.residuals(type), r(f"residuals(fit, '{type}')"))
    for name in ("weighted_residuals", "hatvalues", "rstandard", "rstudent", "cooks_distance"):
        close(getattr(fit, name)(), r(f"{name.replace('_', '.')}(fit)"))
    close(fit.rstandard("predictive"), r("rstandard(fit, type = 'predictive')"))


def test_analysis_of_variance_equals_rs(r, fit):
    same_table(r, fit.anova(), "anova(fit)")
    for test in ("F", "Chisq", "none"):
        same_table(r, fit.drop1(test=test, k=3), f"drop1(fit, test = '{test}', k = 3)")
    small = fit.update(". ~ 0 + x")
    for test in ("F", "Chisq", "Cp"):
        code = f"anova(update(fit, . ~ 0 + x), fit, test = '{test}')"
        same_table(r, small.anova(fit, test=test), code)


@pytest.mark.parametrize("formula", ["normal ~ 1", "normal ~ 0", "normal ~ 0 + offset(z)"])
def test_a_model_without_terms_prints_as_in_r(r, data, formula):
    fit = both(r, data, formula=formula)
    assert after_call(fit) == after_call(r.lines("print(fit)"))
    assert after_call(fit.summary()) == after_call(r.lines("print(summary(fit))"))
    same_table(r, fit.anova(), "anova(fit)")
    assert (fit.r_squared, fit.adj_r_squared) == (0, 0)


def test_a_saturated_model_prints_as_in_r(r, data):
    fit = both(r, data[:2], formula="normal ~ x")
    assert after_call(fit.summary()) == after_call(r.lines("print(summary(fit))"))


def test_intervals_for_new_rows_equal_rs(r, data):
    fit, new = both(r, data, **CASES["weighted"]), data[15:25]
    for ours, theirs in [
        ({"interval": "conf", "level": 0.9}, "interval = 'conf', level = 0.9"),
        ({"interval": "prediction", "weights": "w + x^2"}, "interval = 'p', weights = ~ w + x^2"),
        ({"interval": "prediction", "weights": new.w}, "interval = 'p', weights = new$w"),
        ({"interval": "prediction", "pred_var": 3}, "interval = 'p', pred.var = 3"),
    ]:
        close(fit.predict(new, **ours), r(f"predict(fit, new, {theirs})", new=new))
    close(fit.predict(interval="prediction"), r("predict(fit, interval = 'prediction')"))
    with pytest.warns(pg.PygeeselWarning, match="for a weight of 1"):
        found = fit.predict(new, interval="prediction", se_fit=True)
    theirs = r("predict(fit, new, interval = 'prediction', se.fit = TRUE)")
    close(np.c_[found.fit, found.se_fit], np.c_[theirs["fit"], theirs["se.fit"]])


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"vcov": "HC3"}, "sandwich::vcovHC(fit)"),
        ({"cluster": "id"}, "sandwich::vcovCL(fit, ~ id)"),
        ({"vcov": "HC2", "cluster": "id"}, "sandwich::vcovCL(fit, ~ id, type = 'HC2')"),
    ],
)
def test_robust_tests_use_the_residual_degrees_of_freedom(r, data, options, code):
    fit = both(r, data.dropna(), formula="normal ~ x + arm", weights="w")
    r.run(f"v <- {code.replace('~ id', 'd$id')}")
    theirs = r("cbind(coef(fit), sqrt(diag(v)))")
    half = r("qt(0.975, df.residual(fit))") * theirs[:, 1]
    for chosen in (options, {"vcov": r("v")}):
        table = fit.tidy(conf_int=True, **chosen)
        close(table[["estimate", "std.error"]], theirs)
        close(table["conf.high"], theirs[:, 0] + half)
    test = r("car::linearHypothesis(fit, 'x = 0', vcov. = v)[2, 4]")
    assert fit.wald_test("x", **options).p_value == pytest.approx(test)
    assert "(not robust)" in str(fit.summary(**options))


def test_the_interval_of_a_mean_has_cr2s_degrees_of_freedom(data):
    fit, robust = pg.lm("normal ~ arm", data), {"vcov": "CR2", "cluster": "id"}
    ends = fit.predict({"arm": ["drug", None]}, interval="confidence", **robust)
    close(ends.iloc[0, 1:], fit.confint(type="CR2", cluster="id").iloc[0])
    assert ends.iloc[1].isna().all()


def test_cr2_takes_the_weights_for_inverse_variances(r, data):
    fit = both(r, data.dropna(), formula="normal ~ x + arm", weights="w")
    theirs = r("as.matrix(clubSandwich::vcovCR(fit, d$id, 'CR2', inverse_var = TRUE))")
    close(fit.vcov("CR2", cluster="id"), theirs)


def test_an_offset_is_not_counted_as_explained(r, data):
    r.run("fit <- lm(I(positive - size) ~ x + arm, d)", d=data)
    fit = pg.lm("positive ~ x + arm + offset(size)", data)
    assert_allclose(fit.glance().iloc[0], r("unlist(broom::glance(fit))"), rtol=1e-8)


def test_a_row_of_zero_weight_counts_for_nothing(r, data):
    r.run("fit <- lm(normal ~ x + arm, d, time > 1, time - 1)", d=data)
    fit = pg.lm("normal ~ x + arm", data, weights="time - 1")
    same_table(r, fit.drop1(test="Chisq"), "drop1(fit, test = 'Chisq')")
    close(fit.weighted_residuals(), r("weighted.residuals(fit)"))


def test_columns_are_aliased_at_lms_tolerance(r):
    data = pd.DataFrame({"t": np.arange(2011.0, 2021), "y": np.arange(10) * 7 % 5})
    fit = both(r, data, formula="y ~ t + I(t^2) + I(t^3)")
    assert fit.rank == r("fit$rank") == 3
    close(fit.update(tol=1e-11).fitted_values, r("fitted(lm(y ~ poly(t, 3), d))"), 1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_response_changes_no_test(data, unit):
    plain, scaled = (pg.lm(f"I(normal * {u}) ~ x + g", data) for u in (1, unit))
    assert scaled.converged
    assert_allclose(scaled.anova()["Pr(>F)"], plain.anova()["Pr(>F)"], rtol=1e-9)


def test_a_perfect_fit_is_named(data):
    with pytest.warns(pg.PygeeselWarning, match="exactly"):
        pg.lm("I(3 * z + 1) ~ z", data)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda fit: fit.update("cbind(x, z) ~ arm"), "several columns"),
        (lambda fit: fit.update(tol=0.1), "tol must lie"),
        (lambda fit: fit.predict(interval="tolerance"), "Unknown interval"),
        (lambda fit: fit.predict(type="terms", interval="confidence"), "se_fit"),
        (lambda fit: fit.predict(weights=2), "go with interval"),
        (lambda fit: fit.predict(interval="pred", weights=[1, 2]), "one for each"),
        (lambda fit: fit.predict(interval="pred", pred_var=-1), "not negative"),
        (lambda fit: fit.anova(fit, test="Rao"), "Unknown test"),
    ],
)
def test_a_mistake_is_named(data, mistake, message):
    with pytest.raises(pg.DataError, match=message):
        mistake(pg.lm("normal ~ x", data))
