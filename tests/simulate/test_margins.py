from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from pygeesel.simulate.dependence import odds_ratio_to_correlation
from pygeesel.simulate.distinct import number_rows
from pygeesel.simulate.distributions import Beta, Counts, Gamma, InverseGaussian, bernoulli
from pygeesel.simulate.margins import Margins
from tests.simulate.twins import both_below, count_correlation

REFERENCE = Path(__file__).parents[2] / "r_reference" / "emrich_piedmonte.R"
FIRST, SECOND = np.array([0]), np.array([1])


def binary_pairs(p1, p2):
    return Margins(bernoulli(np.r_[p1, p2]), 1), np.arange(len(p1)), len(p1) + np.arange(len(p1))


def largest_correlation(p1, p2):
    return np.exp(-np.abs(special.logit(p1) - special.logit(p2)) / 2)


def test_bivariate_normal_probability_is_good_to_1e_14(vector_level):
    rng = np.random.default_rng(1)
    p1, p2 = special.ndtr(rng.uniform(-6, 6, (2, 6000)) * rng.random(6000))
    p2[:1000] = np.minimum(p1[:1000] * (1 + 10 ** rng.uniform(-9, -1, 1000)), 0.999)
    r = np.tanh(rng.uniform(-3, 3, 6000))
    margins, i, j = binary_pairs(p1, p2)
    ours = p1 * p2 + margins.to_pearson(i, j, r) * np.sqrt(p1 * (1 - p1) * p2 * (1 - p2))
    assert_allclose(ours, both_below(special.ndtri(p1), special.ndtri(p2), r), rtol=0, atol=1e-14)


def test_even_odds_follow_sheppards_formula_up_to_the_bounds(vector_level):
    r = np.r_[np.linspace(-1, 1, 201), 1 - np.logspace(-15, -3, 13), np.logspace(-12, -2, 11)]
    margins, i, j = binary_pairs(*np.full((2, len(r)), 0.5))
    assert_allclose(margins.to_pearson(i, j, r), 2 / np.pi * np.arcsin(r), rtol=0, atol=4e-15)
    assert_allclose(margins.to_latent(i, j, r)[0], np.sin(np.pi / 2 * r), rtol=1e-13)


@pytest.mark.parametrize("p", [1e-5, 1e-12, 1e-40])
def test_rare_events_keep_their_relative_accuracy(p):
    h, r = special.ndtri(p), 0.8
    joint = integrate.quad(
        lambda z: stats.norm.pdf(z) * special.ndtr((h - r * z) / 0.6), h - 6, h, epsabs=0
    )[0]
    margins = Margins(bernoulli(np.full(2, p)), 1)
    latent = margins.to_latent(FIRST, SECOND, np.array([(joint - p * p) / (p * (1 - p))]))[0]
    assert_allclose(latent, r, rtol=1e-10)


def assert_agrees_with_r(p1, p2, corr, theirs):
    margins, i, j = binary_pairs(p1, p2)
    ours = margins.to_latent(i, j, corr)[0]
    # R matches a probability to about 1e-15, which the density turns into an error in r.
    h, k, spare = special.ndtri(p1), special.ndtri(p2), 1 - ours**2
    density = np.exp(-(h * h - 2 * ours * h * k + k * k) / (2 * spare)) / (2 * np.pi * spare**0.5)
    assert (np.abs(ours - theirs) <= 1e-12 + 1e-15 / density).all()


def test_latent_correlations_equal_rs_recorded_ones(recorded, vector_level):
    pairs = recorded("simulate")["pairs"]
    assert_agrees_with_r(*(np.array(pairs[name]) for name in ("p1", "p2", "corr", "latent")))


def test_latent_correlations_equal_live_rs_near_every_bound(r):
    rng = np.random.default_rng(2)
    p1, p2 = special.expit(rng.uniform(-10, 10, (2, 120)))
    sign, share = rng.choice([-1, 1], 120), 1 - 10 ** rng.uniform(-5, 0, 120)
    corr = sign * share * largest_correlation(p1, np.where(sign > 0, p2, 1 - p2))
    r.run("source(path, local = TRUE)", path=str(REFERENCE))
    theirs = r("mapply(latent_correlation, p1, p2, corr, tol = 1e-14)", p1=p1, p2=p2, corr=corr)
    assert_agrees_with_r(p1, p2, corr, theirs)


def test_solved_pairs_have_their_targets(vector_level):
    rng = np.random.default_rng(3)
    p1, p2 = special.expit(rng.normal(size=(2, 30_000)) * 10 ** rng.uniform(-2, 0.8, 30_000))
    sign, share = rng.choice([-1, 1], 30_000), special.expit(rng.normal(0, 6, 30_000))
    bound = largest_correlation(p1, np.where(sign > 0, p2, 1 - p2))
    margins, i, j = binary_pairs(p1, p2)
    latent = margins.to_latent(i, j, sign * share * bound)[0]
    # Next to 1, one rounding of the latent correlation moves the Pearson one by more.
    allowed = 1e-12 * bound + 2e-15 / np.sqrt(np.maximum(1 - latent**2, 1e-16))
    assert (np.abs(margins.to_pearson(i, j, latent) - sign * share * bound) <= allowed).all()


@given(st.floats(1e-6, 1 - 1e-6), st.floats(1e-6, 1 - 1e-6))
def test_targets_are_cut_to_the_frechet_bounds(p1, p2):
    margins, i, j = binary_pairs([p1, p1], [p2, p2])
    latent, attainable = margins.to_latent(i, j, np.array([-1.0, 1.0]))
    assert_allclose(latent, [-1, 1])
    assert_allclose(
        attainable, [-largest_correlation(p1, 1 - p2), largest_correlation(p1, p2)], 1e-9
    )


def negative_binomial(mean, theta):
    return stats.nbinom(theta, theta / (theta + mean))


COUNT_PAIRS = {
    "small": (Counts([0.05, 0.3], np.inf, 0), stats.poisson(0.05), stats.poisson(0.3)),
    "equal": (Counts([2, 2], np.inf, 0), stats.poisson(2), stats.poisson(2)),
    "large": (Counts([1.5, 200], np.inf, 0), stats.poisson(1.5), stats.poisson(200)),
    "skewed": (Counts([1, 4], np.inf, [2, 1]), negative_binomial(1, 0.5), negative_binomial(4, 1)),
    "trials": (Counts([0.3, 6], [1, 10], 0), stats.binom(1, 0.3), stats.binom(10, 0.6)),
    "beta": (
        Counts([2, 4], 8, [0.25, 2]),
        stats.betabinom(8, 1, 3),
        stats.betabinom(8, 0.25, 0.25),
    ),
}


@pytest.mark.parametrize("name", COUNT_PAIRS)
def test_count_correlations_equal_the_sum_over_all_cuts(name, vector_level):
    counts, first, second = COUNT_PAIRS[name]
    for r in (-0.7, 0.02, 0.5, 0.9, 0.995):
        expected = np.array([count_correlation(first, second, r)])
        margins = Margins(counts, abs(expected[0]))
        assert_allclose(margins.to_pearson(FIRST, SECOND, np.array([r])), expected, atol=1e-6)
        solved = min(margins.to_latent(FIRST, SECOND, expected)[0][0], 1 - 1e-12)
        assert_allclose(count_correlation(first, second, solved), expected, atol=1e-6)


@pytest.mark.parametrize("name", COUNT_PAIRS)
def test_tabulated_counts_are_scipys_quantiles(name):
    counts, *laws = COUNT_PAIRS[name]
    z = np.linspace(-6, 6, 400)
    expected = np.column_stack([law.ppf(special.ndtr(z)) for law in laws])
    assert_array_equal(Margins(counts, None).responses(np.column_stack([z, z])), expected)


def test_nearly_binary_counts_with_many_cuts_are_solved_next_to_their_bound():
    # Nearly all mass is at 0 and n, so the answer is close to that of two binary responses.
    counts, binary = Counts([600, 1500], 3000, 1e4), Margins(bernoulli(np.array([0.2, 0.5])), 1)
    for target in (-0.499, 0.3, 0.499):
        latent = Margins(counts, abs(target)).to_latent(FIRST, SECOND, np.array([target]))[0]
        assert_allclose(binary.to_pearson(FIRST, SECOND, latent), target, atol=2e-3)


def test_many_strongly_correlated_counts_are_solved_to_the_bulk_tolerance():
    mean, (i, j) = np.linspace(0.9, 1.2, 40), np.tril_indices(40, -1)
    latent = Margins(Counts(mean, np.inf, 0), 0.9).to_latent(i, j, np.full(len(i), 0.9))[0]
    for at in range(0, len(i), 40):
        laws = stats.poisson(mean[i[at]]), stats.poisson(mean[j[at]])
        assert count_correlation(*laws, latent[at]) == pytest.approx(0.9, abs=1e-4)


def test_counts_too_wide_to_tabulate_are_still_scipys_quantiles():
    z = np.linspace(-5, 5, 200)
    counts = Counts([1e7, 4e11], np.inf, [1, 0])
    ours = Margins(counts, None).responses(np.column_stack([z, z]))
    assert_allclose(ours[:, 0], negative_binomial(1e7, 1).ppf(special.ndtr(z)), rtol=1e-9)
    assert_allclose(ours[:, 1], 4e11 + z * 4e11**0.5, rtol=0, atol=5)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Gamma([0.3]), stats.gamma(0.3, scale=1 / 0.3)),
        (Beta([0.7], [3]), stats.beta(0.7, 3)),
        *[(InverseGaussian([s]), stats.invgauss(1 / s, scale=s)) for s in (1e-3, 0.5, 4, 300)],
    ],
)
def test_continuous_quantiles_invert_scipys_distribution_functions(ours, theirs):
    z = np.linspace(-6, 6, 49)
    y = ours.quantile(z[:, None])[:, 0]
    tails = np.where(z < 0, theirs.cdf(y), theirs.sf(y))
    assert_allclose(tails, special.ndtr(-np.abs(z)), rtol=1e-7)


def test_exponential_responses_have_the_known_least_correlation():
    margins = Margins(Gamma([1, 1]), 1)
    assert_allclose(margins.to_latent(FIRST, SECOND, np.array([-1.0]))[1], 1 - np.pi**2 / 6, 1e-9)


def test_many_continuous_margins_share_profiles_with_little_error():
    shapes = np.geomspace(0.2, 5, 1000)
    i, j, r = np.arange(0, 400), np.arange(1, 401), np.full(400, 0.6)
    shared = Margins(InverseGaussian(shapes), 0.6).to_pearson(i, j, r)
    exact = Margins(InverseGaussian(shapes[:401]), 0.6).to_pearson(i, j, r)
    assert_allclose(shared, exact, atol=5e-4)


@given(st.floats(0.001, 0.999), st.floats(0.001, 0.999), st.floats(-6, 6))
def test_correlation_from_an_odds_ratio_gives_that_odds_ratio(p1, p2, log_ratio):
    (corr,) = odds_ratio_to_correlation(np.array([p1, p2]), FIRST, SECOND, np.expm1([log_ratio]))
    p11 = p1 * p2 + corr * np.sqrt(p1 * (1 - p1) * p2 * (1 - p2))
    found = np.log(p11 * (1 - p1 - p2 + p11) / ((p1 - p11) * (p2 - p11)))
    assert found == pytest.approx(log_ratio, abs=1e-6)


@given(st.lists(st.tuples(*3 * [st.integers(0, 3)]), min_size=1, max_size=80))
def test_distinct_rows_are_numbered_as_they_appear(rows):
    codes, firsts = number_rows(*np.array(rows, dtype=np.int64).T)
    distinct = list(dict.fromkeys(rows))
    assert codes.tolist() == [distinct.index(row) for row in rows]
    assert firsts.tolist() == [rows.index(row) for row in distinct]


def test_repeated_pairs_reach_the_kernel_once():
    margins = Margins(bernoulli(np.tile([0.2, 0.4, 0.6], 50)), 1)
    table, solved = margins._table, []

    class Counting:
        def convert(self, level, to_latent, first, *rest):
            solved.append(len(first))
            table.convert(level, to_latent, first, *rest)

    margins._table = Counting()
    i, j = np.tril_indices(150, -1)
    margins.to_latent(i, j, np.full(len(i), 0.1))
    assert solved == [6]
