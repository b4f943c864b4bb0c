"""glm and all that follows it equal R's: recorded, and live across families and links."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pygeesel as pg
from tests.regression.agreement import (
    CHECKS,
    after_call,
    close,
    recorded_fit,
    without_residuals,
)

ANSWERS = Path(__file__).parents[2] / "r_reference" / "glm_answers.R"
RECORDED = ["gaussian", "logistic", "probit", "poisson", "quasipoisson", "Gamma"]
MODELS = [
    *[("amount", f"gaussian(link='{link}')") for link in ("identity", "log", "inverse")],
    *[("yes", f"binomial(link='{link}')") for link in ("logit", "probit", "cloglog", "cauchit")],
    ("cbind(cured, trials - cured)", "binomial(link='log')"),
    ("cbind(cured, trials - cured)", "quasibinomial"),
    *[("I(count + 2)", f"poisson(link='{link}')") for link in ("log", "identity", "sqrt")],
    ("count", "quasipoisson"),
    ("count", "negative.binomial(3.5)"),
    *[("amount", f"Gamma(link='{link}')") for link in ("inverse", "log", "identity")],
    *[("amount", f"inverse.gaussian(link='{link}')") for link in ("1/mu^2", "log")],
    ("count", "quasi(link='log', variance='mu^2')"),
    ("amount", "quasi(link=power(1/3), variance='mu')"),
    ("I(cured/trials)", "quasi(link='logit', variance='mu(1-mu)')"),
]


def sample(seed=0, n=120):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "id": rng.integers(0, 25, n),
            "year": rng.integers(0, 12, n),
            "x": rng.uniform(-1, 1, n),
            "g": rng.choice(["a", "b", "c"], n),
            "w": rng.integers(1, 4, n),
            "shift": rng.uniform(0, 0.01, n),
            "trials": rng.integers(8, 20, n),
        },
        index=range(1, n + 1),
    )
    eta = 0.3 * data.x + 0.2 * (data.g == "b")
    return data.assign(
        amount=rng.gamma(20, np.exp(0.5 + eta) / 20),
        count=rng.poisson(rng.gamma(9, np.exp(2 + eta) / 9)),
        yes=rng.logistic(size=n) < 2 * eta,
        cured=rng.binomial(data.trials, np.exp(eta - 1.2)),
    )


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", RECORDED)
def test_glm_equals_recorded_r(recorded, name, check):
    record = recorded("glm")
    check(recorded_fit(record, name), record["answers"][name])


@pytest.mark.parametrize(("response", "family"), MODELS)
def test_glm_equals_live_r(r, response, family):
    number = MODELS.index((response, family))
    data, case = sample(number), {"formula": f"{response} ~ x * g", "family": family}
    case |= [{}, {"weights": "w"}, {"weights": "w", "offset": "shift"}][number % 3]
    answers = r("source(path); glm_answers(case, d)", path=str(ANSWERS), case=case, d=data)
    fit = pg.glm(data=data, **case)
    for check in CHECKS:
        check(fit, answers)


def fit_both(r, formula, family, data, **arguments):
    spelled = "".join(f", {name} = {value}" for name, value in arguments.items())
    r.run(f"fit <- glm({formula}, {family}, d{spelled})", d=data)
    return pg.glm(formula, family, data, **arguments)


@pytest.mark.parametrize(
    ("formula", "family", "rows"),
    [
        ("count ~ 0 + offset(log(trials))", "poisson", 120),
        ("count ~ 1", "poisson", 120),
        ("count ~ 0 + g + x", "poisson", 120),
        ("amount ~ x - 1", "gaussian", 120),
        ("amount ~ x", "Gamma", 6),
        ("amount ~ 0 + w", "Gamma", 120),
        ("amount ~ x", "gaussian", 2),
        ("I(count + 20 * (1:30)) ~ factor(1:30)", "poisson", 30),
        ("I(amount * 1e9) ~ I(x * 1e-7) + g", "gaussian", 120),
        ("I(amount / 1e9) ~ I(x * 1e7) + factor(year)", "gaussian", 120),
    ],
)
def test_unusual_models_print_as_in_r(r, formula, family, rows):
    fit = fit_both(r, formula, family, sample().head(rows))
    theirs = after_call(r.lines("print(summary(fit))"))
    ours = after_call(fit.summary(show_residuals="Deviance Residuals: " in theirs))
    if fit.df_residual == 0:  # The deviance is rounding noise, and sets the format of both.
        ours, theirs = (
            [line for line in x if "deviance:" not in line and "AIC" not in line]
            for x in (ours, theirs)
        )
    else:
        assert after_call(fit) == after_call(r.lines("print(fit)"))
    if fit.df_residual and not np.isnan(fit.null_deviance):
        assert str(fit.anova(test="Chisq")).split("\n") == r.lines("print(anova(fit, test='Chi'))")
    assert ours == theirs


def test_summary_options_print_as_in_r(r):
    fit = fit_both(r, "count ~ x + g", "quasipoisson", sample())
    theirs = r.lines("print(summary(fit, dispersion = 2.5, correlation = TRUE))")
    ours = fit.summary(dispersion=2.5, correlation=True)
    assert after_call(ours) == without_residuals(after_call(theirs))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda f, s: f.anova(test="Cp"), "anova(fit, test = 'Cp')"),
        (lambda f, s: f.anova(test="F", dispersion=2), "anova(fit, test = 'F', dispersion = 2)"),
        (lambda f, s: f.anova(s, f, test="Rao"), "anova(fit, small, fit, test = 'Rao')"),
        (lambda f, s: f.anova(s, s, test="F"), "anova(fit, small, small, test = 'F')"),
        (lambda f, s: f.drop1("~ .", test="Chisq"), "drop1(fit, ~ ., test = 'Chisq')"),
        (lambda f, s: f.drop1(["x"], k=np.log(120)), "drop1(fit, 'x', k = log(120))"),
        (lambda f, s: s.drop1(), "drop1(small)"),
    ],
)
def test_table_options_and_long_formulas_print_as_in_r(r, ours, theirs):
    formula = "amount ~ x * g + log(trials) + I(shift > 0.005) + factor(w) + poly(year, 2) + count"
    fit = fit_both(r, formula, "Gamma", sample())
    r.run("small <- update(fit, . ~ 1)")
    assert str(ours(fit, fit.update(". ~ 1"))).split("\n") == r.lines(f"print({theirs})")


def test_a_dot_is_written_out_in_headings(r):
    fit = fit_both(r, "count ~ .", "poisson", sample()[["count", "x", "g"]])
    assert str(fit.drop1()).split("\n") == r.lines("print(drop1(fit))")


def test_score_tests_without_an_intercept_equal_r(r):
    fit = fit_both(r, "yes ~ 0 + x + w", "binomial", sample())
    close(fit.anova(test="Rao"), r("as.matrix(anova(fit, test = 'Rao'))"), rtol=1e-7)
    close(fit.drop1(test="Rao").iloc[2, 3], r("anova(fit, test = 'Rao')$Rao[3]"), rtol=1e-7)


def test_halved_steps_are_those_of_r(r):
    data = sample(3)
    call = "glm(yes ~ x + g, binomial('log'), d, start = c(-3, 0, 0, 0))"
    assert "step size truncated" in r(f"tryCatch({call}, warning = conditionMessage)", d=data)
    r.run(f"fit <- {call}")
    fit = pg.glm("yes ~ x + g", "binomial('log')", data, start=[-3, 0, 0, 0])
    assert fit.iter == r("fit$iter")
    close(fit.coefficients, r("coef(fit)"))
    close(fit.vcov(), r("vcov(fit)"))


@pytest.mark.parametrize("power", [7, 9, 10, 12, 14])
def test_a_nearly_collinear_column_is_aliased_where_r_aliases_it(r, power):
    fit = fit_both(r, f"amount ~ x + I(x + 1e-{power} * w) + g", "gaussian", sample())
    assert fit.coefficients.isna().tolist() == r("is.na(coef(fit))").tolist()
    close(fit.fitted_values, r("fitted(fit)"), rtol=10.0 ** (min(power, 10) - 14))


def test_a_raw_polynomial_in_years_equals_r(r):
    formula = "count ~ I(year + 2000) + I((year + 2000)^2) + x"
    fit = fit_both(r, formula, "poisson", sample())
    assert fit.iter == r("fit$iter")
    close(fit.coefficients, r("coef(fit)"))
    close(np.diag(fit.vcov()) / r("diag(vcov(fit))"), np.ones(4))
    close(fit.hatvalues(), r("hatvalues(fit)"))


def test_zero_weights_equal_r_where_r_leaves_those_rows_out(r):
    fit = fit_both(r, "count ~ x + g", "quasipoisson", sample(), weights="w - 1")
    assert after_call(fit) == after_call(r.lines("print(fit)"))
    close(fit.vcov(), r("vcov(fit)"))
    close(fit.fitted_values, r("fitted(fit)"))
    close(fit.residuals(), r("residuals(fit)"))
    close(fit.cooks_distance()[fit.prior_weights > 0], r("cooks.distance(fit)"))


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_two_way_clustering_equals_the_sandwich_package(r, kind):
    fit = fit_both(r, "count ~ x + g", "poisson", sample(1))
    theirs = r(f"sandwich::vcovCL(fit, d[c('id', 'year')], type = '{kind}')")
    close(fit.vcov(kind, cluster="~ id + year"), theirs)


def test_robust_tests_and_intervals_equal_lmtest(r):
    fit = fit_both(r, "count ~ x + g", "quasipoisson", sample())
    r.run("v <- sandwich::vcovCL(fit, d$id)")
    tests = r("lmtest::coeftest(fit, v)[, ]")
    close(fit.summary(cluster="id").coefficients, tests)
    close(fit.tidy(cluster="id").iloc[:, 1:], tests)
    close(fit.confint(0.9, cluster="id"), r("lmtest::coefci(fit, level = 0.9, vcov. = v)"))
    wald = r("lmtest::waldtest(glm(count ~ x, quasipoisson, d), fit, vcov = v, test = 'Chisq')")
    close(fit.wald_test("g", cluster="id").statistic, wald["Chisq"][1])


def test_tidy_and_glance_equal_broom(r):
    fit = fit_both(r, "yes ~ x + g", "binomial", sample())
    tidy = r("as.list(broom::tidy(fit, conf.int = TRUE, conf.level = 0.8, exponentiate = TRUE))")
    ours = fit.tidy(conf_int=True, conf_level=0.8, exponentiate=True)
    assert list(ours) == list(tidy)
    close(ours.iloc[:, 1:], pd.DataFrame(tidy).iloc[:, 1:])
    glance = r("as.list(broom::glance(fit))")
    assert list(fit.glance()) == list(glance)
    close(fit.glance(), list(glance.values()))


def test_partial_residuals_and_predictions_equal_r(r):
    data = sample()
    fit = fit_both(r, "amount ~ poly(x, 2) + g", "Gamma", data, offset="shift")
    close(fit.residuals("partial"), r("residuals(fit, 'partial')"))
    close(fit.rstandard("pearson"), r("rstandard(fit, type = 'pearson')"))
    theirs = r("predict(fit, d[1:5, ], 'response', se.fit = TRUE)")
    for ours, key in zip(fit.predict(data.head(), "response", True), theirs, strict=True):
        close(ours, theirs[key])
