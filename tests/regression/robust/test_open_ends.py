import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats

import pygeesel as pg

CUTOFF = stats.chi2.ppf(0.95, 1)
EMPTY_GROUP = {
    "g": ["a"] * 6 + ["b"] * 4,
    "x": [0.1, 0.9, 0.4, 1.7, 1.1, 2.0, 0.3, 0.8, 1.2, 1.9],
    "y": [1, 9, 0, 14, 2, 6, 0, 0, 0, 0],
}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.PygeeselWarning)
        return function(*arguments, **options)


def separated(formula, family, data, term, **options):
    fit = quietly(pg.glm, formula, family, data)
    with pytest.warns(pg.PygeeselWarning, match="no finite estimate"):
        return pg.robust_likelihood(fit, term, **options)


def test_a_group_without_events_has_one_infinite_end_and_one_in_closed_form():
    robust = separated("y ~ g", "poisson", EMPTY_GROUP, "g", small_sample=False)
    rest = np.array(EMPTY_GROUP["y"][:6])
    assert robust.estimate == -np.inf
    assert robust.factor == pytest.approx(rest.mean() / rest.var())
    with pytest.warns(pg.PygeeselWarning, match="lower end .* infinite: the data are separated"):
        low, high = robust.confint()
    # The profile deviance is 2 sum(y) log(1 + exp(b) 4/6).
    assert low == -np.inf
    assert high == pytest.approx(np.log(1.5 * np.expm1(CUTOFF / robust.factor / 2 / rest.sum())))


@pytest.mark.parametrize("gap", [1, 1e-3])
@pytest.mark.parametrize("sign", [1, -1])
def test_complete_separation_has_the_finite_end_of_the_plain_profile(gap, sign):
    x = np.array([-3, -2, -1, -gap / 2, gap / 2, 1, 2, 3])
    robust = separated("y ~ x", "binomial", {"x": sign * x, "y": x > 0}, "x", small_sample=False)
    # By symmetry the intercept stays at zero.
    end = optimize.brentq(lambda b: -2 * special.log_expit(b * abs(x)).sum() - CUTOFF, 0, 100)
    assert quietly(robust.confint) == pytest.approx(sorted([sign * end, sign * np.inf]), rel=1e-5)


def test_a_coefficient_that_separation_leaves_undetermined_is_open_on_both_sides():
    data = {"x": [-3, -2, -1, 1, 2, 3], "z": [1, 0, 1, 0, 1, 0], "y": [0, 0, 0, 1, 1, 1]}
    robust = separated("y ~ x + z", "binomial", data, "z")
    assert np.isnan(robust.estimate)
    assert quietly(robust.support) == (-np.inf, np.inf)
    assert robust.test(0).p_value == pytest.approx(1, abs=1e-3)


def test_separation_by_another_term_leaves_the_likelihood_of_the_remaining_rows():
    whole = quietly(pg.glm, "y ~ g + x", "poisson", EMPTY_GROUP)
    rest = pg.glm("y ~ x", "poisson", EMPTY_GROUP, subset="g == 'a'")
    assert pg.robust_likelihood(whole, "x").confint() == pytest.approx(
        pg.robust_likelihood(rest, "x").confint()
    )


def test_under_separation_only_the_likelihood_ratio_gives_a_test():
    robust = separated("y ~ g", "poisson", EMPTY_GROUP, "g")
    with pytest.raises(pg.FitError, match="type='lr'"):
        robust.test(0, "wald")
    with pytest.warns(pg.PygeeselWarning, match="no finite estimate"):
        assert robust.confint(type="wald") == (-np.inf, np.inf)
    assert "-Inf" in str(robust)
    assert "the data are separated" in " ".join(str(robust).split())


def test_a_statistic_that_levels_off_gives_an_infinite_end():
    # As the mean grows, the inverse Gaussian deviance rises only to sum(1/y).
    y = np.array([0.2, 0.5, 1.0, 30.0])
    fit = pg.glm("y ~ 1", pg.inverse_gaussian("log"), {"y": y}, start=[2])
    robust = pg.robust_likelihood(fit, "(Intercept)")
    ceiling = robust.factor * (np.sum(1 / y) - fit.deviance) / fit.dispersion
    assert ceiling < stats.f.ppf(0.95, 1, 3)
    with pytest.warns(pg.PygeeselWarning, match="upper end .* stops rising"):
        low, high = robust.confint()
    assert high == np.inf
    assert robust.test(low).p_value == pytest.approx(0.05)


def test_a_profile_follows_the_edge_of_the_valid_means():
    x, y = np.arange(6.0), np.array([2, 3, 5, 5, 7, 10]) / 10
    data = {"x": np.r_[x, 5], "y": np.r_[y, 0.9]}
    fit = pg.glm("y ~ x", pg.binomial("log"), data, np.full(7, 10), start=[-1.5, 0.2])
    naive = pg.robust_likelihood(fit, "x").naive

    def loglik(intercept, slope):
        return stats.binom.logpmf(data["y"] * 10, 10, np.exp(intercept + slope * data["x"])).sum()

    for slope in (0.1, 0.6, 3):  # At the last two, the line through the estimate is not valid.
        best = optimize.minimize_scalar(
            lambda a, b: -loglik(a, b), args=(slope,), bounds=(-20, -5 * slope)
        )
        assert naive.loglik(slope) == pytest.approx(-best.fun - fit.loglik, rel=1e-5)


def test_a_maximum_on_the_edge_is_found_and_an_interval_stops_at_the_edge():
    x, y = np.array([0.0, 1, 1, 2, 2, 3, 3]), np.array([0, 9, 12, 2, 8, 4, 15])
    fit = pg.glm("y ~ x", pg.poisson("identity"), {"x": x, "y": y}, start=[3, 1], maxit=200)
    # For a steep slope the best intercept is 0, the least that keeps every mean positive.
    expected = stats.poisson.logpmf(y, 6 * x).sum() - fit.loglik
    assert pg.robust_likelihood(fit, "x").naive.loglik(6) == pytest.approx(expected)
    intercept = pg.robust_likelihood(fit, "(Intercept)")
    assert intercept.loglik(-0.1) == -np.inf
    with pytest.warns(pg.PygeeselWarning, match="edge of the parameter space"):
        assert intercept.confint()[0] == pytest.approx(0, abs=1e-6)


def test_a_fit_on_the_edge_is_refused():
    data = {"x": [0, 1, 2, 3, 4.0], "y": [0, 0, 1, 6, 9]}
    fit = quietly(pg.glm, "y ~ x", pg.poisson("identity"), data, start=[1, 1], maxit=200)
    with pytest.raises(pg.FitError, match="default link"):
        pg.robust_likelihood(fit, "x")


def test_a_gaussian_mean_that_runs_to_zero_under_the_log_link_is_refused():
    data = {"g": list("aaabbb"), "y": [2, 3, 4, -0.6, 0.5, -0.2]}
    fit = quietly(pg.glm, "y ~ g", pg.gaussian("log"), data, start=[1, -1], maxit=100)
    with pytest.raises(pg.FitError, match=r"on the edge|no known maximum"):
        pg.robust_likelihood(fit, "g")
