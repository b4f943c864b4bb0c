"""Godambe's matrices and their degrees of freedom, against dense versions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import pygeesel as pg
from pygeesel.spatial import bias, covariance, responses, variability
from tests.spatial.dense import Dense, derivative, log_odds_ratio, theta_of, villages


def adjusted_theta(fit):
    return np.array([0, *fit.summary().alpha["Adjusted"], *fit.coefficients])


def influence(fit, dense):
    """The error in beta is this times the residuals."""
    theta = theta_of(fit)
    jacobian = dense.jacobian(theta)
    if fit.method == "hybrid":
        weights = np.linalg.solve(dense.covariance(theta), jacobian)
    else:
        weights = dense.beta_weights(theta)
    return np.linalg.solve(weights.T @ jacobian, weights.T)


@pytest.fixture(params=["fit", "hybrid"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("type", ["simulation", "sparse"])
def test_covariance_of_beta_is_the_exact_sandwich(frame, either, type):
    dense = Dense.of(either, frame)
    rows = influence(either, dense)
    expected = rows @ dense.covariance(adjusted_theta(either)) @ rows.T
    assert_allclose(either.vcov(type), expected, rtol=1e-3, atol=1e-6)


def test_vcov_is_the_inverse_godambe_information(either):
    inverse = np.linalg.inv(either.H)
    assert list(either.J) == ["sill", "range", "(Intercept)", "wet", "net"]
    assert_allclose((inverse @ either.J.to_numpy() @ inverse)[2:, 2:], either.vcov(), rtol=1e-8)
    assert np.linalg.eigvalsh(either.J)[0] > 0


def test_h_is_the_expected_information(frame, fit):
    expected = Dense.of(fit, frame).information(theta_of(fit))[1:, 1:]
    assert_allclose(fit.update(se="none").H, expected, rtol=1e-6, atol=1e-5)


def test_adjusted_alpha_restores_what_fitting_beta_takes_from_the_products(
    frame, either, monkeypatch
):
    monkeypatch.setattr(bias, "_MOST_ROUNDS", 60)
    monkeypatch.setattr(bias, "_TOLERANCE", 1e-6)
    dense, theta = Dense.of(either, frame), adjusted_theta(either.update())
    maker = np.eye(len(frame)) - dense.jacobian(theta) @ influence(either, dense)
    responses = dense.covariance(theta)
    shortfall = (responses - maker @ responses @ maker.T)[dense.i, dense.j]
    distance = dense.distance[dense.i, dense.j]
    restored = shortfall @ derivative(
        lambda a: log_odds_ratio(distance, "exponential", a), theta[:3]
    )
    assert_allclose(-derivative(dense.loglik, theta)[1:3], restored[1:], rtol=0.01)


def test_simulated_j_is_the_covariance_of_the_score(frame, fit, monkeypatch):
    monkeypatch.setattr(variability, "DRAWS", 6000)
    dense, theta = Dense.of(fit, frame), adjusted_theta(fit)
    prob, points = fit.fitted_values, frame[["x", "y"]]
    y = pg.simulate.spatial_binary(prob, points, alpha=theta[1:3], size=1500, seed=5)
    by_cell = derivative(lambda at: np.log(dense.cells(at)), theta)[..., 1:]
    seen = 3 - 2 * y[:, dense.i] - y[:, dense.j]
    scores = sum((seen == cell) @ by_cell[cell] for cell in range(4))
    scores -= scores.mean(axis=0)
    # Each entry is a mean of products, over 1,500 draws here and 6,000 in the fit. By chance, one
    # of the 15 distinct entries is 3.5 standard errors out in under 1% of seeds.
    products = scores[:, :, None] * scores[:, None, :]
    error = products.std(axis=0) * np.sqrt(1 / 1500 + 1 / 6000)
    assert_allclose((fit.update().J - products.mean(axis=0)) / error, 0, atol=3.5)


def test_degrees_of_freedom_follow_satterthwaite(frame, fit):
    dense = Dense.of(fit, frame)
    rows = influence(fit, dense)
    slopes = derivative(
        lambda at: np.log(np.diag(rows @ dense.covariance(at) @ rows.T)), adjusted_theta(fit)
    )[:, 1:3]
    inverse = np.linalg.inv(fit.H)
    of_alpha = (inverse @ fit.J.to_numpy() @ inverse)[:2, :2]
    expected = np.maximum(2 / np.diag(slopes @ of_alpha @ slopes.T), 3)
    assert_allclose(fit.summary().coefficients["df"], expected, rtol=0.03)


def test_clusters_of_equal_size_get_about_the_t_test_on_their_means(monkeypatch):
    monkeypatch.setattr(variability, "DRAWS", 20_000)
    rng = np.random.default_rng(0)
    ill = rng.binomial(200, rng.beta(20, 20, 25))
    data = {"x": np.arange(25), "y": np.zeros(25), "ill": ill}
    table = pg.spatial_logit("cbind(ill, 200 - ill) ~ 1", data, model="nonspatial").summary()
    share = ill / 200
    error = share.std(ddof=1) / 5 / (share.mean() * (1 - share.mean()))
    assert table.coefficients["Std. Error"].iloc[0] == pytest.approx(error, rel=0.005)
    # Satterthwaite's df for a mean of 25 squares is 2 * 25 / (2 + excess kurtosis). Ours divides
    # by a variance over the draws of such a mean, whose own excess kurtosis is about 12 / 25.
    kurtosis = stats.betabinom(200, 20, 20).stats("k")
    error = np.sqrt((2 + 12 / 25) / 20_000)
    assert table.coefficients["df"].iloc[0] == pytest.approx(50 / (2 + kurtosis), rel=3.5 * error)


def test_seed_moves_only_the_degrees_of_freedom(fit):
    other = fit.update(seed=7)
    assert_allclose(other.vcov(), fit.vcov(), rtol=1e-12)
    assert not other.confint().equals(fit.confint())
    assert other.confint().equals(fit.update(seed=7).confint())


def test_block_j_weights_each_block_by_its_share_of_the_pairs(frame, fit):
    dense = Dense.of(fit, frame)
    middle = (frame.max() + frame.min()) / 2
    block = ((frame["x"] > middle["x"]) + 2 * (frame["y"] > middle["y"])).to_numpy()
    scores, expected = derivative(dense.terms, theta_of(fit))[:, 1:], np.zeros((5, 5))
    for label in range(4):
        inside = (block[dense.i] == label) & (block[dense.j] == label)
        expected += np.outer(*[scores[inside].sum(axis=0)] * 2) / inside.mean() / 4
    for blocks in (4, (2, 2), block, pd.Series(block).map("block {}".format)):
        by_blocks = fit.update(se="blocks", blocks=blocks)
        assert_allclose(by_blocks.J, expected, rtol=1e-5)
    assert "covered 41-88%" in str(by_blocks.summary())
    with pytest.raises(pg.FitError, match="singular"):
        fit.update(se="blocks", blocks=2).test(["(Intercept)", "wet", "net"])


def test_block_scores_equal_the_thesis_code(r, reference_dir):
    points = np.indices((4, 4)).reshape(2, -1).T.repeat(4, axis=0).astype(float)
    ill = pg.simulate.spatial_binary(np.full(64, 0.4), points, alpha=(2, 1), seed=1)[0]
    settings = {"model": "exponential", "dmax": 2, "p00_offset": 1e-3, "se": "none"}
    fit = pg.spatial_logit("ill ~ 1", {"ill": ill}, points, **settings)
    expected = r(
        """
        source(path, local = TRUE)
        d <- as.matrix(dist(points))
        pairs <- which(d <= 2 & upper.tri(d), arr.ind = TRUE)
        t(sapply(1:4, function(b) numDeriv::grad(
            pairllik2, theta, y = y, X = matrix(1, 64), mypairs = pairs, lor.model = "exponential",
            nugget = FALSE, dmat = d[pairs], n.clust = 16, n.block = 4, b = b)))
        """,
        path=str(reference_dir / "original_r" / "panizza_pairwise.R"),
        points=points,
        y=ill,
        theta=theta_of(fit)[1:],
    )
    solution = fit._solution
    block = variability.grid_blocks(solution.likelihood.survey.sites, 4)
    scores, _ = variability.block_scores(solution.likelihood, solution.root, "pairwise", block)
    ours = scores[:, 1:] / [1, fit.alpha["range"], solution.basis[0, 0]]
    assert_allclose(np.sort(ours, axis=0), np.sort(expected, axis=0), rtol=1e-5, atol=1e-7)


def test_hac_of_far_apart_clusters_is_the_clustered_sandwich(frame):
    fit = pg.spatial_logit("ill ~ wet + net", frame, model="nonspatial", se="hac")
    dense = Dense.of(fit, frame)
    parts = influence(fit, dense) * fit.residuals("response").to_numpy()
    by_site = np.bincount(dense.i // 6, 1 / (1 / dense.cells(theta_of(fit))).sum(axis=0))
    sites = by_site.sum() ** 2 / (by_site**2).sum()  # Fewer than 40, as they inform unequally.
    expected = parts @ (dense.distance == 0) @ parts.T * sites / (sites - 1)
    assert_allclose(fit.vcov(), expected, rtol=1e-5)
    assert_allclose(fit.summary().coefficients["df"], sites)


def test_hac_weights_pairs_of_sites_by_the_flat_topped_kernel():
    frame = villages(4, sites=300, people=2, alpha=(1.5, 3.0))
    fit = pg.spatial_logit("ill ~ 1", frame, model="exponential", dmax=8, se="hac")
    dense = Dense.of(fit, frame)
    parts = influence(fit, dense) * fit.residuals("response").to_numpy()
    kernel = np.clip(2 - dense.distance / max(8, fit.practical_range), 0, 1)
    expected = parts @ kernel @ parts.T / (1 - kernel.mean())
    assert_allclose(fit.vcov(), expected, rtol=0.03)


def test_an_automatic_model_gets_the_exponentials_errors_where_those_are_larger():
    frame = villages(1, sites=80, alpha=(1, 12), model="gaussian")
    fit = pg.spatial_logit("ill ~ wet", frame, model="aicc")
    named = fit.update(model=fit.model, nugget=fit.nugget, dmax=fit.dmax)
    assert fit.model != "exponential"
    assert_allclose(fit.coefficients, named.coefficients)
    assert fit.vcov().iloc[0, 0] > named.vcov().iloc[0, 0]
    assert "come from an exponential lorelogram" in str(fit.summary())


def test_large_data_get_the_sparse_estimator(fit, monkeypatch):
    monkeypatch.setattr(covariance, "_MOST_GROUPS_SIMULATED", 10)
    assert (fit.vcov_type, fit.update().vcov_type) == ("simulation", "sparse")


def test_dependence_past_the_affordable_pairs_gets_a_warning(fit, monkeypatch):
    monkeypatch.setattr(responses, "_ENTRIES_ALWAYS_AFFORDED", 10)
    monkeypatch.setattr(responses, "_MULTIPLE_AFFORDED", 1)
    with pytest.warns(pg.PygeeselWarning, match="standard errors are too small"):
        fit.update(dmax=15)


def test_parameters_that_the_pairs_cannot_separate_have_unbounded_intervals():
    points = np.indices((7, 7)).reshape(2, -1).T.astype(float)
    assert np.unique(cdist(points, points))[1:3] == pytest.approx([1, np.sqrt(2)])
    ill = pg.simulate.spatial_binary(np.full(49, 0.4), points, alpha=(1, 1.5), trials=9, seed=1)[0]
    fit = pg.spatial_logit(
        "cbind(ill, 9 - ill) ~ 1", {"ill": ill}, points, "exponential", True, 1.2
    )
    assert fit.alpha_confint().to_numpy().tolist() == [[0, np.inf]] * 3
    with pytest.raises(pg.FitError, match="no information"):
        fit.test("nugget = 0")


def test_hybrid_blocks_add_the_equations_of_each_block(frame, hybrid):
    block = (frame["x"] // 25).to_numpy()
    parts = influence(hybrid, Dense.of(hybrid, frame)) * hybrid.residuals("response").to_numpy()
    expected = parts @ (block[:, None] == block) @ parts.T
    assert_allclose(hybrid.update(se="blocks", blocks=block).vcov(), expected, rtol=1e-3)


def test_a_covariance_matrix_that_is_not_positive_is_refused(frame):
    fit = pg.spatial_logit("ill ~ wet", frame, model="wave", dmax=30, se="none")
    theta = np.array([0, 11, 12, *fit.coefficients])
    assert np.linalg.eigvalsh(Dense.of(fit, frame).covariance(theta))[0] < 0
    likelihood, margins = fit._solution.likelihood, fit._solution.root.point.margins
    x = likelihood.survey.x
    with pytest.raises(pg.FitError, match="no valid covariance matrix"):
        responses.ResponseCovariance(likelihood).solve(theta[:3], margins, x, 0 * x, 1e-8)
