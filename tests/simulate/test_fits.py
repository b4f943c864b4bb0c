"""Every model's ``simulate`` method keeps the fit's means and dependence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.simulate.twins import assert_moments

DRAWS = 4000


@pytest.fixture(scope="module")
def visits():
    """Shuffled, unbalanced clusters with gaps in their visits, and one missing value."""
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, (60, 4))
    frame = pd.DataFrame(
        {
            "id": np.arange(60).repeat(4),
            "visit": np.tile([1, 2, 3, 4], 60),
            "x": x.ravel(),
            "amount": np.exp(pg.simulate.normal(0.3 * x, 0.4, sd=0.5, seed=rng)).ravel(),
            "count": pg.simulate.counts(np.exp(1 + 0.3 * x), 0.4, theta=2, seed=rng).ravel(),
            "event": pg.simulate.binary(0.5 + 0.1 * x, 0.3, seed=rng).ravel(),
            "n": rng.integers(6, 15, 240),
        }
    )
    trials = frame["n"].to_numpy().reshape(60, 4)
    frame["k"] = pg.simulate.beta_binomial(0.4 + 0.1 * x, trials, 0.2, corr=0.3, seed=rng).ravel()
    frame.loc[20, "x"] = np.nan
    return frame.drop([1, 6, 7, 30, 100]).sample(frac=1, random_state=1)


MODELS = [
    ("amount ~ x", "gaussian"),
    ("amount ~ x", "Gamma(link='log')"),
    ("count ~ x", "poisson"),
    ("event ~ x", "binomial"),
    ("cbind(k, n - k) ~ x", "binomial"),
]


def first_clusters(fit, visits, dispersion):
    """Return the first clusters' rows, and their draws, means and variances under the model."""
    rows = visits[visits["id"] < 3]
    mu = fit.fitted_values.loc[rows.index].to_numpy()
    variance = dispersion * fit.family.variance(mu)
    if fit.formula.startswith("cbind"):
        variance /= rows["n"].to_numpy()
    draws = fit.simulate(DRAWS, seed=2)
    assert draws.index.equals(fit.fitted_values.index)
    return rows, draws.loc[rows.index].to_numpy().T, mu, variance


def pearson_dispersion(fit, df):
    return 1.0 if fit.formula.startswith("event") else (fit.residuals("pearson") ** 2).sum() / df


@pytest.mark.parametrize(
    ("formula", "family"),
    [*MODELS, ("count ~ x", "quasipoisson"), ("cbind(k, n - k) ~ x", "quasibinomial")],
)
def test_glm_draws_are_independent_with_the_fitted_moments(formula, family, visits):
    fit = pg.glm(formula, family, visits)
    fixed = family in ("poisson", "binomial")
    dispersion = 1.0 if fixed else pearson_dispersion(fit, fit.nobs - 2)
    rows, draws, mu, variance = first_clusters(fit, visits, dispersion)
    assert_moments(draws, mu, np.eye(len(rows)), variance)


@pytest.mark.parametrize(
    ("model", "corstr"),
    list(zip(MODELS, ["unstructured", "ar1", "ar1", "exchangeable", "exchangeable"], strict=True)),
)
@pytest.mark.parametrize("function", ["gee", "geeglm"])
def test_gee_draws_have_the_working_correlation(function, model, corstr, visits):
    formula, family = model
    with pytest.warns(pg.PygeeselWarning, match="not all next to each other"):
        fit = getattr(pg, function)(
            formula, family=family, data=visits, id="id", waves="visit", corstr=corstr
        )
    dispersion = pearson_dispersion(fit, fit.nobs - 2 * (function == "gee"))
    rows, draws, mu, variance = first_clusters(fit, visits, dispersion)
    at, cluster = rows["visit"].to_numpy() - 1, rows["id"].to_numpy()
    corr = np.asarray(fit.working_correlation)[np.ix_(at, at)] * (cluster[:, None] == cluster)
    assert_moments(draws, mu, corr, variance)


def test_spatial_draws_have_the_fitted_means_and_odds_ratios():
    rng = np.random.default_rng(3)
    people = pd.DataFrame(rng.random((40, 2)).repeat(6, axis=0), columns=["x", "y"])
    people["z"] = rng.normal(size=240)
    (people["case"],) = pg.simulate.spatial_binary(
        0.4, people[["x", "y"]], alpha=(1.5, 0.1), seed=3
    )
    fit = pg.spatial_logit(
        "case ~ z", people, coords=("x", "y"), model="exponential", dmax=0.4, se="none"
    )
    draws = fit.simulate(20_000, seed=4).to_numpy().astype(int)
    assert_allclose(draws.mean(axis=1), fit.fitted_values, atol=0.016)
    distance = np.hypot(people["x"] - people["x"][0], people["y"] - people["y"][0]).to_numpy()
    for other in np.argsort(distance, kind="stable")[[1, 6, 12, 200]]:
        cells = np.bincount(2 * draws[0] + draws[other])
        expected = fit.alpha["sill"] * np.exp(-distance[other] / fit.alpha["range"])
        assert abs(np.log(cells) @ [1, -1, -1, 1] - expected) < 4 * np.sqrt((1 / cells).sum())


def test_weighted_proportions_are_drawn_about_their_means():
    rng = np.random.default_rng(0)
    data = {"id": np.arange(200) // 4, "x": rng.normal(size=200), "z": rng.integers(20, size=200)}
    data["s"] = np.minimum(rng.poisson(3, 200), 6)
    data["w"] = np.random.default_rng(1).uniform(0.5, 2, 200)
    fit = pg.gee("cbind(s, 6 - s) ~ x", "id", data, "binomial", "exchangeable", weights="w")
    with warnings.catch_warnings(action="ignore", category=pg.PygeeselWarning):
        draws = fit.simulate(200, seed=1)
    assert draws.mean(axis=None) == pytest.approx(fit.fitted_values.mean(), abs=0.005)
