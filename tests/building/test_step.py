import numpy as np
import pandas as pd
import pytest

import pygeesel as pg
from tests.building.generated import same_search, traced
from tests.traps.fitters import despite_few_clusters, fitters, said, study

WIDE = "lbase + lage + V4 + trt + p"
LONG = "I(lbase^2) + I(lage^2) + sqrt(base) + log(age + 1) + factor(period) + lbase + trt"


@pytest.mark.parametrize(
    ("formula", "family", "options", "in_r"),
    [
        ("y ~ lbase + twice + trt + p", "poisson", {"scope": "~ .^2 + lage"}, "~ .^2 + lage"),
        (f"y ~ {LONG}", "poisson", {"k": 9}, "k = 9"),
        (f"y ~ {WIDE}", "gaussian", {"direction": "both", "steps": 2}, "direction='both', steps=2"),
        ("y ~ 1", "poisson", {"scope": f"~ {WIDE}", "steps": 0}, f"~ {WIDE}, steps = 0"),
        ("y + 1 ~ lage + V4 + trt", "Gamma", {}, ""),
        (
            "y ~ lage + trt",
            "gaussian",
            {"scope": {"lower": "~ trt", "upper": "~ (lage + trt + lbase)^2"}},
            "list(lower = ~ trt, upper = ~ (lage + trt + lbase)^2)",
        ),
        (f"y ~ {WIDE}", "gaussian", {"scope": {"lower": "~ p"}}, "list(lower = ~ p)"),
    ],
)
def test_the_search_is_rs_to_the_letter(r, trial, formula, family, options, in_r):
    r.run(f"fit <- glm({formula}, {family}, d)", d=trial)
    found, trace = traced(pg.glm(formula, family, trial), **options)
    code = f"step(fit, {in_r})" if in_r else "step(fit)"
    same_search(found, trace, r, code)
    assert trace.splitlines() == r.lines(f"invisible({code})")
    assert str(found.steps).split("\n") == r.lines("print(last$anova)")


def test_a_dot_stands_for_the_columns(r, trial):
    data = trial[["y", "lbase", "lage", "V4", "trt"]]
    r.run("fit <- glm(y ~ ., data = d)", d=data)
    same_search(*traced(pg.glm("y ~ .", data=data)), r, "step(fit)")


@pytest.mark.parametrize("family", ["binomial", "binomial('cloglog')", "gaussian", "Gamma('log')"])
def test_the_quick_fits_of_large_data_give_rs_search(r, family):
    rng, n = np.random.default_rng(2), 2500
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abce"))
    data = data.assign(g=rng.choice(list("uvw"), n), w=rng.integers(1, 3, n), o=rng.random(n) / 2)
    eta = data.a + 0.1 * data.b + 0.3 * data.a * (data.g == "v") + data.o
    data["y"] = 1 * (rng.logistic(size=n) < eta) if "bin" in family else rng.gamma(4, np.exp(eta))
    r.run(f"fit <- glm(y ~ b + c + offset(o), {family}, d, weights = w)", d=data)
    fit = pg.glm("y ~ b + c + offset(o)", family, data, weights="w")
    same_search(*traced(fit, "~ . + a * g + e"), r, "step(fit, ~ . + a * g + e)")


def test_a_factor_that_takes_over_the_constant_is_judged_so(r, trial):
    found = pg.step(pg.glm("y ~ 0 + p + trt + lbase", data=trial), trace=False)
    r.run("fit <- step(glm(y ~ p + trt + lbase, data = d), trace = 0, steps = 1)", d=trial)
    assert found.steps["Step"].iloc[1] == "- p"
    assert np.allclose(found.steps["AIC"].iloc[:2], r("fit$anova$AIC"))


def test_the_margins_of_a_term_that_must_stay_stay_too(trial):
    fit = pg.glm("y ~ lbase + V4 * lage", data=trial)
    assert pg.step(fit, {"lower": "~ V4:lage"}, k=10, trace=False).formula == fit.formula


@pytest.mark.parametrize("subset", [None, "subject > 2", "9:236", np.arange(236) > 7])
def test_every_model_has_the_same_rows_and_the_last_can_be_used(trial, subset):
    complete = trial.copy()
    trial.loc[20:24, "V4"], trial.loc[40:44, "age"] = np.nan, np.nan
    fit = pg.glm("y ~ V4 + trt", data=trial, subset=subset)
    with pytest.warns(pg.PygeeselWarning, match="missing values in 'splines::ns"):
        found = pg.step(fit, "~ . + lbase + splines::ns(age, 2)", k=6, trace=False)
    rows = trial.dropna().iloc[0 if subset is None else 8 :]
    expected = pg.glm("y ~ lbase", data=rows)
    assert found.formula == "y ~ lbase"
    assert np.allclose(found.predict(complete), expected.predict(complete))
    assert found.steps["Resid. Dev"].iloc[0] == pytest.approx(
        expected.update("~ V4 + trt").deviance
    )
    assert found.update("~ . + p").nobs == len(rows)
    assert fit.steps is None and found.update().steps is None
    if subset is None:
        assert found.update(data=pd.concat([complete, complete])).nobs == 2 * len(complete)


def test_a_candidate_that_does_not_converge_is_named(trial):
    trial = trial.assign(high=trial["y"] > 5)
    fit = pg.glm("high ~ trt", "binomial", trial)
    found, text = said(pg.step, fit, "~ . + y", trace=False)
    assert "y" in found.coefficients and "after '+ y' did not converge" in text
    gee = pg.geeglm("high ~ trt", "binomial", trial, id="subject")
    for criterion in ("QIC", "p"):
        found, text = said(pg.step, gee, "~ . + y + lbase", criterion=criterion, trace=False)
        assert "passed over '+ y'" in text
        assert "y" not in found.coefficients and "lbase" in found.coefficients


def test_a_last_step_that_raises_the_aic_is_told(r):
    data = pd.DataFrame({"x": np.arange(12), "y": [1, 1.1, 0.9, 1, 9, 1, 1.1, 1, 0.9, 1, 1.1, 1]})
    r.run("fit <- glm(y ~ x, Gamma('log'), d)", d=data)
    with pytest.warns(pg.PygeeselWarning, match="raised the AIC"):
        found, trace = traced(pg.glm("y ~ x", "Gamma('log')", data), k=0.5)
    same_search(found, trace, r, "step(fit, k = 0.5)")
    assert found.steps["Step"].tolist() == ["", "- x"]


@pytest.mark.parametrize("estimator", ["gee", "geepack", "pseudolikelihood"])
@pytest.mark.parametrize("criterion", ["QIC", "QICu", "GAIC", "GBIC"])
def test_a_gee_goes_by_the_criteria_of_its_fits(trial, estimator, criterion):
    options = {"estimator": estimator, "weights": "1 + subject %% 2"}
    full = pg.gee(
        "y ~ lbase + lage + trt + p", "subject", trial, "poisson", "exchangeable", **options
    )
    found = pg.step(full, criterion=criterion, trace=False)
    values = found.steps[criterion].to_numpy()
    assert values[0] == pytest.approx(pg.criteria(full)[criterion], rel=1e-9)
    assert len(values) > 1 and (np.diff(values) < 0).all()
    if criterion[0] == "G":
        assert values[-1] == pytest.approx(pg.criteria(found)[criterion], rel=1e-6)


def test_qicu_of_a_normal_model_is_mallowss_cp_at_the_largest_models_scale(r, trial):
    found = pg.step(pg.gee("y ~ p", "subject", trial), f"~ {WIDE}", criterion="QICu", trace=False)
    r.run(f"scale <- sigma(lm(y ~ {WIDE}, d))^2", d=trial)
    r.run(f"path <- step(lm(y ~ p, d), ~ {WIDE}, scale = scale, trace = 0)$anova")
    assert found.steps["Step"].tolist() == r("as.character(path$Step)")
    assert np.allclose(np.diff(found.steps["QICu"]), r("diff(path[[6]])"))


@fitters()
@despite_few_clusters
def test_p_values_leave_only_terms_that_pass(fitter):
    fit = fitter.call("y ~ g + arm", study(clusters=40), "binomial")
    found, trace = traced(fit, "~ . + x", criterion="p", threshold=(0.05, 0.1), **fitter.sandwich)
    terms = found.formula.partition(" ~ ")[2].partition(" | ")[0].split(" + ")
    assert "x" in terms and "- g" in found.steps["Step"].tolist()
    assert "+ x" in trace
    for term in terms:
        assert found.wald_test(term, **fitter.sandwich).p_value <= 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"direction": "back"}, "backward"),
        ({"criterion": "QIC"}, "'AIC', 'p'"),
        ({"k": -1}, "k must be"),
        ({"steps": 1.5}, "steps must be"),
        ({"scope": {"uper": "~ p"}}, "upper"),
        ({"scope": ("~ trt", "~ .^2")}, "'lower'"),
        ({"scope": {"lower": "~ lage"}}, "'lage', which the model lacks"),
        ({"cluster": "subject"}, "criterion='p'"),
        ({"criterion": "p", "k": 3}, "k has no part"),
        ({"criterion": "p", "threshold": (0.2, 0.1)}, "threshold"),
        ({"criterion": "p", "vcov": np.eye(2)}, "name a type"),
    ],
)
def test_bad_input_is_named(trial, options, words):
    with pytest.raises(pg.DataError, match=words):
        pg.step(pg.glm("y ~ trt", "poisson", trial), **options)


def test_a_family_without_a_likelihood_is_pointed_to_p_values(trial):
    with pytest.raises(pg.DataError, match="criterion='p'"):
        pg.step(pg.glm("y ~ trt", "quasipoisson", trial))


def test_geese_has_the_criteria_of_geeglm_unless_its_scale_varies(trial):
    model = {"id": "subject", "data": trial, "family": "poisson", "corstr": "ar1"}
    ours, theirs = (
        pg.step(function("y ~ trt + p", **model), "~ . + lbase", trace=False).steps
        for function in (pg.geese, pg.geeglm)
    )
    assert np.allclose(ours["QIC"], theirs["QIC"], rtol=1e-4)
    varying = pg.geese("y ~ lbase + p", "~ trt", **model)
    with pytest.raises(pg.DataError, match="criterion='p'"):
        pg.step(varying)
    assert pg.step(varying, criterion="p", threshold=0.01, trace=False).formula == "y ~ lbase"


def test_variables_may_all_come_from_env(trial):
    trial.loc[:4, "lage"] = np.nan
    env = {name: trial[name].to_numpy() for name in ("y", "lbase", "lage", "V4")}
    ours, theirs = (
        said(pg.step, fit, "~ . + lbase + lage", trace=False)[0]
        for fit in (pg.glm("y ~ V4", env=env), pg.glm("y ~ V4", data=trial))
    )
    assert ours.nobs == 231 and np.allclose(ours.coefficients, theirs.coefficients)
