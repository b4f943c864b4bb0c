"""Each model in the examples of stats, MASS, gee and geepack ports, and gives R's answer.

The calls of ``geese`` are in ``tests/marginal/geese``.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.porting.examples import recorded
from tests.porting.generate import Model
from tests.porting.generated_models import (
    NEEDS_START,
    Unexplained,
    compare_fits,
    compare_from_our_estimate,
)
from tests.traps.fitters import said

EQUAL, UPDATE = "equal", "equal, as a call and as an update"
RUNS = "equal with id_runs=True, which a warning suggests"
NO_PAIRS = "the same, but without any pair alpha's standard error is NA, and 0 in R"
STARTS = "R asks for starting values, and stays at pygeesel's estimate"
# What the installed versions hold at least. Calls that repeat another are counted once.
FOUND = {
    "stats": {EQUAL: 18, UPDATE: 2, "without trace": 1, "without singular_ok": 1},
    "MASS": {EQUAL: 39, UPDATE: 5, STARTS: 1, "without etastart": 1},
    "gee": {EQUAL: 3},
    "geepack": {EQUAL: 14, RUNS: 4, NO_PAIRS: 1},
}
# R's arguments that a port leaves out.
LEFT_OUT = ("trace", "singular_ok", "etastart")


@pytest.mark.parametrize("package", FOUND)
def test_every_call_in_the_examples_ports(r, tmp_path, package):
    r.run("library(geepack); loadNamespace('MASS'); loadNamespace('gee')")
    outcomes, failures = Counter(), []
    for example in recorded(r, tmp_path, package, "glm", "glm.nb", "gee", "geeglm"):
        example.restore(r)
        try:
            outcomes[outcome_of(example, r)] += 1
        except Exception as error:
            failures.append(f"{example.label}\n  {error!r}")
    assert not failures, "\n".join(failures)
    assert set(outcomes) == set(FOUND[package])
    assert outcomes >= Counter(FOUND[package])


def test_a_wrong_port_is_noticed(r, tmp_path):
    example = recorded(r, tmp_path, "gee", "gee")[0]
    example.restore(r)
    with pytest.raises(Unexplained, match="differs"):
        assert_same(example, example.port(corstr="independence")[0], r)


def outcome_of(example, r):
    if left_out := next((name for name in LEFT_OUT if name in example.arguments), None):
        assert_ports_without(left_out, example, r)
        return f"without {left_out}"
    fit, warnings = example.port()
    if example.r_error:
        assert NEEDS_START in example.r_error
        data, link = pd.DataFrame(example.arguments["env"]), example.arguments["link"]
        model = Model(example.function, example.arguments["formula"], link, {}, {}, data)
        assert "stays there" in compare_from_our_estimate(model, fit, r)
        return STARTS
    if "id_runs=True" in warnings:
        fit, warnings = example.port(id_runs=True)
        if is_alone := "Every cluster has one row" in warnings:
            r.run("stopifnot(fit$geese$valpha == 0); record$fit$geese$valpha[] <- NA")
        assert_same(example, fit, r)
        return NO_PAIRS if is_alone else RUNS
    assert_same(example, fit, r)
    if example.parent is None:
        return EQUAL
    assert_same(example, example.port_as_update(), r)
    return UPDATE


def assert_ports_without(name, example, r):
    kept = {key: value for key, value in example.arguments.items() if key != name}
    fit = replace(example, arguments=kept).port()[0]
    if name == "singular_ok":
        assert "singular" in example.r_error
        assert fit.coefficients.isna().any()
    elif name == "etastart":
        # From different starts, two fits agree to the stopping rule and not to rounding.
        errors = r("sqrt(diag(vcov(fit)))")
        assert np.abs((fit.coefficients - r("coef(fit)")) / errors).max() < 0.01
    else:
        assert_same(example, fit, r)


def assert_same(example, fit, r):
    """Compare the estimates, covariance, deviances, iterations, means and both printouts."""
    # Printing a summary of geepack's changes the option.
    r.run("options(digits = 7); fit <- record$fit; d <- record$given$data")
    if example.function == "glm":
        # What is zero but for rounding, on both sides, would print as two different numbers.
        r.run(
            """noise <- which(pmax(abs(coef(fit)), abs(beta)) < 1e-12 * sqrt(diag(vcov(fit))))
               fit$coefficients[noise] <- beta[noise]
               if (max(abs(c(fit$deviance, deviance))) < 1e-12) fit$deviance <- deviance""",
            beta=fit.coefficients,
            deviance=fit.deviance,
        )
    rows = pd.DataFrame(index=fit.fitted_values.index.sort_values())
    model = Model(example.function, example.arguments["formula"], "", {}, {}, rows)
    verdict = said(compare_fits, model, fit, r)[0]
    assert verdict.startswith("equal"), verdict
