"""The Tweedie family in each kind of fit, against statmod and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import pygeesel as pg
from pygeesel.families import as_family
from pygeesel.regression.rsquared.arcs import total_variation
from tests.regression.agreement import after_call, close, without_residuals
from tests.traps.fitters import said

FORMULA = "y ~ lbase + trt"


@pytest.mark.parametrize(
    ("powers", "shift"),
    [("1.5, 0", 0), ("1.2, 1/3", 0), ("2, 0", 0), ("1, 0.5", 0), ("0.5, 0", 0), ("1.5", 20),
     ("2.5, 0", 1), ("3, -1", 20), ("0", 0)],
)  # fmt: skip
def test_a_glm_equals_statmods(r, epilepsy, powers, shift):
    data, family = epilepsy.assign(y=epilepsy.y + shift), f"statmod::tweedie({powers})"
    fit = pg.glm(FORMULA, family, data, weights="period")
    r.run(f"fit <- glm({FORMULA}, {family}, d, period)", d=data)
    close(fit.coefficients, r("coef(fit)"))
    close(fit.vcov(), r("vcov(fit)"))
    close(fit.residuals(), r("residuals(fit)"), 1e-6)
    assert after_call(fit) == after_call(r.lines("print(fit)"))
    assert after_call(fit.summary()) == without_residuals(
        after_call(r.lines("print(summary(fit))"))
    )
    assert str(fit.family).split("\n") == r.lines("print(fit$family)")
    assert str(fit.anova(test="F")).split("\n") == r.lines("print(anova(fit, test = 'F'))")
    assert str(fit.drop1(test="F")).split("\n") == r.lines("print(drop1(fit, test = 'F'))")


def test_profile_intervals_equal_rs(r, epilepsy):
    theirs = r(f"confint(glm({FORMULA}, statmod::tweedie(1.5, 0), d))", d=epilepsy)
    close(pg.glm(FORMULA, pg.tweedie(1.5, 0), epilepsy).confint(), theirs, 1e-6)


@pytest.mark.parametrize("function", [pg.gee, pg.geeglm])
def test_a_gee_solves_its_equations_with_the_tweedie_variance(epilepsy, function):
    options = {"tol" if function is pg.gee else "epsilon": 1e-10, "corstr": "exchangeable"}
    fit = function(FORMULA, id="subject", data=epilepsy, family=pg.tweedie(1.6, 0), **options)
    mu, x = fit.fitted_values.to_numpy(), pg.model_matrix(FORMULA, epilepsy).matrix.to_numpy()
    slopes = (x * (mu**0.2)[:, None]).reshape(59, 4, 3)
    weighted = np.linalg.inv(fit.working_correlation) @ slopes
    scores = np.einsum(
        "kij,ki->kj", weighted, ((epilepsy.y.to_numpy() - mu) / mu**0.8).reshape(59, 4)
    )
    bread = np.linalg.inv(np.einsum("kij,kil->jl", weighted, slopes))
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    assert_allclose(fit.vcov(), bread @ scores.T @ scores @ bread, rtol=1e-6)
    assert "tweedie(var_power=1.6, link_power=0)" in str(fit.summary())


@pytest.mark.parametrize("power", [1.6, 2])
def test_selection_uses_the_tweedie_quasi_likelihood(epilepsy, power):
    family = pg.tweedie(power, 0)
    fit = pg.select_corstr(FORMULA, "subject", epilepsy, family, ["independence", "ar1"]).fit
    y, mu = epilepsy.y, fit.fitted_values
    second = np.log(mu) if power == 2 else mu ** (2 - power) / (2 - power)
    expected = np.sum(y * mu ** (1 - power) / (1 - power) - second)
    assert pg.qic(fit, "geepack")["Quasi Lik"] == pytest.approx(expected)


@pytest.mark.parametrize("power", [0.3, 0.99, 1.001, 1.2, 1.5, 2, 2.5, 4])
def test_r_squared_measures_along_the_power_curve(power):
    y, mu = np.array([0.0, 0.3, 2, 50, 1e4]), np.array([0.7, 0.1, 2.5, 20, 9e3])
    for one, other in zip(y[:, None], mu[:, None], strict=True):
        arc = integrate.quad(lambda t: np.hypot(1, power * t ** (power - 1)), *one, *other)[0]
        ours = total_variation(pg.tweedie(power).variance, one, other)
        assert ours == pytest.approx(arc**2, rel=1e-7)


def test_r_squared_near_a_power_of_one_is_the_poissons(epilepsy):
    near, at = (pg.rsq(pg.glm(FORMULA, f, epilepsy)) for f in (pg.tweedie(1.0001, 0), "poisson"))
    assert near == pytest.approx(at, abs=1e-3)


def test_simulated_amounts_have_the_mean_the_variance_and_the_zeros(epilepsy):
    fit = pg.glm("y ~ 1", pg.tweedie(1.4, 0), epilepsy)
    draws, mu = fit.simulate(500, seed=1).to_numpy(), epilepsy.y.mean()
    assert_allclose([draws.mean(), draws.var()], [mu, fit.dispersion * mu**1.4], rtol=0.03)
    zeros = np.exp(-(mu**0.6) / (0.6 * fit.dispersion))
    assert np.mean(draws == 0) == pytest.approx(zeros, rel=0.02)


@pytest.mark.parametrize("link_power", [0, -0.5])
def test_a_level_of_zeros_is_named(epilepsy, link_power):
    data = epilepsy.assign(y=epilepsy.y * (epilepsy.period != 4))
    assert "Separation" in said(pg.glm, "y ~ factor(period)", pg.tweedie(1.5, link_power), data)[1]


@pytest.mark.parametrize(
    "text",
    [
        "tweedie(var.power=1.5, link.power=0)",
        "statmod::tweedie(link.power = 'log', 3/2)",
        "tweedie(var_power=1.5, link=0)",
    ],
)
def test_rs_spellings_agree(text):
    assert as_family(text) == pg.tweedie(1.5, 0) != pg.tweedie(1.6, 0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda d: as_family("tweedie"), "needs its powers"),
        (lambda d: as_family("tweedie(log)"), "var_power must be a number"),
        (lambda d: pg.tweedie(1.5, np.nan), "link_power must be a number"),
        (lambda d: pg.tweedie(1.5, "logit"), "Unknown link"),
        (lambda d: pg.glm(FORMULA, "tweedie(2.5, 0)", d), "needs positive values"),
        (lambda d: pg.glm("I(y - 1) ~ 1", "tweedie(1.5, 0)", d), "negative values"),
        (lambda d: pg.glm(FORMULA, "tweedie(0.5, 0)", d).simulate(), "from 1 to 2"),
        (
            lambda d: pg.gee(FORMULA, "subject", d, "tweedie(1.5, 0)", "ar1").simulate(),
            "Correlated",
        ),
        (lambda d: pg.rsq(pg.glm(FORMULA, "tweedie(-0.5, 0)", d)), "var_power above 0"),
        (lambda d: pg.robust_likelihood(pg.glm(FORMULA, "tweedie(1.5, 0)", d), "trt"), "HC3"),
    ],
)
def test_a_mistake_is_named(epilepsy, mistake, message):
    with pytest.raises(pg.DataError, match=message):
        mistake(epilepsy)
