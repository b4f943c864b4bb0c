"""Weights and trials in a GEE, and the arguments that start or steer its fit."""

import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.samples import trial


@pytest.mark.parametrize("corstr", ["exchangeable", "ar1"])
def test_a_constant_weight_changes_no_criterion_or_diagnostic_of_geeglm(corstr):
    plain = pg.geeglm("count ~ arm + x", "poisson", trial(), "id", corstr=corstr, epsilon=1e-11)
    weighted = plain.update(weights="10")
    assert_allclose(pg.criteria(weighted), pg.criteria(plain), rtol=1e-7)
    assert_allclose(pg.qic(weighted), pg.qic(plain), rtol=1e-7)
    assert_allclose(weighted.cooks_distance(), plain.cooks_distance(), rtol=1e-7)
    assert_allclose(weighted.loglik, plain.loglik, rtol=1e-7)


def test_under_independence_the_weighted_squares_of_geeglm_count_the_rows():
    data = trial().assign(n=lambda d: d["count"] + 2 + d.visit)
    fit = pg.geeglm("cbind(count, n - count) ~ x", "binomial", data, "id", epsilon=1e-11)
    assert_allclose(pg.criteria(fit)["SC"], len(data))


def test_clusters_of_no_weight_give_no_degrees_of_freedom():
    weighted = pg.geeglm("normal ~ x", data=trial(), id="id", weights="1 * (id < 6)")
    subset = weighted.update(weights=None, subset="id < 6")
    assert_allclose(weighted.confint(type="md"), subset.confint(type="md"))
    assert "With only 6 clusters" in str(weighted.summary())
    with pytest.raises(pg.DataError, match="Only one cluster has any weight"):
        weighted.update(weights="1 * (id == 3)")


@pytest.mark.parametrize("formula", ["count ~ x + w", "count ~ x + w + I(x + w)"])
def test_a_glms_coefficients_start_a_gee_by_name(formula):
    data = trial()
    start = pg.glm(formula, "poisson", data).coefficients
    fit = pg.gee(formula, "id", data, "poisson", b=start.iloc[::-1])
    assert fit.iterations == 1
    assert_allclose(fit.coefficients, start, rtol=1e-7)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda fit: fit.update(scale_fix="FALSE"), "scale_fix must be True or False"),
        (lambda fit: fit.update(id_runs="FALSE"), "id_runs must be True or False"),
        (lambda fit: fit.anova(vcov=fit.vcov()), "wald_test takes a matrix"),
        (lambda fit: fit.anova("score"), "test="),
        (lambda fit: fit.drop1(3), "Unknown term 3"),
        (lambda fit: fit.confint(type="profile"), "no likelihood to profile"),
        (lambda fit: pg.gee(fit.formula, trial(), "id"), "id and data are swapped"),
    ],
)
def test_a_mistaken_argument_is_named(mistake, message):
    with pytest.raises(pg.DataError, match=message):
        mistake(pg.gee("count ~ x", "id", trial(), "poisson"))
