"""Agreement with the answers of gee and geepack that r_reference/record_gee.R recorded."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.samples import without_call

RECORDED = json.loads((Path(__file__).parents[1] / "recorded/gee.json").read_text("utf-8"))


def cases(function, having="arguments"):
    chosen = [case for case in RECORDED[function] if having in case]
    names = [f"{case['arguments']['family']}-{case['arguments']['corstr']}" for case in chosen]
    return pytest.mark.parametrize("case", chosen, ids=names)


@cases("gee")
def test_gee_gives_rs_numbers_and_iteration_count(case, epilepsy):
    fit = pg.gee(data=epilepsy, **case["arguments"])
    assert fit.iterations == case["iterations"]
    assert_allclose(fit.coefficients, case["coefficients"], rtol=1e-8)
    assert_allclose(fit.scale, case["scale"], rtol=1e-8)
    assert_allclose(fit.naive_variance, case["naive"], rtol=1e-8, atol=1e-13)
    assert_allclose(fit.robust_variance, case["robust"], rtol=1e-8, atol=1e-13)
    assert_allclose(fit.working_correlation, case["correlation"], rtol=1e-8)


@cases("geeglm")
def test_geeglm_gives_rs_numbers_at_the_default_tolerance(case, epilepsy):
    fit = pg.geeglm(data=epilepsy, **case["arguments"])
    summary = fit.summary()
    assert_allclose(fit.coefficients, case["coefficients"], rtol=1e-8)
    assert_allclose(fit.scale, case["scale"], rtol=1e-8)
    assert_allclose(fit.alpha, case["alpha"], rtol=1e-8)
    assert_allclose(fit.naive_variance, case["naive"], rtol=1e-8, atol=1e-13)
    assert_allclose(fit.robust_variance, case["robust"], rtol=1e-8, atol=1e-13)
    assert_allclose(summary.coefficients["Std.err"], case["errors"], rtol=1e-6)
    errors = [*summary.dispersion["Std.err"], *summary.corr["Std.err"]]
    assert_allclose(errors, case["nuisance_errors"], rtol=1e-6)


@cases("gee", "print")
def test_gee_prints_rs_lines(case, epilepsy):
    fit = pg.gee(data=epilepsy, **case["arguments"])
    assert without_call(fit) == without_call(case["print"])
    assert without_call(fit.summary()) == without_call(case["summary"])


@cases("geeglm", "print")
def test_geeglm_prints_rs_lines(case, epilepsy):
    fit = pg.geeglm(data=epilepsy, **case["arguments"])
    assert without_call(fit) == without_call(case["print"])
    assert without_call(fit.summary()) == without_call(case["summary"])


@cases("geeglm", "anova")
def test_sequential_anova_prints_rs_lines(case, epilepsy):
    fit = pg.geeglm(data=epilepsy, **case["arguments"])
    assert str(fit.anova()).split("\n") == case["anova"]
