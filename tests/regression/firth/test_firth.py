"""Firth's glm against brglm2, closed forms and a dense penalised likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pygeesel as pg
from pygeesel.algebra.compressed import Compressed
from pygeesel.inference.fit import any_analysis
from pygeesel.testing import compare_with_r
from tests.traps.fitters import said
from tests.traps.test_large_factors import assert_same, compressing, registry


def sample(seed=0, n=60):
    """The level c has no events."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.resize(list("abc"), n)})
    data["o"], data["m"] = rng.uniform(-0.3, 0.3, n), rng.integers(1, 5, n)
    chance = special.expit(data.x) * (data.g != "c")
    data["y"], data["s"] = rng.binomial(1, chance), rng.binomial(data.m, chance)
    return data.assign(w=np.where(np.arange(n) == 4, 0, data.m), z=rng.normal(size=n))


def firth(formula, family="binomial", data=None, **options):
    return pg.glm(formula, family, sample() if data is None else data, method="firth", **options)


def least_deviance(fit, free, shift=0.0, start=None):
    """Minus twice the fit's penalised log-likelihood, at its best over the columns ``free``."""
    x, y, m = fit.model_matrix().to_numpy(), fit.y.to_numpy(), fit.prior_weights.to_numpy()
    shift = shift + (0 if fit.offset is None else fit.offset.to_numpy())

    def deviance(beta):
        eta = x[:, free] @ beta + shift
        if fit.family.name == "poisson":
            cumulant = variance = np.exp(eta)
        else:
            cumulant, variance = np.logaddexp(0, eta), special.expit(eta) * special.expit(-eta)
        penalty = np.linalg.slogdet(x.T * (m * variance) @ x)[1]
        return -2 * m @ (y * eta - cumulant) - penalty

    start = np.zeros(len(free)) if start is None else start
    return optimize.minimize(deviance, start, tol=1e-9).fun if len(free) else deviance(start)


MODELS = [
    *(("y ~ x + g", f"binomial('{link}')") for link in ("logit", "probit", "cloglog", "cauchit")),
    ("cbind(s, m - s) ~ x * g + offset(o)", "binomial('logit')"),
    ("cbind(s, m - s) ~ 0 + g", "binomial('probit')"),
    ("s ~ x + g + offset(o)", "poisson('log')"),
    ("I(x > 0) ~ x", "binomial('logit')"),
    ("y ~ x + I(2 * x) + g", "binomial('logit')"),
]


@pytest.mark.parametrize(("formula", "family"), MODELS)
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_fit_equals_brglm2(r, formula, family, weights):
    fit, text = said(firth, formula, family, weights=weights)
    theirs = r(
        f"""fit <- glm({formula}, {family}, d, weights = {weights or "NULL"},
            method = brglm2::brglmFit, epsilon = 1e-10, maxit = 2000, slowit = 0.5)
        list(b = coef(fit), se = sqrt(diag(vcov(fit))), converged = fit$converged,
            rest = c(deviance(fit), fit$null.deviance, AIC(fit), df.residual(fit)))""",
        d=sample(),
    )
    assert (text, fit.converged, theirs["converged"], fit.separated) == ("", True, True, ())
    assert_allclose(fit.coefficients, theirs["b"], rtol=1e-6, atol=1e-7)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), theirs["se"], rtol=1e-6)
    assert_allclose(
        [fit.deviance, fit.null_deviance, fit.aic, fit.df_residual], theirs["rest"], 1e-6
    )


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 3000)), min_size=2, max_size=6))
@settings(max_examples=25)
def test_a_saturated_model_adds_a_half_to_each_count(cells):
    s, f = np.array(cells).T + np.array([[0], [1]])
    data = {"s": s, "f": f, "g": [f"g{i}" for i in range(len(s))]}
    odds = firth("cbind(s, f) ~ g", data=data).linear_predictors
    assert_allclose(odds, np.log((s + 0.5) / (f + 0.5)), atol=1e-6)
    assert_allclose(firth("s ~ g", "poisson", data).fitted_values, s + 0.5, rtol=1e-6)


@given(st.integers(0, 10_000), st.integers(6, 30), st.sampled_from([0.3, 3, 100]))
@settings(max_examples=40)
def test_small_separated_samples_solve_the_adjusted_score(seed, n, strength):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_t(3, size=(n, 3)), columns=list("abc"))
    data["y"] = 1 * (rng.logistic(size=n) < strength * (data.a - data.b))
    fit = firth("y ~ a + b + c", data=data)
    x, mu = fit.model_matrix().to_numpy(), fit.fitted_values.to_numpy()
    basis = np.linalg.qr(x * np.sqrt(mu * (1 - mu))[:, None])[0]
    assert fit.converged
    assert_allclose((data.y - mu + (basis**2).sum(axis=1) * (0.5 - mu)) @ x, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "family"), [MODELS[i] for i in (0, 4, 6, 7)] + [("y ~ 1", None)]
)
def test_the_ends_of_an_interval_are_on_the_penalised_profile(formula, family):
    fit = firth(formula, family or "binomial")
    x, ends = fit.model_matrix().to_numpy(), fit.confint(0.9).to_numpy()
    every = np.arange(x.shape[1])
    assert ((ends[:, 0] < fit.coefficients) & (fit.coefficients < ends[:, 1])).all()
    for j in {0, every[-1]}:
        held = [least_deviance(fit, np.delete(every, j), end * x[:, j]) for end in ends[j]]
        assert_allclose(np.subtract(held, least_deviance(fit, every)), stats.chi2.ppf(0.9, 1), 1e-5)


def test_an_aliased_column_has_no_interval_and_moves_no_other():
    ends = firth("y ~ x + I(2 * x) + g").confint()
    assert ends.loc["I(2 * x)"].isna().all()
    assert_allclose(ends.dropna(), firth("y ~ x + g").confint(), rtol=1e-6)


def test_a_large_sample_is_not_traced_along_the_plain_likelihood():
    fit = firth("y ~ x + g", data=sample(n=6000))
    end = fit.confint(parm="gc").iloc[0, 0]
    held = least_deviance(fit, [0, 1, 2], end * fit.model_matrix()["gc"].to_numpy())
    assert held - least_deviance(fit, [0, 1, 2, 3]) == pytest.approx(3.841459, abs=1e-4)


@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("s", "poisson")])
def test_every_test_puts_the_larger_models_penalty_on_both(response, family):
    fit, small = (firth(f"{response} ~ {terms}", family) for terms in ("x + g", "x"))
    best = least_deviance(fit, [0, 1, 2, 3])
    x, g = least_deviance(fit, [0, 2, 3]) - best, least_deviance(fit, [0, 1]) - best
    first = least_deviance(small, [0]) - least_deviance(small, [0, 1])
    for table in (fit.drop1(test="LRT"), fit.anova(type=2), fit.anova(type=3)):
        assert_allclose(table["LRT"], [x, g], rtol=1e-6)
        assert_allclose(table["Pr(>Chi)"], stats.chi2.sf([x, g], [1, 2]), rtol=1e-5)
        assert "Penalised" in str(table)
    assert_allclose(fit.anova()["LRT"], [first, g], rtol=1e-6)
    assert_allclose(small.add1("~ . + g")["LRT"], [g], rtol=1e-6)
    assert_allclose(small.anova(fit, test="Chisq")["LRT"], [g], rtol=1e-6)


def test_a_smaller_model_may_hold_a_slope_in_its_offset():
    fit, held = firth("y ~ x + g"), firth("y ~ g + offset(x)")
    expected = least_deviance(fit, [0, 2, 3], sample().x.to_numpy()) - least_deviance(fit, range(4))
    assert_allclose(fit.anova(held)["LRT"], [expected], rtol=1e-5)


def test_a_model_of_one_term_is_tested_against_none():
    fit = firth("y ~ 0 + x")
    expected = least_deviance(fit, []) - least_deviance(fit, [0])
    assert_allclose([fit.anova()["LRT"], fit.drop1()["LRT"]], expected, rtol=1e-6)


def test_update_step_and_rsq_keep_the_penalty():
    fit, small = firth("y ~ x + g + z"), firth("y ~ x + g")
    assert_allclose(fit.update(". ~ . - z").coefficients, small.coefficients)
    chosen = pg.step(fit, trace=False)
    assert_allclose(chosen.coefficients, small.coefficients)
    assert_allclose(chosen.steps["AIC"], [fit.aic, small.aic])
    assert pg.rsq(fit, "kl") == pytest.approx(1 - fit.deviance / firth("y ~ 1").deviance)
    assert pg.rsq(fit, "kl", reduced=". ~ x + g") == pytest.approx(
        1 - fit.deviance / small.deviance
    )
    assert_allclose(pickle.loads(pickle.dumps(small)).confint(), small.confint())


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda fit: firth("x ~ g", "gaussian"), "dispersion is known"),
        (lambda fit: firth("y ~ g", "quasibinomial"), "dispersion is known"),
        (lambda fit: firth("y ~ g", "binomial('log')"), "leave the binomial family's range"),
        (lambda fit: fit.update(method="frith"), "firth"),
        (lambda fit: fit.anova(test="Rao"), "no penalised form"),
        (lambda fit: fit.drop1(test="F"), "no penalised form"),
        (lambda fit: fit.drop1(k=3), "no AIC"),
        (lambda fit: fit.anova(pg.glm("y ~ x", "binomial", sample())), "others like it"),
        (lambda fit: fit.anova(firth("y ~ z")), "not nested"),
        (lambda fit: fit.summary(dispersion=2), "dispersion as 1"),
        (lambda fit: fit.tidy(vcov="HC0"), "no sandwich"),
        (lambda fit: fit.confint(cluster="m"), "no sandwich"),
        (lambda fit: pg.robust_likelihood(fit, "x"), "plain likelihood"),
        (lambda fit: pg.rsq(fit, reduced=pg.glm("y ~ x", "binomial", sample())), "same kind"),
        (lambda fit: fit.update(family="binomial('probit')").drop1(), "maximise no"),
        (lambda fit: fit.update(family="binomial('probit')").confint(type="profile"), "no profile"),
    ],
)
def test_what_would_lose_the_penalty_is_refused(call, reason):
    with pytest.raises(pg.DataError, match=reason):
        call(firth("y ~ x + g"))


def test_another_link_has_wald_intervals():
    fit = firth("y ~ x + g", "binomial('probit')")
    assert_allclose(fit.confint(), fit.confint(type="wald"))
    assert fit.anova(type=2, test="Wald").loc["g", "Chisq"] == pytest.approx(
        fit.wald_test("g").statistic
    )


def test_rs_names_for_the_methods_are_taken():
    fits = [pg.glm("y ~ x", "binomial", sample(), method=m) for m in ("brglmFit", "glm.fit")]
    assert_allclose(fits[0].coefficients, firth("y ~ x").coefficients)
    assert str(fits[1]) == str(pg.glm("y ~ x", "binomial", sample()))
    assert all("Firth's penalised" in str(shown) for shown in (fits[0], fits[0].summary()))


def test_a_far_start_reaches_the_same_fit_and_a_short_run_says_so():
    expected = firth("y ~ x + g").coefficients
    assert_allclose(firth("y ~ x + g", start=[8, -5, 3, 9]).coefficients, expected, rtol=1e-6)
    assert "penalised fit did not converge in 1 " in said(firth, "y ~ x + g", maxit=1)[1]


def test_separation_points_to_the_cure_only_where_there_is_one():
    def warning(function, *arguments, **options):
        text = said(function, "y ~ x + g", *arguments, **options)[1]
        assert "Separation" in text
        return text

    data = sample().assign(id=np.arange(60) // 2)
    for family in ("binomial", "binomial('probit')", "poisson"):
        assert "method='firth'" in warning(pg.glm, family, data)
    assert "firth" not in warning(pg.glm, "quasibinomial", data)
    assert "firth" not in warning(pg.glm_nb, data)
    assert "firth" not in warning(pg.geese, id="id", data=data, family="binomial")


@pytest.mark.parametrize(
    "terms", ["home + x + arm", "x + home + any", "home * x + year + I(year^2)"]
)
def test_a_compressed_factor_gives_the_dense_fit(terms):
    data = registry(clusters=72).assign(y=lambda d: d.y * ~d.home.isin([0, 5]))

    def work():
        fit = firth(f"y ~ {terms}", data=data)
        return fit.coefficients, fit.vcov(), fit.confint(parm="home5"), fit.drop1()

    assert_same(work, 1e-5)
    with compressing():
        assert isinstance(any_analysis(firth(f"y ~ {terms}", data=data)).problem.x, Compressed)


def test_hospitals_without_events_each_get_half_an_event():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"h": rng.integers(1500, size=30_000), "y": rng.binomial(1, 0.04, 30_000)})
    fit, by = firth("y ~ factor(h)", data=data), data.groupby("h").y
    assert isinstance(any_analysis(fit).problem.x, Compressed)
    assert_allclose(
        fit.fitted_values, (by.transform("sum") + 0.5) / (by.transform("size") + 1), 1e-6
    )


@pytest.mark.parametrize(("formula", "family"), [MODELS[i] for i in (5, 8)])
def test_the_r_script_uses_brglm2(r, formula, family):
    assert compare_with_r(firth(formula, family)).matches


def test_a_plain_fit_is_not_compared_with_a_penalised_one(epilepsy):
    plain = pg.glm("y ~ trt", "poisson", epilepsy)
    with pytest.raises(pg.DataError, match="one method"):
        plain.anova(plain.update(". ~ . + lbase", method="firth"))


def outlying(seed):
    """A few separated rows, with a covariate of heavy tails."""
    rng = np.random.default_rng(seed)
    n = rng.integers(8, 40)
    x, z, g = rng.normal(size=n) * rng.choice([1, 30]), rng.standard_t(2, n), rng.integers(0, 2, n)
    data = pd.DataFrame({"x": x, "z": z, "g": g, "o": 0.3 * rng.normal(size=n)})
    data["w"] = rng.integers(0, 4, n)
    data["y"] = rng.binomial(1, special.expit(3 * x / data.x.std() - 4 * g))
    return firth("y ~ x + z + g + offset(o)", data=data, weights="w")


def least_of_many(fit, free, shift=0.0, count=6):
    spread = 3 * np.sqrt(np.diag(fit.vcov()))[free]
    starts = fit.coefficients.to_numpy()[free] + spread * np.random.default_rng(0).normal(
        size=(count, 3)
    )
    with np.errstate(all="ignore"):
        return np.nanmin([least_deviance(fit, free, shift, start) for start in starts])


def test_an_interval_ends_on_the_highest_of_several_maxima():
    fit = outlying(29)
    end = fit.confint(parm="g").iloc[0, 0]
    held = least_of_many(fit, [0, 1, 2], end * fit.model_matrix()["g"].to_numpy())
    best = least_deviance(fit, [0, 1, 2, 3], start=fit.coefficients.to_numpy())
    assert held - best == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_a_test_takes_the_highest_of_the_smaller_models_maxima():
    fit = outlying(1)
    best = least_deviance(fit, [0, 1, 2, 3], start=fit.coefficients.to_numpy())
    held = least_of_many(fit, [0, 2, 3], count=30)
    assert fit.drop1("x")["LRT"].iloc[0] == pytest.approx(held - best, abs=1e-4)


@pytest.mark.parametrize(("n", "trials"), [(360, 100), (10_000, 1)])
def test_many_completely_separated_rows_reach_the_maximum(n, trials):
    x = np.random.default_rng(1).normal(size=n)
    data = {"x": x, "m": np.full(n, trials), "id": np.arange(n) // 4}
    fit = firth("I(x > 0) ~ x", data=data, weights="m")
    design, beta = fit.model_matrix().to_numpy(), fit.coefficients.to_numpy()
    mu = special.expit(design @ beta)
    weights = trials * mu * special.expit(-design @ beta)
    inverse = np.linalg.inv(design.T * weights @ design)
    hat = weights * np.sum(design @ inverse * design, axis=1)
    score = design.T @ (trials * ((x > 0) - mu) + hat * (0.5 - mu))
    assert score @ inverse @ score < 1e-6
    options = {"weights": "m", "method": "firth", "tol": 1e-8}
    gee, text = said(pg.gee, "I(x > 0) ~ x", "id", data, "binomial", **options)
    assert "held at 1" in text
    assert_allclose(gee.coefficients, beta, rtol=1e-4)
