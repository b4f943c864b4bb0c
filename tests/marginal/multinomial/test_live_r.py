"""Under independence, the fit and all that follows it are those of polr and multinom."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.multinomial.samples import fit, trial

FORMULA = "y ~ x + arm * g"


def polr(r, data, link="logit", formula=FORMULA):
    """Return our fit. R's takes our naive covariance, as its own is the observed one."""
    ours = fit(link, data, formula, LORstr="independence")
    p, method = len(ours.coefficients), {"logit": "logistic"}.get(link, link)
    turn = np.vstack([-np.eye(p)[3:], np.eye(p)[:3]])
    r.run(
        f"""d$y <- factor(d$y)
            f <- MASS::polr({formula}, d, method = "{method}", Hess = TRUE,
                            control = list(reltol = 1e-15, maxit = 1000))
            dimnames(v) <- dimnames(vcov(f))""",
        d=data,
        v=turn @ ours.vcov("naive").to_numpy() @ turn.T,
    )
    return ours


def multinom(r, data):
    r.run(
        f"""d$y <- factor(d$y)
            f <- nnet::multinom({FORMULA}, d, reltol = 1e-15, maxit = 1000, trace = FALSE)""",
        d=data,
    )
    return fit("bcl", data, FORMULA, LORstr="independence")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_polr_has_the_same_cuts_and_the_opposite_slopes(r, link):
    ours = polr(r, trial(), link)
    assert_allclose(ours.coefficients, r("unname(c(f$zeta, -coef(f)))"), atol=2e-5)
    assert_allclose(ours.fitted_values, r("fitted(f)"), atol=1e-5)
    assert ours.loglik == pytest.approx(r("c(logLik(f))"))
    assert ours.predict(type="class").tolist() == r("predict(f)")


@pytest.mark.parametrize(
    ("link", "family", "sign"),
    [("cauchit", "cumulative('cauchitlink', TRUE)", 1), ("acl", "acat(parallel = TRUE)", -1)],
)
def test_the_other_links_are_vgams(r, link, family, sign):
    ours = fit(link, data := trial(), LORstr="independence")
    r.run(f"f <- VGAM::vglm(ordered(y) ~ x + arm, VGAM::{family}, d, epsilon = 1e-13)", d=data)
    assert_allclose(sign * ours.coefficients, r("VGAM::coef(f)"), atol=1e-5)
    assert_allclose(ours.vcov("naive"), r("VGAM::vcov(f)"), atol=1e-5)


def test_multinom_with_the_last_category_as_its_baseline(r):
    ours = multinom(r, trial())
    r.run("g <- update(f, relevel(y, '4') ~ .)")
    assert_allclose(ours.coefficients, r("c(t(coef(g)))"), atol=2e-5)
    assert_allclose(ours.vcov("naive"), r("vcov(g)"), atol=2e-5)
    assert_allclose(ours.fitted_values, r("fitted(f)"), atol=1e-5)


def assert_same_means(r, means, code, atol=3e-5):
    theirs, ours = r(f"as.list(summary({code}))"), means.tidy()
    names = list(theirs)
    place = names.index("SE")
    for name in names[: place - 1]:
        assert ours[name].tolist() == np.atleast_1d(theirs[name]).tolist()
    assert_allclose(ours["estimate"], theirs[names[place - 1]], atol=atol)
    assert_allclose(ours["std.error"], theirs["SE"], atol=atol)


def test_marginal_means_are_those_of_emmeans_for_polr(r):
    ours = polr(r, trial())
    for specs, mode in [
        ("~ arm | g", "latent"),
        ("~ cut * arm", "linear.predictor"),
        ("~ arm", "linear.predictor"),
        ("~ y | arm", "prob"),
        ("~ arm * y * g", "prob"),
        ("~ arm | cut", "cum.prob"),
        ("~ g", "cum.prob"),
        ("~ cut | g", "exc.prob"),
        ("~ g", "mean.class"),
    ]:
        means = pg.emmeans(ours, specs, mode=mode, vcov="naive", weights="proportional")
        code = f"emmeans::emmeans(f, {specs}, mode = '{mode}', vcov. = v, weights = 'prop')"
        assert_same_means(r, means, code)
        assert_same_means(r, means.pairs(), f"pairs({code})")
    means = pg.emmeans(ours, "~ arm | cut", mode="linear.predictor", type="response", vcov="naive")
    code = "emmeans::emmeans(f, ~ arm | cut, mode = 'linear', type = 'response', vcov. = v)"
    assert_same_means(r, means, code)
    trends = pg.emtrends(ours, "~ arm", "x", vcov="naive")
    assert_same_means(r, trends, "emmeans::emtrends(f, ~ arm, 'x', vcov. = v)")


@pytest.mark.parametrize("mode", ["prob", "latent"])
def test_marginal_means_are_those_of_emmeans_for_multinom(r, mode):
    ours = multinom(r, trial())
    means = pg.emmeans(ours, "~ arm | y", mode=mode, vcov="naive", at={"x": 1})
    code = f"emmeans::emmeans(f, ~ arm | y, mode = '{mode}', at = list(x = 1))"
    assert_same_means(r, means, code)
    assert_same_means(r, means.pairs(), f"pairs({code})")
    assert (
        pg.emmeans(ours, "~ arm", mode=mode, vcov="naive", at={"x": 1}).tidy().equals(means.tidy())
    )


@pytest.mark.parametrize("name", ["uniform", "category.exch"])
def test_linear_associations_are_poisson_regressions_with_an_empty_row(r, name):
    data = trial(1, 120, missed=0.1)
    data["y"] = data.y.mask((data.visit == 1) & (data.y == 4), 3)
    term = "I(j * k)" if name == "uniform" else "pair:I(j * k)"
    theirs = r(
        f"""w <- tapply(d$y, d[c("id", "visit")], c)
            t <- do.call(rbind, lapply(list(1:2, c(1, 3), 2:3), function(p) data.frame(
                n = c(table(factor(w[, p[1]], 1:4), factor(w[, p[2]], 1:4))),
                j = rep(1:4, 4), k = rep(1:4, each = 4), pair = toString(p))))
            b <- coef(glm(n ~ pair * (factor(j) + factor(k)) + {term}, poisson, t, epsilon = 1e-12))
            unname(b[grep("j * k", names(b), fixed = TRUE)])""",
        d=data,
    )
    ratios = fit("logit", data, LORstr=name).local_odds_ratios.to_numpy()
    assert_allclose(np.log(ratios[[0, 0, 3], [3, 6, 6]]), theirs, atol=1e-7)
