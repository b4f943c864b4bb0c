import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pygeesel as pg

COUNTS = np.array([0, 3, 12, 5, 1, 9, 22, 4, 2, 7.0])


def overdispersed(seed, n=40):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    return pd.DataFrame({"x": x, "z": z, "y": rng.poisson(rng.gamma(2, np.exp(1 + x / 2)))})


def test_a_poisson_mean_has_vitis_closed_form():
    fit = pg.glm("y ~ 1", "poisson", {"y": COUNTS})
    robust = pg.robust_likelihood(fit, "(Intercept)", small_sample=False)
    n, mean, theta = len(COUNTS), COUNTS.mean(), np.array([2.0, 6.5, 11.0])
    factor = n * mean / np.sum((COUNTS - mean) ** 2)
    assert robust.factor == pytest.approx(factor)
    expected = factor * n * (mean * np.log(theta / mean) - theta + mean)
    np.testing.assert_allclose(robust.loglik(np.log(theta)), expected, atol=1e-10)


def test_a_gaussian_interval_is_the_hc3_t_interval(epilepsy):
    fit = pg.glm("log(y + 1) ~ lbase + trt", data=epilepsy)
    x = pg.model_matrix("y ~ lbase + trt", epilepsy).matrix.to_numpy()
    solver = np.linalg.pinv(x)
    residuals = fit.residuals("response").to_numpy() / (1 - np.diag(x @ solver))
    half = stats.t.ppf(0.95, 233) * np.linalg.norm(solver[1] * residuals)
    expected = fit.coefficients["lbase"] + np.array([-half, half])
    robust = pg.robust_likelihood(fit, "lbase", df="residual")
    for type in ("lr", "score", "wald"):
        assert robust.confint(0.9, type) == pytest.approx(expected)


@given(st.integers(0, 10**6), st.sampled_from(["lr", "score", "wald"]), st.booleans())
def test_an_interval_ends_where_its_test_rejects(seed, type, small_sample):
    fit = pg.glm("y ~ x + z", "poisson", overdispersed(seed))
    robust = pg.robust_likelihood(fit, "x", small_sample)
    low, high = robust.confint(0.9, type)
    assert low < robust.estimate < high
    assert [robust.test(end, type).p_value for end in (low, high)] == pytest.approx([0.1, 0.1])


@given(st.integers(0, 10**6), st.floats(1.1, 1000))
def test_a_support_interval_ends_at_one_kth_of_the_largest_likelihood(seed, k):
    robust = pg.robust_likelihood(pg.glm("y ~ x + z", "poisson", overdispersed(seed)), "x")
    np.testing.assert_allclose(robust.loglik(robust.support(k)), -np.log(k), rtol=1e-7)
    assert robust.loglik(robust.estimate) == 0


@given(st.integers(0, 10**6), st.integers(-8, 8), st.integers(0, 9))
def test_intervals_follow_the_units_of_the_covariate_and_ignore_those_of_the_counts(seed, a, b):
    data = overdispersed(seed)
    changed = data.assign(x=(data["x"] + 1000) * 10.0**a, y=data["y"] * 10**b)
    before, after = (
        pg.robust_likelihood(pg.glm("y ~ x + z", "poisson", d), "x").confint()
        for d in (data, changed)
    )
    np.testing.assert_allclose(np.array(after) * 10.0**a, before, atol=1e-7)


@pytest.mark.parametrize("type", ["lr", "score", "wald"])
def test_a_joint_test_does_not_depend_on_the_contrasts(epilepsy, type):
    data = epilepsy.assign(g=epilepsy["period"].astype(str))
    first, second = (
        pg.robust_likelihood(pg.glm("y ~ g + lbase", "poisson", data, contrasts={"g": c}), "g")
        for c in ("contr.treatment", "contr.helmert")
    )
    assert first.test(0, type).statistic == pytest.approx(second.test(0, type).statistic)


def test_several_coefficients_get_their_own_intervals_and_values_by_name(fit):
    both = pg.robust_likelihood(fit, ["trt", "lbase"])
    assert both.names == ("trtprogabide", "lbase")
    for name, row in both.confint().iterrows():
        assert tuple(row) == pytest.approx(pg.robust_likelihood(fit, name).confint())
    by_name = both.test(pd.Series({"lbase": 1, "trtprogabide": 0}))
    assert by_name.statistic == both.test([0, 1]).statistic == -both.loglik([[0, 1]])[0]


def test_clusters_of_one_row_change_nothing(fit):
    rows, clusters = (pg.robust_likelihood(fit, "trt", cluster=c) for c in (None, np.arange(236)))
    assert clusters.confint() == pytest.approx(rows.confint())


def test_repeating_each_row_within_its_cluster_adds_no_evidence():
    data = overdispersed(1).assign(id=[f"p{i}" for i in range(40)])
    once = pg.robust_likelihood(pg.glm("y ~ x", "poisson", data), "x")
    copies = pd.concat([data] * 5).sample(frac=1, random_state=1)
    five = pg.robust_likelihood(pg.glm("y ~ x", "poisson", copies), "x", cluster="id")
    assert five.support() == pytest.approx(once.support())


def test_fixed_effects_of_the_clusters_leave_a_within_cluster_term_estimable():
    data = overdispersed(2, 60).assign(id=np.arange(60) // 5)
    centred = data - data.groupby("id").transform("mean").assign(id=0)
    factors = [
        pg.robust_likelihood(pg.glm(formula, data=d), "x", cluster="id").std_error
        for formula, d in (("y ~ x + factor(id)", data), ("y ~ x - 1", centred))
    ]
    assert factors[0] == pytest.approx(factors[1])


def test_zero_weights_missing_values_and_aliased_columns_are_left_out():
    data = overdispersed(3).assign(w=1.0, id=np.arange(40) // 2)
    data.loc[:3, "w"], data.loc[4, "z"] = 0, np.nan
    messy = pg.glm("y ~ z + I(2 * z) + x", "poisson", data, weights="w")
    clean = pg.glm("y ~ z + x", "poisson", data[5:])
    for cluster in (None, "id"):
        ours, theirs = (pg.robust_likelihood(f, "x", cluster=cluster) for f in (messy, clean))
        assert ours.confint() == pytest.approx(theirs.confint())


LOG_PROBABILITIES = {
    "logit": lambda eta: (special.log_expit(eta), special.log_expit(-eta)),
    "probit": lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
    "cloglog": lambda eta: (np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
}


@pytest.mark.parametrize("link", LOG_PROBABILITIES)
@pytest.mark.parametrize("slope", [-30, 50])
def test_the_profile_is_exact_where_a_fit_would_clamp_its_means(link, slope):
    data = overdispersed(4)
    x, y = data["x"].to_numpy(), data["y"].to_numpy() > 4
    fit = pg.glm("y ~ x", pg.binomial(link), {"x": x, "y": y}, epsilon=1e-14)

    def loss(intercept):
        return -np.where(y, *LOG_PROBABILITIES[link](intercept + slope * x)).sum()

    best = optimize.minimize_scalar(loss, bounds=(-150, 150), options={"xatol": 1e-10}).fun
    assert pg.robust_likelihood(fit, "x").naive.loglik(slope) == pytest.approx(-best - fit.loglik)


@pytest.mark.parametrize("slope", [-500, -20, 3, 100])
def test_the_poisson_profile_has_its_closed_form_however_far_out(slope):
    data = overdispersed(5)
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    robust = pg.robust_likelihood(pg.glm("y ~ x", "poisson", data), "x")
    far, top = (b * x @ y - y.sum() * special.logsumexp(b * x) for b in (slope, robust.estimate))
    assert robust.naive.loglik(slope) == pytest.approx(far - top)


def test_a_result_survives_pickling(fit):
    robust = pg.robust_likelihood(fit, "trt", cluster="subject")
    assert pickle.loads(pickle.dumps(robust)).confint() == robust.confint()
