import numpy as np
import pytest

import pygeesel as pg


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "lbas"}, "Did you mean 'lbase'"),
        ({"term": 1}, "The coefficients are '.Intercept.', 'lbase'"),
        ({"term": []}, "must name a coefficient"),
        ({"term": "trt", "small_sample": "subject"}, "cluster="),
        ({"term": "trt", "cluster": np.ones(236)}, "one cluster"),
        ({"term": "trt", "cluster": "~ subject + period"}, "one grouping"),
        ({"term": "trt", "cluster": np.r_[np.nan, np.ones(235)]}, "missing"),
    ],
)
def test_a_bad_argument_is_named_with_what_works(fit, options, message):
    with pytest.raises(pg.DataError, match=message):
        pg.robust_likelihood(fit, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda robust: robust.confint(95), "level"),
        (lambda robust: robust.confint(type="rao"), "'lr', 'score', 'wald'"),
        (lambda robust: robust.support(1 / 8), "k=8"),
        (lambda robust: robust.test(np.nan), "finite numbers"),
        (lambda robust: robust.test("wald"), "finite numbers"),
        (lambda robust: robust.test([0, 1]), "one number"),
    ],
)
def test_methods_check_their_arguments(fit, call, message):
    with pytest.raises(pg.DataError, match=message):
        call(pg.robust_likelihood(fit, "trt"))


def test_several_coefficients_need_a_value_each(fit):
    robust = pg.robust_likelihood(fit, "factor(period)")
    with pytest.raises(pg.DataError, match="needs 3 numbers"):
        robust.test([0, 0])
    with pytest.raises(pg.DataError, match="is labelled"):
        robust.test({"a": 0, "b": 0, "c": 0})


def test_an_aliased_term_is_refused_with_the_estimable_ones(epilepsy):
    fit = pg.glm("y ~ lbase + I(2 * lbase)", "poisson", epilepsy)
    with pytest.raises(pg.DataError, match=r"aliased.*choose from '.Intercept.', 'lbase'"):
        pg.robust_likelihood(fit, "I(2*lbase)")


def test_a_fit_without_a_likelihood_is_pointed_to_one_that_has_it(fit, epilepsy):
    with pytest.raises(pg.DataError, match=r"family=pg.poisson\(link='log'\)"):
        pg.robust_likelihood(fit.update(family="quasipoisson"), "trt")
    with pytest.raises(pg.DataError, match=r"pg.glm .* cluster="):
        pg.robust_likelihood(pg.gee("y ~ trt", "subject", epilepsy, "poisson"), "trt")


def test_a_fit_that_did_not_converge_is_refused(fit):
    with pytest.warns(pg.PygeeselWarning):
        early = fit.update(maxit=2)
    with pytest.raises(pg.FitError, match="larger maxit"):
        pg.robust_likelihood(early, "trt")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_an_exact_fit_has_no_sandwich(family):
    fit = pg.glm("y ~ g", family, {"g": list("aaabbb"), "y": [3, 3, 3, 7, 7, 7]})
    with pytest.raises(pg.FitError, match="fitted exactly"):
        pg.robust_likelihood(fit, "g")


def test_too_few_rows_or_clusters_are_refused(fit):
    with pytest.raises(pg.FitError, match="0 degrees of freedom"):
        pg.robust_likelihood(pg.glm("y ~ x", "poisson", {"x": [0, 1], "y": [2, 5]}), "x")
    with pytest.raises(pg.FitError, match="too few rows and clusters"):
        pg.robust_likelihood(fit, "factor(period)", cluster="subject %% 3")


@pytest.mark.parametrize(
    ("alone", "cluster"), [("base * y == 15402", None), ("subject == 3", "subject")]
)
def test_a_row_or_cluster_that_alone_decides_the_term_is_named(epilepsy, alone, cluster):
    fit = pg.glm(f"y ~ lbase + I({alone})", "poisson", epilepsy)
    term = fit.coefficients.index[-1]
    with pytest.raises(pg.FitError, match="alone decides"):
        pg.robust_likelihood(fit, term, cluster=cluster)
    with pytest.warns(pg.PygeeselWarning, match="too short"):
        pg.robust_likelihood(fit, term, False, cluster)
    without = pg.glm("y ~ lbase", "poisson", epilepsy, subset=f"!({alone})")
    if cluster is None:  # The row has no say in the other coefficients.
        factors = [pg.robust_likelihood(model, "lbase").factor for model in (fit, without)]
        assert factors[0] == pytest.approx(factors[1])
