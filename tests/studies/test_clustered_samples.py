import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz

import pygeesel as pg
from pygeesel.families import as_family
from pygeesel.studies import clustered_samples
from pygeesel.studies.clustered_samples import (
    COVARIATES,
    ClusteredSamples,
    predictor_text,
    read_predictor,
)

AR1 = toeplitz(0.4 ** np.arange(4))
DISCRETE = "0.5 - 0.2*binary - 0.2*time + 0.3*treatment"


def samples(family, predictor, n, correlation=AR1, **options):
    return ClusteredSamples(as_family(family), read_predictor(predictor), n, correlation, **options)


@pytest.mark.parametrize(
    ("family", "predictor", "dispersion"),
    [
        ("gaussian", "binary + normal - 2*uniform", 2.0),
        ("poisson", DISCRETE, 1.0),
        ("poisson", DISCRETE, 2.0),
        ("binomial", DISCRETE, 1.0),
        ("binomial", "0.2*normal + 0.5*baseline", 1.0),
    ],
)
def test_samples_have_the_stated_means_variances_and_correlations(family, predictor, dispersion):
    n, source = 20_000, samples(family, predictor, 20_000, dispersion=dispersion)
    problem = source.draw(np.random.default_rng(1))
    mu = source.family.link.linkinv(problem.x @ [beta for _, beta in source.terms])
    e = ((problem.y - mu) / np.sqrt(dispersion * source.family.variance(mu))).reshape(n, 4)
    products = e[:, :, None] * e[:, None, :]
    assert_allclose(e.mean(axis=0), 0, atol=4 / np.sqrt(n))
    assert (np.abs(products.mean(axis=0) - AR1) < 4 * products.std(axis=0) / np.sqrt(n)).all()


def test_a_latent_correlation_gives_fair_coins_the_arcsine_correlation():
    problem = samples("binomial", "0", 40_000, latent=True).draw(np.random.default_rng(2))
    correlation = np.corrcoef(problem.y.reshape(-1, 4).T)
    assert_allclose(correlation, 2 / np.pi * np.arcsin(AR1), atol=4 / np.sqrt(40_000))


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("predictor", [DISCRETE, "0.1*time", "0.3*binary + 0.3*treatment"])
def test_tabulated_draws_equal_those_of_the_general_simulator(
    monkeypatch, family, predictor, latent
):
    quick = samples(family, predictor, 200, latent=latent)
    monkeypatch.setattr(clustered_samples, "_MOST_VISITS_TABULATED", 0)
    general = samples(family, predictor, 200, latent=latent)
    monkeypatch.setattr(quick, "_from_scratch", None)
    assert_array_equal(*(source.draw(np.random.default_rng(3)).y for source in (quick, general)))


def test_covariates_vary_by_visit_or_by_cluster_as_documented():
    x = samples("gaussian", " + ".join(COVARIATES), 2000).draw(np.random.default_rng(4)).x
    column = dict(zip(COVARIATES, x.T.reshape(-1, 2000, 4), strict=True))
    assert_array_equal(column["time"][7], [0, 1, 2, 3])
    assert_array_equal(np.floor(column["uniform"][7]), [1, 2, 3, 4])
    fixed = {name for name, values in column.items() if not np.ptp(values, axis=1).any()}
    assert fixed == {"intercept", "treatment", "baseline"}
    for name in ("binary", "treatment"):
        assert set(np.unique(column[name])) == {0, 1}
        assert column[name].mean() == pytest.approx(0.5, abs=0.045)


@given(st.dictionaries(st.sampled_from(list(COVARIATES)), st.integers(-999, 999), min_size=1))
def test_a_predictor_reads_back_from_its_text(thousandths):
    terms = tuple((name, thousandths[name] / 1e3) for name in COVARIATES if name in thousandths)
    assert read_predictor(predictor_text(terms)) == terms


def test_the_order_and_spacing_of_a_predictor_do_not_matter():
    expected = (("intercept", 0.5), ("binary", -1.0), ("time", 0.02))
    assert read_predictor(" -binary+2e-2 * time  + .5") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Cannot read"),
        (None, "Cannot read"),
        ("1 2", "Cannot read"),
        ("time*binary", "Cannot read"),
        ("y ~ time", "Unknown covariate 'y'"),
        ("1 + tiem", "Did you mean 'time'"),
        ("time + 2*time", "time twice"),
        ("1e999*time", "finite"),
    ],
)
def test_a_predictor_that_is_not_a_plain_sum_is_refused(text, message):
    with pytest.raises(pg.DataError, match=message):
        read_predictor(text)
