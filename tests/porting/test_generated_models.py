from dataclasses import replace

import pytest

import pygeesel as pg
from tests.porting.generate import OTHER_KINDS, Model, generate
from tests.porting.generated_models import (
    Unexplained,
    compare,
    compare_from_our_estimate,
    explain_r_refusal,
)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_generated_models_have_no_unexplained_difference_from_r(r, first):
    outcomes = [compare(generate(1, number), r) for number in range(first, first + 30)]
    assert sum(outcome.startswith("equal") for outcome in outcomes) >= 24


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_generated_models_of_other_kinds_have_no_unexplained_difference(r, kind):
    outcomes = [compare(generate(1, number, kind), r) for number in range(15)]
    assert sum(outcome.startswith("equal") for outcome in outcomes) >= 12


def model_of(formula, family, function="glm", **constants):
    expressions = {} if function == "glm" else {"id": "id"}
    return Model(function, formula, family, expressions, constants, generate(1, 2).data)


@pytest.mark.parametrize("miscount", [-1, 1])
def test_a_wrong_iteration_count_of_geeglm_is_noticed(r, monkeypatch, miscount):
    model = model_of("count ~ x", "poisson()", "geeglm", corstr="ar1")
    assert compare(model, r).startswith("equal")
    fit = pg.geeglm(model.formula, "poisson", model.data, id="id", corstr="ar1")
    monkeypatch.setattr(type(fit), "iterations", fit.iterations + miscount)
    with pytest.raises(Unexplained, match="iterations differs"):
        compare(model, r)


@pytest.mark.parametrize(
    ("formula", "family", "cause"),
    [
        ("normal ~ x", "poisson()", "a negative count"),
        ("normal ~ x", "Gamma()", "a response that is not positive"),
        ("count ~ x", "binomial()", "a proportion outside 0 to 1"),
        ("count ~ factor(x > 99)", "poisson()", "a factor of one level"),
    ],
)
def test_both_must_refuse_for_one_reason(r, formula, family, cause):
    assert compare(model_of(formula, family), r) == f"both refuse {cause}"
    with pytest.raises(Unexplained, match="reasons differ"):
        explain_r_refusal("negative values not allowed", None, "x has only one level")


@pytest.mark.parametrize("function", ["glm", "gee", "geeglm"])
def test_r_must_stay_at_an_estimate_that_it_is_given_as_a_start(r, function):
    model = model_of("count ~ x", "poisson()", function)
    fit = getattr(pg, function)("count ~ x", family="poisson", data=model.data, **model.expressions)
    assert "stays there" in compare_from_our_estimate(model, fit, r)
    with pytest.raises(Unexplained, match="R moves"):
        compare_from_our_estimate(replace(model, formula="trials ~ x"), fit, r)
