import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pygeesel as pg
from pygeesel._ext.cpu import evaluate_family
from pygeesel.families import as_family
from pygeesel.families.family import (
    kernel_codes,
    link_label,
    log_likelihood,
    starting_means,
    traits,
)
from pygeesel.families.links import LINKS, as_link

ALL_LINKS = [*LINKS, "power(1/3)"]
FAMILIES = [
    "gaussian()",
    "binomial()",
    "poisson()",
    "Gamma()",
    "inverse.gaussian()",
    "quasibinomial(link='cloglog')",
    "quasipoisson(link='sqrt')",
    "MASS::negative.binomial(2.345678)",
    "quasi(link=power(1/3), variance='mu')",
    "quasi('logit', 'mu(1-mu)')",
    "quasi(link='log', variance='mu^2')",
    "quasi(link='inverse', variance='mu^3')",
    "quasi()",
    "statmod::tweedie(1.5)",
    "statmod::tweedie(var.power=2, link.power=0)",
    "statmod::tweedie(2.7, 1/3)",
]


def linear_predictors(link):
    eta = np.array([1e-3, 0.4, 1, 2.5, 7, 9, 29, 31, 40])
    return eta if as_link(link).positive_eta else np.r_[-eta, eta]


def sample(family):
    weights = np.array([4.0, 2, 5, 1])
    mu = np.array([0.2, 0.5, 0.7, 0.9])
    if family.variance.name == "mu(1-mu)":
        return np.array([0, 0.5, 0.8, 1]), mu, weights
    return (
        np.array(
            [
                2 if traits(family).positive_response or family.variance.name == "mu^3" else 0,
                1.0,
                3,
                7,
            ]
        ),
        5 * mu,
        weights,
    )


@pytest.mark.parametrize("name", ALL_LINKS)
def test_links_equal_rs_into_the_tails(r, name):
    link, eta = as_link(name), linear_predictors(name)
    r.run(f"link <- {name}" if name.startswith("power") else f"link <- make.link('{name}')")
    assert link.name == r("link$name")
    assert_allclose(link.linkinv(eta), r("link$linkinv(eta)", eta=eta), rtol=1e-13)
    assert_allclose(link.mu_eta(eta), r("link$mu.eta(eta)"), rtol=1e-13)
    mu = np.array([0.01, 0.3, 0.9])
    assert_allclose(link.linkfun(mu), r("link$linkfun(mu)", mu=mu), rtol=1e-13)


@pytest.mark.parametrize("name", ALL_LINKS)
@given(mu=st.floats(0.02, 0.98))
def test_a_link_is_inverted_and_differentiated_by_its_own_parts(name, mu):
    link = as_link(name)
    eta, h = link.linkfun(np.array([mu])), 1e-5
    assert_allclose(link.linkinv(eta), mu, rtol=1e-12)
    for curve, slope in ((link.linkinv, link.mu_eta), (link.mu_eta, link.mu_eta_slope)):
        assert_allclose((curve(eta + h) - curve(eta - h)) / (2 * h), slope(eta), 1e-6, 1e-9)


@pytest.mark.parametrize("call", FAMILIES)
def test_a_family_written_as_in_r_is_rs_family(r, call):
    family = as_family(call)
    y, mu, weights = sample(family)
    theirs = r(
        f"""family <- {call}; nobs <- length(y); start <- etastart <- mustart <- 1
        eval(family$initialize)
        deviance <- family$dev.resids(y, mu, weights)
        list(name = family$family, link = family$link, variance = family$variance(mu),
             deviance = deviance, start = mustart,
             aic = as.double(family$aic(y, n, mu, weights, sum(deviance))))""",
        y=y,
        mu=mu,
        weights=weights,
    )
    assert (family.name, link_label(family)) == (theirs["name"], theirs["link"])
    assert_allclose(family.variance(mu), theirs["variance"])
    assert_allclose(weights * family.variance.unit_deviance(y, mu), theirs["deviance"])
    assert_allclose(starting_means(family, y, weights), theirs["start"])
    aic = -2 * log_likelihood(family, y, mu, weights) + 2 * traits(family).dispersion_in_likelihood
    assert_allclose(aic, theirs["aic"], rtol=1e-12)


@pytest.mark.parametrize("call", FAMILIES)
def test_the_quasi_likelihood_has_the_quasi_score_as_its_slope(call):
    variance = as_family(call).variance
    y, mu, _ = sample(as_family(call))
    rise = variance.quasi_likelihood(y, mu + 1e-6) - variance.quasi_likelihood(y, mu - 1e-6)
    assert_allclose(rise / 2e-6, (y - mu) / variance(mu), atol=1e-7)
    assert_allclose((variance(mu + 1e-6) - variance(mu - 1e-6)) / 2e-6, variance.slope(mu), 0, 1e-7)


@pytest.mark.parametrize("call", [*FAMILIES, *(f"quasi({link})" for link in ALL_LINKS)])
def test_the_kernel_equals_the_numpy_family(call, vector_level):
    family = as_family(call)
    y, mu, _ = (np.tile(part, 5) for part in sample(family))
    if family.variance.name == "constant":
        eta = linear_predictors("power(1/3)" if family.link.positive_eta else family.link.name)
        y = np.ones_like(eta) * 50
    else:
        eta = family.link.linkfun(mu)
    out, mu = np.empty((4, len(y))), family.link.linkinv(eta)
    assert evaluate_family(vector_level, kernel_codes(family), eta, y, out) == 0
    twin = [mu, family.link.mu_eta(eta), family.variance(mu), family.variance.unit_deviance(y, mu)]
    assert_allclose(out[:3], twin[:3], rtol=1e-13)
    assert_allclose(out[3], twin[3], rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize(
    ("call", "eta"),
    [
        ("binomial('log')", 0.1),
        ("poisson('identity')", -1),
        ("poisson('sqrt')", -1),
        ("Gamma()", -1),
        ("gaussian('inverse')", 0),
        ("gaussian()", np.nan),
    ],
)
def test_the_kernel_counts_impossible_means(call, eta, vector_level):
    kernel, rows = kernel_codes(as_family(call)), np.full(11, float(eta))
    assert evaluate_family(vector_level, kernel, rows, np.ones(11), np.empty((4, 11))) == 11


def test_the_gamma_likelihood_is_the_density_even_for_a_huge_shape():
    mu = np.array([1.0, 2, 3])
    for spread in (0.3, 1e-3):
        y = mu * (1 + spread * np.array([1, -1, 0.5]))
        shape = 3 / pg.Gamma().variance.unit_deviance(y, mu).sum()
        expected = stats.gamma.logpdf(y, shape, scale=mu / shape).sum()
        assert log_likelihood(pg.Gamma(), y, mu) == pytest.approx(expected, rel=1e-8)


def test_rows_of_zero_weight_leave_the_likelihood_alone():
    y, mu, weights = np.array([1.0, 2, 9]), np.array([1.5, 1.5, 0]), np.array([1.0, 1, 0])
    expected = stats.norm.logpdf(y[:2], 1.5, 0.5).sum()
    assert log_likelihood(pg.gaussian(), y, mu, weights) == pytest.approx(expected)


@pytest.mark.parametrize("call", FAMILIES)
def test_a_family_survives_pickling_and_its_own_repr(call):
    family = as_family(call)
    assert pickle.loads(pickle.dumps(family)) == family == as_family(repr(family))


@pytest.mark.parametrize(
    "spelling",
    ["binomial(probit)", 'binomial(link = "probit")', "stats::binomial('probit')"],
)
def test_r_spellings_of_a_link_agree(spelling):
    assert as_family(spelling) == pg.binomial(link="probit")
    assert as_family(pg.binomial) == as_family("binomial") == pg.binomial()


@pytest.mark.parametrize(
    ("spelling", "message"),
    [
        ("poison", "Did you mean 'poisson'"),
        ("gamma", "Did you mean 'Gamma'"),
        ("binomial(link='probti')", "Did you mean 'probit'"),
        ("binomial(lnk='probit')", "Did you mean 'link'"),
        ("quasi(variance='mu^4')", "Unknown variance"),
        ("negative.binomial", "needs its theta"),
        ("negative_binomial(-1)", "positive"),
        ("negative_binomial(one)", "must be a number"),
        ("poisson(log, log)", "too many"),
        ("quasi(power(-1))", "'inverse'"),
        ("print(1); poisson", "Cannot read the family"),
        (3, "must be a name"),
        (print, "must be a name"),
    ],
)
def test_a_bad_family_names_the_way_out(spelling, message):
    with pytest.raises(pg.DataError, match=message):
        as_family(spelling)
