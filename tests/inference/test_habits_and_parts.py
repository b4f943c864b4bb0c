"""R's habits get the spelling to use, and every fit has the parts that scripts read."""

import re

import numpy as np
import pandas as pd
import pytest

import pygeesel as pg
from tests.traps.fitters import fitters, study


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda f, d: pg.glm("y ~ trt", data=d, weight="age"), "Write weights= instead"),
        (lambda f, d: pg.geeglm("y ~ trt", data=d, id="subject", wave="period"), "Write waves="),
        (lambda f, d: pg.gee("y ~ trt", "subject", d, corst="ar1"), "Write corstr="),
        (lambda f, d: pg.gee("y ~ trt", "subject", d, **{"scale.fix": True}), "Write scale_fix="),
        (
            lambda f, d: pg.gee("y ~ trt", "subject", d, control={"maxit": 9}),
            "arguments: maxiter=9",
        ),
        (lambda f, d: pg.glm("y ~ trt", data=d, control=None), "epsilon=, maxit="),
        (lambda f, d: pg.lm("y ~ trt", d, na_action="na.omit"), "Leave it out: incomplete rows"),
        (lambda f, d: f.update(weight="age"), "Did you mean 'weights'"),
        (lambda f, d: f.tidy(exp=True), "Write exponentiate="),
        (lambda f, d: f.predict(se=True), "Write se_fit="),
        (lambda f, d: f.predict(type="resp"), "Did you mean 'response'"),
        (lambda f, d: f.confint("trtprogabide"), "confint(parm='trtprogabide')"),
        (lambda f, d: f.confint("trtprogabide", level=0.9), "level, type, parm="),
        (lambda f, d: f.drop1(vcov="HC3"), "anova(type=2, vcov=)"),
        (lambda f, d: pg.step(f, scale=1), "It takes"),
        (lambda f, d: f.coef(), "Use fit.coefficients"),
        (lambda f, d: f.fitted(), "Use fit.fitted_values"),
        (lambda f, d: f.resid(), "Use fit.residuals()"),
        (lambda f, d: f.AIC, "Use aic"),
        (lambda f, d: pg.anova(f), "Use fit.anova()"),
    ],
)
def test_a_habit_gets_its_spelling(epilepsy, call, advice):
    with pytest.raises((pg.DataError, AttributeError), match=re.escape(advice)):
        call(pg.glm("y ~ trt", "poisson", epilepsy), epilepsy)


def test_an_unknown_argument_is_still_a_type_error(epilepsy):
    with pytest.raises(TypeError, match="no argument 'zzz'"):
        pg.glm("y ~ trt", data=epilepsy, zzz=1)


@fitters(lambda fitter: not fitter.has_categories and not fitter.has_dropout)
def test_every_fit_has_the_same_parts(fitter):
    data = study()
    data.loc[3, "x"] = np.nan
    fit, used = fitter.call("y ~ x + g + offset(arm/9)", data, "binomial"), data.drop(3)
    pd.testing.assert_series_equal(fit.y, fit.model_frame.iloc[:, 0] * 1.0, check_names=False)
    assert (fit.prior_weights == 1).all()
    pd.testing.assert_frame_equal(fit.model_frame[["x", "g"]], used[["x", "g"]])
    rows = fit.model_matrix(data)
    assert rows.loc[3].isna().all()
    pd.testing.assert_frame_equal(rows.drop(3), fit.model_matrix())
    np.testing.assert_allclose(rows.drop(3) @ fit.coefficients + fit.offset, fit.linear_predictors)
    assert fit.iter >= 1


def test_the_model_frame_is_rs(r, epilepsy):
    formula = "log(y + 1) ~ factor(period) + I(age > 30) + offset(lage)"
    options = {"weights": "base", "offset": "lbase", "subset": "period > 1"}
    ours = pg.lm(formula, epilepsy, **options).model_frame
    more = ", ".join(f"{name} = {value}" for name, value in options.items())
    theirs = r(f"as.list(model.frame(lm({formula}, d, {more})))", d=epilepsy)
    assert list(ours) == list(theirs)
    for name, column in ours.items():
        np.testing.assert_allclose(column.astype(float), np.array(theirs[name], float), atol=1e-14)


def test_a_gee_has_geepacks_parts(epilepsy):
    fit = pg.geeglm("y ~ trt", "poisson", epilepsy, "subject", corstr="exchangeable")
    np.testing.assert_allclose(fit.geese.vbeta, fit.vcov())
    assert fit.geese.error == 0


@pytest.mark.parametrize("family", ["ordinal", "multinomial", "gaussian", "binomial"])
def test_a_response_in_categories_is_sent_to_its_own_models(family):
    data = {"y": list("abcabc"), "x": [1, 2, 3, 4, 5, 6]}
    with pytest.raises(pg.DataError, match="use ordLORgee or nomLORgee"):
        pg.glm("y ~ x", family, data)
