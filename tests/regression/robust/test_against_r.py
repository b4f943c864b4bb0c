import numpy as np
import pytest
from scipy import stats

import pygeesel as pg
from tests.regression.recorded_models import MODELS, refit
from tests.regression.robust import viti


@pytest.mark.parametrize("number", MODELS)
def test_factors_tests_and_intervals_equal_the_dense_definition_in_r(recorded, number):
    case = recorded("robust")[number]
    fit = refit(case)
    parts = [("one", "trt", 0.02, None), ("several", "period", 0, None)]
    for part, term, value, cluster in [*parts, ("clustered", "trt", 0.02, "subject")]:
        plain = pg.robust_likelihood(fit, term, small_sample=False, cluster=cluster)
        small = pg.robust_likelihood(fit, term, cluster=cluster)
        for name, ours in {"naive": plain.naive, "plain": plain, "small_sample": small}.items():
            theirs = case[part][name]
            np.testing.assert_allclose(ours.factor, np.squeeze(theirs["factor"]), 1e-5, 1e-7)
            for type in ("lr", "score", "wald"):
                test = ours.test(value, type)
                statistic = test.statistic * (test.df if ours is small else 1)
                assert statistic == pytest.approx(theirs[type], rel=1e-5)
    interval = pg.robust_likelihood(fit, "trt", df="residual").confint()
    assert interval == pytest.approx(case["interval"], rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ lbase * trt", "poisson"),
        ("cbind(y, base) ~ lage + trt", "binomial"),
        ("log(y + 1) ~ lbase + trt", "gaussian"),
        ("I(y + 1) ~ lage + trt", "Gamma"),
    ],
)
def test_the_factor_is_the_model_variance_over_that_of_the_sandwich_package(
    r, epilepsy, formula, family
):
    theirs = r(
        f"""fit <- glm({formula}, {family}, d, epsilon = 1e-14)
        vcov(fit)[3, 3] / sapply(list(
            sandwich::sandwich(fit),
            sandwich::vcovHC(fit, "HC3"),
            sandwich::vcovCL(fit, d$subject, type = "HC0", cadjust = FALSE)), `[`, 3, 3)""",
        d=epilepsy,
    )
    fit = pg.glm(formula, family, epilepsy, epsilon=1e-14)
    options = [(False, None), (True, None), (False, "subject")]
    ours = [pg.robust_likelihood(fit, "trtprogabide", *option).factor for option in options]
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_the_naive_interval_is_that_of_confint_in_r(r, fit, epilepsy):
    theirs = r("confint(glm(y ~ lbase + factor(period) + trt, poisson, d), 'lbase')", d=epilepsy)
    # R interpolates its profile.
    assert pg.robust_likelihood(fit, "lbase").naive.confint() == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize("cluster", [None, "subject"])
def test_p_values_come_from_f_or_chi_squared(fit, cluster):
    small = pg.robust_likelihood(fit, "factor(period)", cluster=cluster).test()
    df = 236 - 6 if cluster is None else 59 - 1
    assert (small.df, small.df_residual) == (3, df)
    assert small.p_value == pytest.approx(stats.f.sf(small.statistic, 3, df))
    plain = pg.robust_likelihood(fit, "factor(period)", False, cluster).test()
    assert plain.p_value == pytest.approx(stats.chi2.sf(plain.statistic, 3))


@pytest.mark.parametrize(
    ("design", "seed", "n", "truth", "null"),
    [
        ("counts", 123, 10, 6, 6),
        ("counts", 123, 50, 7, 6),
        ("proportions", 459, 10, 0.3, 0.3),
        ("proportions", 459, 20, 0.4, 0.3),
        ("regression", 789, 10, 1, 1),
        ("regression", 789, 20, 1.3, 1),
    ],
)
def test_our_likelihoods_with_her_pooled_factor_give_vitis_output(
    r, reference_dir, design, seed, n, truth, null
):
    viti.load(r, reference_dir)
    r.run("set.seed(seed)", seed=seed)
    hers, ours = viti.hers_and_ours(r, design, n, truth, null, theta=2, reps=100)
    assert viti.agree(hers, ours).all(), (hers, ours)
