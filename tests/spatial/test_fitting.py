"""Estimates, the fit's methods, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit

import pygeesel as pg
from pygeesel.spatial import maximise
from pygeesel.spatial.solver import find_root
from pygeesel.spatial.thesis_designs import ThesisDesign, thesis_sites
from tests.spatial.dense import MODELS, Dense, derivative, theta_of, villages

FORMULA = "ill ~ wet + net"


def counted(frame):
    groups = frame.groupby(["x", "y", "wet", "net"])["ill"]
    return groups.agg(ill="sum", n="size").reset_index()


def checkerboard():
    """Sites that differ much, with neighbours that differ most."""
    x, y = np.indices((8, 8)).reshape(2, -1)
    return pd.DataFrame({"x": x, "y": y, "ill": np.where((x + y) % 2, 7, 3) + x % 3 - 1})


@pytest.mark.parametrize(("model", "nugget"), MODELS)
def test_no_optimiser_finds_a_higher_likelihood(frame, model, nugget):
    fit = pg.spatial_logit(FORMULA, frame, model=model, nugget=nugget, dmax=25, se="none")
    dense = Dense.of(fit, frame)
    longest = fit._solution.likelihood.upper[2] or 8
    bounds = [(0, 5 * nugget), (0, 5), (1, longest), *[(-3, 3)] * 3]
    best = minimize(lambda t: -dense.loglik(t), [0, 1, 8, 0, 0, 0], bounds=bounds, tol=1e-12)
    assert fit.converged
    assert fit.loglik == pytest.approx(dense.loglik(theta_of(fit)), rel=1e-12)
    assert fit.loglik >= -best.fun - 1e-8


def test_fit_equals_the_thesis_code(r, reference_dir):
    frame = villages(5, sites=25, people=4)
    fit = pg.spatial_logit(FORMULA, frame, model="exponential", dmax=30, p00_offset=1e-3, se="none")
    expected = r(
        """
        source(path, local = TRUE)
        fit <- lor.r(d$ill, cbind(1, d$wet, d$net), "exponential", alpha.start = c(1, 10),
                     dmat = as.matrix(dist(d[c("x", "y")])), dmax = 30)
        unname(c(fit$alpha, fit$beta))
        """,
        path=str(reference_dir / "original_r" / "panizza_pairwise.R"),
        d=frame,
    )
    assert_allclose(theta_of(fit)[1:], expected, rtol=1e-4, atol=1e-5)


def test_hybrid_fit_solves_both_sets_of_equations(frame, hybrid):
    dense, theta = Dense.of(hybrid, frame), theta_of(hybrid)
    weights = np.linalg.solve(dense.covariance(theta), dense.jacobian(theta))
    step = np.linalg.solve(
        dense.jacobian(theta).T @ weights, hybrid.residuals("response") @ weights
    )
    assert hybrid.converged
    assert_allclose(step, 0, atol=1e-5)
    assert_allclose(derivative(dense.loglik, theta)[1:3], 0, atol=1e-3)


@pytest.mark.parametrize("method", ["pairwise", "hybrid"])
def test_rows_counts_and_proportions_give_the_same_fit(frame, method):
    by_row, counts = pg.spatial_logit(FORMULA, frame, method=method), counted(frame)
    for other in (
        pg.spatial_logit("cbind(ill, n - ill) ~ wet + net", counts, method=method),
        pg.spatial_logit("ill/n ~ wet + net", counts, weights="n", method=method),
    ):
        assert_array_equal(theta_of(other), theta_of(by_row))
        assert_array_equal(other.confint(), by_row.confint())
        assert_array_equal(other.alpha_confint(), by_row.alpha_confint())


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), scale=st.sampled_from([1e-3, 7.0, 1e5]), turn=st.floats(0, 6))
def test_order_units_and_orientation_do_not_matter(frame, fit, seed, scale, turn):
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    shuffled = frame.sample(frac=1, random_state=seed)
    coords = scale * (shuffled[["x", "y"]].to_numpy() - 50) @ rotation
    shuffled["wet"] = shuffled["wet"] * scale
    other = fit.update(data=shuffled, coords=coords, dmax=30 * scale)
    assert_allclose(theta_of(other) * [1, 1, 1 / scale, 1, scale, 1], theta_of(fit), rtol=1e-5)
    assert_allclose(np.diag(other.vcov()) * [1, scale**2, 1], np.diag(fit.vcov()), rtol=1e-4)
    assert_allclose(other.fitted_values.sort_index(), fit.fitted_values, rtol=1e-5)


def test_the_choice_by_aicc_follows_the_lorelogram_and_says_so():
    frame = villages(6)
    fit = pg.spatial_logit(FORMULA, frame, model="aicc")
    table = pg.lorelogram(FORMULA, frame).compare()
    assert fit.model + " + nugget" * fit.nugget == table.index[0]
    assert fit.dmax == pytest.approx(table["practical_range"].iloc[0], rel=1e-5)
    assert "chosen by AICc from 9" in str(fit.summary())
    assert "(chosen from the empirical lorelogram)" in str(fit.summary())
    assert pg.spatial_logit(FORMULA, frame, nugget=True, se="none").nugget


def test_a_far_start_reaches_the_same_fit(fit):
    for start in [(8, 0.01), (1e-4, 1e6)]:
        other = fit.update(alpha_start=start, se="none")
        assert_allclose(theta_of(other), theta_of(fit), rtol=1e-5)


def test_offsets_and_aliased_columns_act_as_in_glm(frame, fit):
    other = fit.update("ill ~ wet + I(2 * wet) + net + offset(0.5 * net)")
    assert np.isnan(other.coefficients["I(2 * wet)"])
    assert_allclose(
        other.coefficients.dropna() + np.array([0, 0, 0.5]), fit.coefficients, rtol=1e-5
    )
    assert_allclose(other.vcov().iloc[[0, 1, 3], [0, 1, 3]], fit.vcov(), rtol=1e-4)
    assert other.confint(type="score").isna().all(axis=1).tolist() == [False, False, True, False]
    assert "1 not defined because of singularities" in str(other.summary())


def test_missing_coordinates_join_the_missing_value_mask(frame, fit):
    gaps = frame.copy()
    gaps.loc[3, "x"] = gaps.loc[8, "y"] = gaps.loc[9, "wet"] = np.nan
    other = fit.update(data=gaps)
    assert_array_equal(theta_of(other), theta_of(fit.update(data=frame.drop([3, 8, 9]))))
    assert "3 observations deleted due to missingness" in str(other.summary())


def test_rows_without_people_change_nothing(frame, fit):
    counts = counted(frame)
    empty = pd.concat([counts, counts.head(2).assign(x=-5.0, ill=0, n=0)], ignore_index=True)
    other = fit.update("cbind(ill, n - ill) ~ .", data=empty)
    assert_array_equal(theta_of(other), theta_of(fit))
    assert other.simulate(seed=1).tail(2).eq(0).all(axis=None)


def test_a_range_on_its_boundary_is_said_and_leaves_the_clustered_errors():
    fit = pg.spatial_logit(
        "cbind(ill, 10 - ill) ~ 1", checkerboard(), model="exponential", dmax=1.2
    )
    clustered = fit.update(model="nonspatial")
    assert fit.converged
    assert fit.boundary == ("range",)
    assert "range is on its lower boundary" in str(fit.summary())
    assert fit.alpha_confint().loc["range"].iloc[0] == 0
    assert fit.vcov().iloc[0, 0] == pytest.approx(clustered.vcov().iloc[0, 0], rel=0.05)


def test_dependence_that_does_not_fall_is_said_and_widens_the_intervals():
    board = checkerboard().assign(
        ill=lambda d: np.where(d["x"] < 4, 3, 7), x=lambda d: d["x"] + 50 * (d["x"] > 3)
    )
    fit = pg.spatial_logit("cbind(ill, 10 - ill) ~ 1", board, model="exponential", dmax=2)
    assert "range is on its upper boundary" in str(fit.summary())
    # Two regions at logits of -0.85 and 0.85 are all that the intercept has to go on.
    assert np.sqrt(fit.vcov().iloc[0, 0]) > 0.85 / np.sqrt(2)


def test_without_dependence_the_errors_are_the_binomial_ones():
    board = checkerboard().assign(ill=5)
    fit = pg.spatial_logit("cbind(ill, 10 - ill) ~ 1", board, model="nonspatial")
    assert fit.alpha.tolist() == [0, 0, 0]
    assert fit.vcov().iloc[0, 0] == pytest.approx(4 / 640)
    assert "sill is on its boundary" in str(fit.update(model="exponential", dmax=2))


def test_predictions_and_residuals_follow_the_logistic_mean(frame, fit):
    eta = fit.coefficients @ [1, 2, 1]
    assert fit.predict({"wet": [2], "net": [1]}, type="response").iloc[0] == pytest.approx(
        expit(eta)
    )
    y, mu = frame["ill"], fit.fitted_values
    assert_allclose(fit.residuals(), (y - mu) / np.sqrt(mu * (1 - mu)))
    assert_allclose(fit.residuals("working"), (y - mu) / (mu * (1 - mu)))
    assert_allclose(fit.residuals("deviance") ** 2, -2 * np.log(np.where(y, mu, 1 - mu)))


def test_summary_tidy_and_glance_agree(fit):
    table, tidy = fit.summary().coefficients, fit.tidy(conf_int=True)
    assert list(table) == ["Estimate", "Std. Error", "df", "t value", "Pr(>|t|)"]
    assert_allclose(table["Pr(>|t|)"], tidy["p.value"])
    assert_allclose(tidy[["conf.low", "conf.high"]], fit.confint())
    assert_allclose(fit.summary().alpha.iloc[:, -2:], fit.alpha_confint())
    assert fit.glance().loc[0, ["sill", "n.sites", "nobs"]].tolist() == [fit.alpha["sill"], 40, 240]


def test_simulated_responses_have_the_fitted_moments(frame, fit):
    draws = fit.simulate(4000, seed=1)
    expected = Dense.of(fit, frame).covariance(theta_of(fit))
    assert_allclose(draws.mean(axis=1), fit.fitted_values, atol=0.035)
    assert draws.sum().var() == pytest.approx(expected.sum(), rel=0.1)


def test_a_fit_survives_pickling_and_cannot_be_changed(fit):
    copy = pickle.loads(pickle.dumps(fit))
    alpha = copy.alpha
    alpha["sill"] = 9
    assert str(copy.summary()) == str(fit.summary())
    with pytest.raises(AttributeError):
        fit.dmax = 3


def test_plots_show_the_fit(frame, fit):
    lines = {line.get_label(): line for line in fit.plot().axes[0].lines}
    distance, drawn = lines["exponential"].get_xydata().T
    assert_allclose(drawn, fit.alpha["sill"] * np.exp(-distance / fit.alpha["range"]))
    excess = fit.residuals("response").groupby([frame["x"], frame["y"]]).sum()
    high = fit.plot("residuals").axes[0].collections[0].get_offsets()
    assert_allclose(high, excess[excess >= 0].index.tolist())
    assert len(fit.plot("coefficients").axes[0].get_yticks()) == 2


def test_without_standard_errors_the_way_to_get_them_is_named(fit):
    bare = fit.update(se="none")
    assert list(bare.summary().coefficients) == ["Estimate"]
    assert_allclose(bare.vcov("simulation"), fit.vcov())
    with pytest.raises(pg.DataError, match="se='auto'"):
        bare.confint()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dmax": 0.01}, r"No pair of sites lies within dmax = 0\.01: the closest two"),
        ({"dmax": 0.01, "model": "wave"}, "No pair of sites"),
        ({"dmax": -1}, "dmax must be a positive"),
        ({"dmax": "far"}, "dmax must be a positive"),
        ({"coords": ("0 * x", "0 * y")}, "single site"),
        ({"coords": "x"}, "coords must be two"),
        ({"coords": ("x", "y", "wet")}, "coords must be two"),
        ({"coords": ("x", "factor(net)")}, "not numeric"),
        (
            {"coords": ("x", "y + 20"), "metric": "great_circle"},
            r"latitude must lie in \[-90, 90\]",
        ),
        ({"formula": "I(ill + net) ~ wet"}, "not binary"),
        ({"formula": "I(ill / 2) ~ wet"}, "not binary"),
        ({"formula": "factor(ill + net) ~ wet"}, "not binary: it has 3 levels"),
        ({"formula": "cbind(ill / 2, 1) ~ wet"}, "not binary"),
        ({"weights": "net + 0.5"}, "whole numbers"),
        ({"model": "exponental"}, "Did you mean 'exponential'"),
        ({"method": "ml"}, "Unknown method"),
        ({"se": "robust"}, "Unknown type of standard error"),
        ({"metric": "manhattan"}, "Unknown metric"),
        ({"nugget": 0.3}, "True or False"),
        ({"p00_offset": 2}, "below 1"),
        ({"alpha_start": (1, 5)}, "Name it"),
        ({"alpha_start": (1, 1, 5), "model": "wave"}, "nugget=True"),
        ({"blocks": 1}, "blocks must be"),
        ({"blocks": "net"}, "more than one block"),
        ({"blocks": (1, 1), "se": "blocks"}, "needs several"),
        ({"subset": np.arange(240) % 6 == 0, "nugget": True}, "no two rows share a site"),
    ],
)
def test_bad_input_names_its_cause(frame, arguments, message):
    with pytest.raises(pg.DataError, match=message):
        pg.spatial_logit(**{"formula": FORMULA, "data": frame, **arguments})


@pytest.mark.parametrize(
    ("formula", "message"),
    [("ill ~ I(2 * ill)", r"Separation by 'I\(2 \* ill\)'"), ("I(0 * ill) ~ 1", "is the same")],
)
def test_data_with_no_finite_estimate_are_refused(frame, formula, message):
    with pytest.raises(pg.FitError, match=message):
        pg.spatial_logit(formula, frame)


def test_a_term_seen_only_in_unpaired_rows_is_refused(frame, fit):
    far = pd.DataFrame({"x": [500, 900], "y": 0, "wet": 0, "net": 0, "ill": [0, 1]})
    both = pd.concat([frame, far], ignore_index=True)
    assert "within dmax of 2 of the rows" in str(fit.update(data=both))
    with pytest.raises(pg.FitError, match="do not determine every coefficient"):
        fit.update(". ~ . + I(x > 200)", data=both)


def test_pairs_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr("pygeesel.runtime.memory.available_memory", lambda: 10**8)
    rng = np.random.default_rng(0)
    many = {"x": rng.random(3000), "y": rng.random(3000), "ill": rng.integers(0, 2, 3000)}
    with pytest.raises(pg.DataError, match=r"4,498,500 pairs of sites.*smaller dmax"):
        pg.spatial_logit("ill ~ 1", many, model="exponential", dmax=2)


def test_degrees_under_the_euclidean_metric_get_a_warning(fit):
    with pytest.warns(pg.PygeeselWarning, match="great_circle"):
        fit.update(coords=("8 + x / 50", "5 + y / 50"), dmax=0.6, se="none")


def test_few_sites_and_many_unpaired_rows_get_a_warning(frame):
    with pytest.warns(pg.PygeeselWarning, match="5 sites are only 3 more"):
        pg.spatial_logit(FORMULA, frame.head(30))
    with pytest.warns(pg.PygeeselWarning, match="add nothing to the fit"):
        pg.spatial_logit(FORMULA, villages(2, 120, 1), model="exponential", dmax=5, se="none")


def test_a_fit_that_does_not_converge_warns(fit, monkeypatch):
    monkeypatch.setattr(maximise, "_MOST_ITERATIONS", 1)
    with pytest.warns(pg.PygeeselWarning, match="did not converge"):
        assert not fit.update(se="none").converged


def test_thesis_designs_have_the_stated_layouts():
    rng = np.random.default_rng(0)
    assert_allclose(np.unique(thesis_sites("regular", rng)), np.arange(12) / 11)
    scattered = thesis_sites("irregular", rng)
    assert len(np.unique(np.round(scattered, 2), axis=0)) == 144
    assert 0 < np.abs(scattered - np.round(scattered, 2)).max() <= 0.005
    x, y, points = ThesisDesign("irregular", rng, rows_per_site=2, side=5).draw(rng)
    assert (x.shape, set(y)) == ((50, 3), {0, 1})
    assert_allclose(x[:, 1], (points[:, 0] - points[:, 0].mean()) / points[:, 0].max())


def test_an_automatic_model_that_cannot_be_fitted_gives_way_to_the_exponential(frame, monkeypatch):
    def exponential_only(likelihood, *arguments):
        if likelihood.model.name != "exponential":
            raise pg.FitError("No valid covariance matrix.")
        return find_root(likelihood, *arguments)

    monkeypatch.setattr("pygeesel.spatial.solver.find_root", exponential_only)
    fit = pg.spatial_logit(FORMULA, frame, model="aicc", se="none")
    assert fit.model == "exponential"
    assert f"AICc chose {fit.lorelogram.compare().index[0]}, which failed" in str(fit)
