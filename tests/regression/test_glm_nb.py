"""``glm_nb`` against MASS, and against the likelihood itself where MASS strays."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pygeesel as pg
from tests.regression.agreement import after_call, close
from tests.traps.fitters import said

CASES = {
    "plain": {"formula": "y ~ lbase + trt * lage"},
    "weighted": {"formula": "y ~ lbase + factor(period)", "weights": "1 + subject %% 3"},
    "offset": {"formula": "y ~ lbase + trt + offset(log(age))", "subset": "period > 1"},
    "aliased": {"formula": "y ~ lbase + I(2 * lbase) + trt", "init_theta": 5},
    "sqrt": {"formula": "y ~ lbase + trt", "link": "sqrt"},
    "identity": {"formula": "y ~ I(lbase > 0) + trt", "link": "identity"},
}


@pytest.fixture(params=CASES)
def fit(request, r, epilepsy):
    case = CASES[request.param]
    arguments = ", ".join(f"{name.replace('_', '.')} = {code}" for name, code in case.items())
    r.run(f"library(MASS); fit <- glm.nb({arguments}, data = d)", d=epilepsy)
    return pg.glm_nb(data=epilepsy, **case)


def test_estimates_and_printouts_equal_masss(r, fit):
    close(fit.coefficients, r("coef(fit)"))
    kept = fit.coefficients.notna()
    close(fit.vcov().loc[kept, kept], r("vcov(fit)"))
    close(fit.vcov("HC1").loc[kept, kept], r("sandwich::vcovHC(fit, 'HC1')"))
    ours = [fit.theta, fit.se_theta, fit.twologlik, fit.iter, fit.dispersion]
    assert_allclose(ours, r("with(fit, c(theta, SE.theta, twologlik, iter, 1))"), rtol=1e-8)
    assert_allclose(fit.glance().iloc[0], r("unlist(broom::glance(fit))"), rtol=1e-8)
    for name in ("residuals", "hatvalues", "rstandard", "rstudent", "cooks_distance"):
        close(getattr(fit, name)(), r(f"{name.replace('_', '.')}(fit)"), 1e-6)
    close(fit.predict(type="response", se_fit=True).se_fit, r("predict(fit, , 'resp', TRUE)$se"))
    assert after_call(fit) == after_call(r.lines("print(fit)"))
    theirs = r.lines("print(summary(fit))")
    ours = fit.summary(show_residuals="Deviance Residuals: " in theirs)
    assert after_call(ours) == after_call(theirs)


def test_profile_intervals_equal_masss(r, fit):
    close(fit.confint(), r("confint(fit)"), 1e-6)


def test_tests_of_terms_equal_masss(r, fit):
    for table, code in [
        (fit.anova(), "anova(fit)"),
        (fit.drop1(test="Chisq"), "drop1(fit, test = 'Chisq')"),
        (fit.drop1(test="Rao", k=4), "drop1(fit, test = 'Rao', k = 4)"),
    ]:
        # An aliased term's row holds the noise of refitting the same model.
        tested = (table["Df"] != 0).to_numpy()
        assert_allclose(table[tested], r(f"as.matrix({code})")[tested], rtol=1e-6)
        assert not tested.all() or str(table).split("\n") == r.lines(f"print({code})")


def test_nested_models_each_have_their_own_theta(r, epilepsy):
    formulas = ["y ~ trt * lage + factor(period)", "y ~ 1", "y ~ trt + lage"]
    first, *others = (pg.glm_nb(formula, epilepsy) for formula in formulas)
    fits = ", ".join(f"MASS::glm.nb({formula}, d)" for formula in formulas)
    table = first.anova(*others)
    assert str(table).split("\n") == r.lines(f"print(found <- anova({fits}))", d=epilepsy)
    assert_allclose(table.select_dtypes("number"), r("as.matrix(found[-c(1, 5)])"), rtol=1e-6)
    assert "1 vs 2" in table._repr_html_()
    with pytest.warns(pg.PygeeselWarning, match="not nested"):
        first.anova(pg.glm_nb("y ~ lbase", epilepsy))


@given(st.integers(0, 10_000), st.sampled_from([0.003, 0.05, 1, 40, 1e4]), st.floats(0.5, 200))
def test_theta_is_at_the_maximum_or_said_to_be_infinite(seed, theta, mean):
    y = np.random.default_rng(seed).negative_binomial(theta, theta / (theta + mean), 300)
    y[0] += 2
    fit, text = said(pg.glm_nb, "y ~ 1", {"y": y})
    assert fit.converged
    # For one sample, a finite maximum exists just where the variance exceeds the mean.
    assert np.isinf(fit.theta) == (y.var() <= y.mean()) == ("infinity" in text)

    def height(size):
        return stats.nbinom.logpmf(y, size, size / (size + y.mean())).sum()

    if np.isfinite(fit.theta):
        assert fit.loglik == pytest.approx(height(fit.theta), abs=1e-6)
        assert max(height(fit.theta * 1.001), height(fit.theta / 1.001)) < fit.loglik + 1e-7


def test_counts_that_are_not_overdispersed_get_the_poisson_fit():
    data = pd.DataFrame({"x": np.arange(40) / 40, "y": np.arange(40) % 3 + 4})
    with pytest.warns(pg.PygeeselWarning, match="theta runs to infinity.*poisson"):
        fit = pg.glm_nb("y ~ x", data)
    poisson = pg.glm("y ~ x", "poisson", data)
    assert (fit.theta, fit.converged) == (np.inf, True)
    assert fit.aic == pytest.approx(poisson.aic + 2)
    assert_allclose(fit.confint(), poisson.confint(), atol=1e-4)
    assert_allclose(fit.drop1(test="LRT"), poisson.drop1(test="LRT"), rtol=1e-6)
    assert "Theta:  Inf" in str(fit.summary())


def test_a_level_of_zeros_is_named(epilepsy):
    data = epilepsy.assign(y=epilepsy.y * (epilepsy.period != 4))
    fit, text = said(pg.glm_nb, "y ~ factor(period)", data)
    assert "Separation by 'factor(period)4'" in text
    assert fit.theta == pytest.approx(pg.glm_nb("y ~ factor(period)", data[data.period < 4]).theta)


def test_simulated_counts_have_the_fitted_variance(epilepsy):
    fit = pickle.loads(pickle.dumps(pg.glm_nb("y ~ 1", epilepsy)))
    draws, mu = fit.simulate(400, seed=1).to_numpy(), epilepsy.y.mean()
    assert draws.var() == pytest.approx(mu + mu**2 / fit.theta, rel=0.03)
    assert np.mean(draws == 0) == pytest.approx((1 + mu / fit.theta) ** -fit.theta, rel=0.03)


def test_a_partial_r_squared_holds_theta(r, epilepsy):
    deviance = r("drop1(MASS::glm.nb(y ~ lbase + trt, d))$Deviance", d=epilepsy)
    ours = pg.rsq(pg.glm_nb("y ~ lbase + trt", epilepsy), "kl", reduced=". ~ trt")
    assert ours == pytest.approx(1 - deviance[0] / deviance[1])


def test_too_few_rounds_and_fractions_are_named(epilepsy):
    assert "did not converge" in said(pg.glm_nb, "y ~ lbase", epilepsy, maxit=2)[1]
    assert "not whole" in said(pg.glm_nb, "I(y / 2) ~ lbase", epilepsy)[1]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda fit: fit.update(link="logit"), "Unknown link"),
        (lambda fit: fit.update(init_theta=0), "init_theta must be"),
        (lambda fit: fit.update("I(0 * y) ~ ."), "zero in every row"),
        (lambda fit: fit.update("I(-y) ~ ."), "negative values"),
        (lambda fit: fit.drop1(test="F"), "test='Chisq'"),
        (lambda fit: fit.anova(fit, test="Rao"), "likelihood ratio alone"),
        (lambda fit: fit.anova(pg.lm("y ~ 1", {"y": [1, 2]})), "other fits from glm_nb"),
    ],
)
def test_a_mistake_is_named(epilepsy, mistake, message):
    with pytest.raises(pg.DataError, match=message):
        mistake(pg.glm_nb("y ~ lbase", epilepsy))
