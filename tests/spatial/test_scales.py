"""Dependence at every scale, against dense versions and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import logit

import pygeesel as pg
from pygeesel.spatial import ladder, quadratic_forms, restricted, scales
from pygeesel.spatial.sites import Sites
from tests.spatial.dense import Dense, log_odds_ratio, theta_of, villages
from tests.spatial.test_uncertainty import influence


def scales_of(fit):
    return scales.fit_scales(fit._solution.likelihood.survey, fit._solution.root.point.margins)


def rungs(ranges, distance):
    return np.array([np.exp(-distance / scale) if scale else distance == 0 for scale in ranges])


def on_a_line(ill):
    return {"x": np.arange(len(ill)), "y": np.zeros(len(ill)), "ill": ill}


def test_sills_maximise_the_penalised_restricted_likelihood_of_the_people(frame, fit):
    # With covariates that are constant in a site, its mean holds all that its people say of beta.
    # The contrasts inside it are left out, as they tell nothing of dependence.
    fit = fit.update("ill ~ wet")
    found, dense, prob = scales_of(fit), Dense.of(fit, frame), fit.fitted_values.to_numpy()
    variance, means = prob * (1 - prob), np.kron(np.eye(40), np.full(6, 1 / 6))
    kernels = rungs(found.ladder.ranges, dense.distance) * (1 - np.eye(240))
    x, z = means @ dense.x, means @ ((dense.y - prob) / variance)
    typical = np.array([0.15] + [0.5] * (len(kernels) - 1))

    def deviance(logs):
        sills = np.exp(logs)
        matrix = means @ (np.diag(1 / variance) + np.tensordot(sills, kernels, 1)) @ means.T
        inverse = np.linalg.inv(matrix)
        gram = x.T @ inverse @ x
        squares = z @ (inverse - inverse @ x @ np.linalg.solve(gram, x.T @ inverse)) @ z
        penalty = 0.3 * (logs - sills / typical).sum()
        return np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(gram)[1] + squares - 2 * penalty

    best = minimize(deviance, np.log(typical), tol=1e-8)
    assert_allclose(found.components.sills, np.exp(best.x), rtol=1e-3)


@pytest.mark.parametrize("method", ["pairwise", "hybrid"])
def test_covariance_of_beta_is_the_sandwich_under_the_fitted_scales(frame, fit, method):
    fit = fit.update("ill ~ wet", method=method, se="scales")
    found, dense, prob = scales_of(fit), Dense.of(fit, frame), fit.fitted_values.to_numpy()
    shared = np.tensordot(found.components.sills, rungs(found.ladder.ranges, dense.distance), 1)
    responses = shared * np.outer(prob * (1 - prob), prob * (1 - prob))
    np.fill_diagonal(responses, prob * (1 - prob))
    rows, inverse = influence(fit, dense), np.linalg.inv(fit.H)
    assert_allclose(fit.vcov(), rows @ responses @ rows.T, rtol=1e-3)
    assert_allclose((inverse @ fit.J.to_numpy() @ inverse)[2:, 2:], fit.vcov(), rtol=1e-8)


def test_a_contrast_inside_large_sites_varies_as_the_generating_model_says():
    # The population-average log odds ratio of a site's two halves depends on the site's effect.
    rng, base = np.random.default_rng(0), np.array([-1.5, 0.0])
    prob = 1 / (1 + np.exp(-base - 0.7 * rng.standard_normal((150, 1))))
    data = on_a_line(rng.binomial(2000, prob).T.ravel())
    data |= {"x": np.tile(np.arange(150), 2), "net": np.repeat([0, 1], 150)}
    fit = pg.spatial_logit("cbind(ill, 2000 - ill) ~ net", data)
    mean = prob.mean(axis=0)
    slopes = np.array([-1, 1]) / (mean * (1 - mean))
    matrix = np.cov(prob.T) + np.diag((prob * (1 - prob)).mean(axis=0) / 2000)
    # The binomial error alone would be about half of this.
    expected = np.sqrt(slopes @ matrix @ slopes / 150)
    assert 0.9 * expected < fit.tidy()["std.error"][1] < 1.5 * expected


def test_one_component_without_its_penalty_is_the_analysis_of_variance(monkeypatch):
    monkeypatch.setattr(restricted, "SHAPE", 1e-9)
    y = np.random.default_rng(0).normal(0, 2, 30)
    blocks = restricted.Blocks(
        np.eye(30)[None], np.eye(30)[None, None], np.c_[np.ones(30), y][None]
    )
    found = restricted.fit_components([blocks], np.zeros((2, 2)), np.ones(1), np.inf)
    assert found.sills[0] == pytest.approx(y.var(ddof=1) - 1, rel=1e-4)
    assert found.covariance[0, 0] == pytest.approx(2 * y.var(ddof=1) ** 2 / 29, rel=1e-3)


def test_sums_by_cells_are_close_to_the_sums_over_all_pairs(monkeypatch):
    monkeypatch.setattr(ladder, "_MOST_SITES_SUMMED", 200)
    points = np.random.default_rng(0).uniform(0, 100, (800, 2))
    columns, steps = (
        np.c_[np.ones(800), points[:, 0] - 50],
        ladder.Ladder.of(Sites(points, "euclidean"), True),
    )
    expected = columns.T @ rungs(steps.ranges, cdist(points, points)) @ columns
    assert_allclose(*(m.diagonal(0, 1, 2) for m in (steps.forms(columns), expected)), rtol=0.02)


def test_cells_of_sites_give_nearly_the_errors_of_all_the_sites(monkeypatch):
    frame = villages(3, sites=190, people=8)
    whole = pg.spatial_logit("ill ~ wet + net", frame, model="exponential", dmax=15, se="scales")
    monkeypatch.setattr(scales, "_MOST_CELLS", 60)
    assert_allclose(whole.update().tidy()["std.error"], whole.tidy()["std.error"], rtol=0.1)


def test_sites_whose_people_are_all_alike_count_as_no_more_than_one_person_each():
    ill = 30 * np.random.default_rng(0).integers(0, 2, 60)
    fit = pg.spatial_logit("cbind(ill, 30 - ill) ~ 1", on_a_line(ill), se="scales")
    share = ill.mean() / 30
    assert fit.coefficients.iloc[0] == pytest.approx(logit(share), abs=0.1)
    assert 1 / 60 < fit.vcov().iloc[0, 0] * share * (1 - share) < 1


def test_scales_that_do_not_converge_get_a_warning(fit, monkeypatch):
    monkeypatch.setattr(restricted, "_MOST_ITERATIONS", 1)
    with pytest.warns(pg.PygeeselWarning, match="each scale did not converge"):
        fit.update(se="scales")


def test_j_of_alpha_is_exact_for_independent_responses(frame, fit):
    likelihood = fit._solution.likelihood
    point = likelihood.at(np.array([0, 1e-12, 10.0]), fit._solution.root.point.beta)
    dense, prob = Dense.of(fit, frame), fit.fitted_values.to_numpy()
    variance, decay = prob * (1 - prob), np.exp(-dense.distance[dense.i, dense.j] / 10)
    expected = (decay**2 * variance[dense.i] * variance[dense.j]).sum()
    assert quadratic_forms.normal_variability(likelihood, point)[1, 1] == pytest.approx(expected)


@pytest.mark.parametrize("most_traced", [512, 10])
def test_j_of_alpha_is_that_of_a_form_in_normal_residuals(most_traced, monkeypatch):
    monkeypatch.setattr(quadratic_forms, "_MOST_SITES_TRACED", most_traced)
    frame = villages(1, sites=300, people=1, alpha=(2, 6))
    fit = pg.spatial_logit("ill ~ wet", frame, model="exponential", dmax=20, se="none")
    distance, prob = Dense.of(fit, frame).distance, fit.fitted_values.to_numpy()
    gamma = log_odds_ratio(distance, "exponential", theta_of(fit)[:3])
    responses = gamma * np.outer(prob * (1 - prob), prob * (1 - prob))
    np.fill_diagonal(responses, prob * (1 - prob))
    slopes = np.array([gamma / fit.alpha["sill"], gamma * distance / fit.alpha["range"]])
    products = (slopes * (distance > 0) * (distance <= 20)) @ responses
    found = quadratic_forms.normal_variability(fit._solution.likelihood, fit._solution.root.point)
    # The probes' error is about sqrt(2 / (128 x 20)), for 20 eigenvalues that matter.
    tolerance = 1e-3 if most_traced > 300 else 0.08
    assert_allclose(found[1:, 1:], np.einsum("aij,bji->ab", products, products) / 2, rtol=tolerance)


def test_the_sparse_estimator_differs_from_plain_hac_only_in_raising_j_for_alpha(fit):
    raised, plain = fit.update(se="sparse"), fit.update(se="sparse-hac")
    assert_allclose(raised.confint(), plain.confint(), rtol=1e-10)
    assert np.linalg.eigvalsh((raised.J - plain.J).iloc[:2, :2])[0] > -1e-8
    assert raised.J.loc["range", "range"] > plain.J.loc["range", "range"]
