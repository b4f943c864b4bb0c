"""Profile intervals where R's grid fails, against closed forms and a general optimiser."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pygeesel as pg
from pygeesel.regression.least_squares import WorkingProblem
from pygeesel.regression.problem import GlmProblem

CUTOFF = stats.chi2.ppf(0.95, 1)


def quiet_glm(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.PygeeselWarning)
        return pg.glm(*arguments, **keywords)


def least_deviance(x, y, column, value):
    """The logistic deviance, minimised over the other coefficients by a trust region."""
    rest, shift = np.delete(x, column, axis=1), value * x[:, column]

    def mean(beta):
        return special.expit(rest @ beta + shift)

    return optimize.minimize(
        lambda beta: 2 * np.logaddexp(0, (1 - 2 * y) * (rest @ beta + shift)).sum(),
        np.zeros(rest.shape[1]),
        jac=lambda beta: 2 * rest.T @ (mean(beta) - y),
        hess=lambda beta: 2 * (rest.T * (mean(beta) * (1 - mean(beta)))) @ rest,
        method="trust-exact",
    ).fun


def test_a_gaussian_profile_is_the_normal_interval(epilepsy):
    fit = pg.glm("y ~ lbase + trt", data=epilepsy)
    assert_allclose(fit.confint(0.9), fit.confint(0.9, "wald"), rtol=1e-9)


def test_a_count_of_zero_has_the_closed_form_upper_end():
    fit = quiet_glm("y ~ 0 + g", "poisson", {"y": [0, 0, 0, 4, 6], "g": list("aaabb")})
    low, high = fit.confint().loc["ga"]
    assert low == -np.inf
    assert high == pytest.approx(np.log(CUTOFF / 6), rel=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(8, 25))
def test_each_end_is_where_the_deviance_reaches_the_cutoff(seed, n):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": np.arange(n) % 3 == 0})
    y = (rng.logistic(size=n) < 2 * data.x + 2 * data.z - 0.5).to_numpy(dtype=float)
    fit = quiet_glm("y ~ x + z", "binomial", data.assign(y=y), maxit=50)
    x = np.column_stack([np.ones(n), data.x, data.z])
    for column, ends in enumerate(fit.confint().to_numpy()):
        for side, end in zip((-1, 1), ends, strict=True):
            # The end is infinite if a direction with that sign worsens no row's fit.
            bounds = [(side, side) if j == column else (None, None) for j in range(3)]
            worse = (1 - 2 * y)[:, None] * x
            if optimize.linprog(np.zeros(3), worse, np.zeros(n), bounds=bounds).success:
                assert end == side * np.inf
            else:
                rise = least_deviance(x, y, column, end) - fit.deviance
                assert np.sqrt(rise) == pytest.approx(np.sqrt(CUTOFF), abs=0.02)


def test_a_profile_is_followed_along_the_edge_of_the_range():
    fit = pg.glm("cbind(s, f) ~ 1", "binomial('identity')", {"s": [1], "f": [9]})
    exact = [
        optimize.brentq(
            lambda p: 2 * (np.log(0.1 / p) + 9 * np.log(0.9 / (1 - p))) - CUTOFF, *bracket
        )
        for bracket in ((1e-9, 0.1), (0.1, 0.99))
    ]
    assert_allclose(fit.confint().iloc[0], exact, rtol=1e-2)

    data = {"y": [0, 1, 0, 3, 2, 5], "x": [-0.2, 0, 1, 2, 3, 4]}
    fit = pg.glm("y ~ x", "poisson('identity')", data, start=[1, 0], maxit=100)
    y, x = np.array(data["y"]), np.array(data["x"])

    def deviance(slope, intercept):
        return 2 * special.kl_div(y, intercept + slope * x).sum()

    for end in fit.confint().iloc[0]:
        best = optimize.minimize_scalar(
            deviance, bounds=(-end / 4, 5 * end), args=(end,), options={"xatol": 1e-10}
        )
        assert np.sqrt(best.fun - fit.deviance) == pytest.approx(np.sqrt(CUTOFF), abs=0.02)


def test_an_end_beyond_the_range_of_the_means_is_missing_and_explained():
    fit = quiet_glm("y ~ 1", "poisson('identity')", {"y": [0, 0, 0]}, start=[1])
    with pytest.warns(pg.PygeeselWarning, match="could not be followed"):
        low, high = fit.confint().iloc[0]
    assert np.isnan(low)
    assert high == pytest.approx(CUTOFF / 6, rel=1e-2)


def test_profiling_a_fit_that_had_not_converged_is_refused(epilepsy):
    with pytest.raises(pg.FitError, match="had not converged"):
        quiet_glm("y ~ lbase", "poisson", epilepsy, maxit=1).confint()


def test_a_saturated_gaussian_model_has_no_intervals():
    assert pg.glm("y ~ x", data={"y": [1.0, 3], "x": [0, 1]}).confint().isna().all(axis=None)


def large_sample(n=6000, seed=0):
    """A common and a rare covariate, a year whose square nearly repeats it, and an alias."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "year": rng.integers(2000, 2020, n) * 1.0})
    data = data.assign(rare=1.0 * (np.arange(n) < 14), twice=2 * data.x, w=rng.integers(0, 3, n))
    eta = 0.5 * data.x + 0.4 * data.rare - 0.3
    return data.assign(
        o=rng.uniform(0, 0.3, n),
        binary=1.0 * (rng.logistic(size=n) < eta),
        count=rng.poisson(np.exp(eta)),
        positive=rng.gamma(2, np.exp(eta)),
    )


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("binary ~ x + rare + year", "binomial"),
        ("binary ~ x + twice + rare + year", "binomial(link = 'cloglog')"),
        ("count ~ x + year + I(year^2) + offset(o)", "quasipoisson"),
        ("positive ~ x + rare + year", "Gamma(link = 'log')"),
    ],
)
def test_large_data_have_the_intervals_of_mass_without_a_refit(r, monkeypatch, formula, family):
    data = large_sample()
    fit = quiet_glm(formula, family, data, weights="w", epsilon=1e-13)
    code = f"""f <- glm({formula}, {family}, d, weights = w, epsilon = 1e-13)
               unname(suppressWarnings(suppressMessages(confint(f, level = 0.9))))"""
    if "twice" in formula:  # R's profile cannot leave an aliased column out.
        code = code.replace("twice + ", "")
    monkeypatch.delattr(GlmProblem, "solve")
    ours = fit.confint(0.9).dropna().to_numpy()
    assert_allclose((ours - r(code, d=data)) / np.diff(ours), 0, atol=1e-6)


def test_a_regular_profile_takes_few_passes(monkeypatch):
    fit, passes = pg.glm("binary ~ x + year", "binomial", large_sample(40_000)), []
    evaluate = WorkingProblem.evaluate
    monkeypatch.setattr(
        WorkingProblem, "evaluate", lambda *given: passes.append(1) or evaluate(*given)
    )
    fit.confint()
    assert len(passes) <= 3 * 6


def test_large_data_keep_the_guards():
    data = large_sample(12_000)
    with pytest.raises(pg.FitError, match="had not converged"):
        quiet_glm("count ~ x + rare", "poisson", data, epsilon=0.5).confint()

    counts = data.assign(y=np.where(data.rare, 0, data["count"]))
    fit = quiet_glm("y ~ 0 + factor(rare)", "poisson", counts, epsilon=1e-11)
    assert_allclose(fit.confint().iloc[1], [-np.inf, np.log(CUTOFF / 28)], rtol=1e-6)

    counts.loc[0, "y"] = 1  # The grid then leaves the range of the means.
    ends = pg.glm("y ~ 0 + factor(rare)", "poisson('identity')", counts).confint().iloc[1]
    assert_allclose(np.sqrt(2 * special.kl_div(1, 14 * ends)), np.sqrt(CUTOFF), atol=0.02)
