import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import pygeesel as pg
from pygeesel.families import as_family
from pygeesel.simulate.responses import draw_responses, simulate_fit
from tests.simulate.twins import ar1, assert_moments, equal_correlations

STARTS, POSITIONS = np.array([0, 3, 4, 6]), np.array([0, 1, 3, 2, 1, 2])
SHARES, MEANS = np.array([0.3, 0.45, 0.5, 0.1, 0.7, 0.6]), np.array([0.8, 1.5, 3, 0.4, 6, 2.2])
WEIGHTS, FRACTIONS = np.array([4.0, 9, 6, 5, 12, 8]), np.full(6, 0.123)

# The family, the means, and the other arguments.
MODELS = {
    "gaussian": ("gaussian", MEANS - 2, {"dispersion": 2.5, "weights": WEIGHTS}),
    "binary": ("binomial", SHARES, {}),
    "binomial": ("binomial", SHARES, {"weights": WEIGHTS}),
    "beta-binomial": ("quasibinomial", SHARES, {"weights": WEIGHTS, "dispersion": 2.5}),
    "tight binomial": ("quasibinomial", SHARES, {"weights": WEIGHTS, "dispersion": 0.92}),
    "beta": ("quasibinomial", SHARES, {"dispersion": 0.2, "y": FRACTIONS}),
    "poisson": ("poisson", MEANS, {}),
    "overdispersed": ("quasipoisson", MEANS, {"dispersion": 4.0}),
    "underdispersed": ("quasipoisson", MEANS, {"dispersion": 0.7}),
    "either side": ("quasipoisson", MEANS, {"dispersion": 6.0, "weights": WEIGHTS}),
    "rates": ("poisson", MEANS, {"weights": WEIGHTS, "y": 1 / WEIGHTS}),
    "amounts": ("quasipoisson", MEANS, {"dispersion": 0.3, "y": FRACTIONS}),
    "negative binomial": (pg.negative_binomial(1.5), MEANS, {}),
    "gamma": ("Gamma", MEANS, {"dispersion": 3.0, "weights": WEIGHTS}),
    "inverse gaussian": ("inverse.gaussian", MEANS, {"dispersion": 0.3}),
}


def draw(family, mu, nsim=1, **options):
    return draw_responses(as_family(family), mu, nsim=nsim, rng=np.random.default_rng(1), **options)


@pytest.mark.parametrize("alpha", [0.0, 0.45])
@pytest.mark.parametrize("name", MODELS)
def test_every_family_keeps_means_variances_and_correlation_on_unbalanced_clusters(name, alpha):
    family, mu, options = MODELS[name]
    working = ar1(alpha, 4)
    draws = draw(
        family, mu, 40_000, starts=STARTS, correlation=working, positions=POSITIONS, **options
    )
    corr = block_diag(*(working[np.ix_(at, at)] for at in np.split(POSITIONS, STARTS[1:-1])))
    scale = options.get("dispersion", 1) / options.get("weights", 1)
    assert draws.notes == ()
    assert_moments(draws.values, mu, corr, scale * as_family(family).variance(mu))


@pytest.mark.parametrize("name", ["binomial", "beta-binomial", "rates"])
def test_proportions_and_rates_are_whole_counts_over_their_weights(name):
    family, mu, options = MODELS[name]
    counts = draw(family, mu, 50, starts=STARTS, correlation=0.2, **options).values * WEIGHTS
    assert_allclose(counts, np.rint(counts), atol=1e-12)


@pytest.mark.parametrize("size", [3, 120])
def test_a_number_a_matrix_and_a_function_give_the_same_dependence(size):
    starts, mu = np.array([0, size, size + 2]), np.resize([1.0, 2.0], size + 2)
    matrix, corr = (
        equal_correlations(0.3, size),
        block_diag(equal_correlations(0.3, 3), ar1(0.3, 2)),
    )
    for correlation in (0.3, matrix, lambda k: matrix if k == 0 else matrix[:2, :2]):
        values = draw("poisson", mu, 20_000, starts=starts, correlation=correlation).values
        assert_moments(values[:, -5:], mu[-5:], corr, mu[-5:])


def test_one_draw_of_many_clusters_has_the_correlation():
    rng = np.random.default_rng(2)
    starts = np.r_[0, np.cumsum(rng.integers(1, 5, 40_000))]
    mu = rng.uniform(0.35, 0.65, starts[-1])
    (y,) = draw("binomial", mu, starts=starts, correlation=ar1(0.4, 4)).values
    rows = starts[:-1][np.diff(starts) >= 3, None] + np.arange(3)
    assert_moments(y[rows], mu[rows], ar1(0.4, 3), (mu * (1 - mu))[rows])


def test_latent_draws_are_weaker():
    values = draw("binomial", np.full(2, 0.5), 50_000, starts=[0, 2], correlation=0.5, latent=True)
    assert_moments(values.values, 0.5, ar1(1 / 3, 2), 0.25)


def test_an_unattainable_correlation_is_cut_to_its_bound_and_reported():
    mu = np.array([0.1, 0.9])
    draws = draw("binomial", mu, 50_000, starts=[0, 2], correlation=0.5)
    assert_moments(draws.values, mu, ar1(1 / 9, 2), 0.09)
    assert "from 0.5 to 0.111" in draws.notes[0]


@pytest.mark.parametrize("size", [4, 150])
def test_an_indefinite_working_correlation_is_repaired_and_reported(size):
    draws = draw("gaussian", np.zeros(size), 2000, starts=[0, size], correlation=-0.5)
    assert draws.shift.achieved == pytest.approx(-1 / (size - 1), abs=1e-6)
    assert_allclose(draws.values.sum(axis=1), 0, atol=1e-6)
    assert draws.values.var() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("family", "mu", "options", "note"),
    [
        ("quasipoisson", MEANS / 10, {"dispersion": 0.1}, "cannot be given the fitted dispersion"),
        ("quasibinomial", SHARES, {"dispersion": 20.0, "weights": WEIGHTS}, "cannot be given"),
        ("poisson", MEANS, {"weights": WEIGHTS}, "ignore the prior weights"),
        ("binomial", SHARES, {"weights": WEIGHTS / 7, "y": np.ones(6)}, "not numbers of trials"),
    ],
)
def test_what_cannot_be_kept_is_said_and_the_means_are_kept(family, mu, options, note):
    draws = draw(family, mu, 40_000, **options)
    assert note in draws.notes[0]
    assert (np.abs(draws.values.mean(axis=0) - mu) < 4 * draws.values.std(axis=0) / 200).all()


def test_rows_of_weight_zero_are_missing():
    values = draw("binomial", SHARES, 3, weights=np.r_[0, WEIGHTS[1:]]).values
    assert_array_equal(np.isnan(values), np.tile(np.arange(6) == 0, (3, 1)))


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gaussian", {"dispersion": np.nan}, "more rows than coefficients"),
        ("gaussian", {"starts": STARTS, "correlation": np.nan}, "not finite"),
        ("binomial", {"y": FRACTIONS}, "trials as weights"),
    ],
)
def test_a_model_that_names_no_distribution_is_refused(family, options, message):
    with pytest.raises(pg.DataError, match=message):
        draw(family, SHARES, **options)


def test_a_fits_draws_come_back_in_the_users_order():
    order, index = np.array([4, 0, 2, 1, 5, 3]), pd.Index(list("abcdef"))
    frame = simulate_fit(
        pg.gaussian(), MEANS, index, nsim=20_000, seed=1, order=order, weights=WEIGHTS,
        starts=STARTS, correlation=0.5,
    )  # fmt: skip
    cluster = np.array([0, 1, 0, 2, 0, 2])
    corr = np.where(cluster[:, None] == cluster, equal_correlations(0.5, 6), 0)
    assert frame.index.equals(index)
    assert list(frame.columns[:2]) == ["sim_1", "sim_2"]
    assert_moments(frame.to_numpy().T, MEANS, corr, 1 / WEIGHTS)


def test_a_fits_notes_become_warnings():
    with pytest.warns(pg.PygeeselWarning, match="prior weights"):
        simulate_fit(pg.poisson(), MEANS, pd.RangeIndex(6), nsim=1, seed=1, weights=WEIGHTS)
