"""The defaults on surveys as they come: unequal villages, rough coordinates, regional patterns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from benchmarks.surveys import FORMULA, PLACES, households, survey
from pygeesel.spatial import empirical, hybrid, sensitivity

TWO_SCALES = {"spatial": 0.1, "scale": 5, "long": 0.06, "nugget": 0.03}


def fitted(data, **options):
    return pg.spatial_logit(FORMULA, data, **PLACES, **options)


def shifted(data, degrees):
    noise = np.random.default_rng(0).normal(0, degrees, (2, len(data)))
    return data.assign(lon=data["lon"] + noise[0], lat=data["lat"] + noise[1])


def said(printout):
    return " ".join(str(printout).split())


@pytest.fixture(scope="module")
def counts():
    return survey(1, sites=50)[0]


@pytest.fixture(scope="module")
def default(counts):
    return fitted(counts)


def test_the_default_shape_is_the_exponential_where_aicc_would_take_a_wave(default):
    assert (default.model, default.update(model="aicc").model) == ("exponential", "wave")


def test_only_small_equal_scattered_sites_and_named_models_keep_the_errors_of_one_curve(
    frame, default
):
    equal = pg.spatial_logit("ill ~ wet + net", frame)
    assert (equal.vcov_type, equal.update(data=frame[1:]).vcov_type) == ("simulation", "scales")
    assert "se='scales' also allows for a weak regional field" in said(equal.summary())
    assert fitted(survey(1, sites=30, towns=0, sizes=(40, 40))[0]).vcov_type == "scales"
    assert fitted(survey(1, towns=6, sizes=(10, 10))[0]).vcov_type == "scales"
    assert default.vcov_type == "scales"
    assert "may not hold beyond the region surveyed" in said(default.summary())
    assert default.update(model="exponential").vcov_type == "simulation"


def test_the_seed_moves_no_interval(default):
    other = default.update(seed=5)
    assert other.confint().equals(default.confint())
    assert other.alpha_confint().equals(default.alpha_confint())


@pytest.mark.parametrize("degrees", [1e-13, 1e-9, 1e-5])
def test_rows_shifted_by_up_to_a_metre_give_the_same_fit(counts, default, degrees):
    other = fitted(shifted(counts, degrees))
    assert other.n_sites == 50
    assert other.dmax == pytest.approx(default.dmax, rel=1e-3)
    assert_allclose(other.confint(), default.confint(), atol=1e-3)
    assert f"The {len(counts)} locations were taken as 50 sites" in said(other.summary())
    table = pg.lorelogram(FORMULA, shifted(counts, degrees), **PLACES).table
    assert table["pairs"][0] == default.lorelogram.table["pairs"][0]


def test_close_locations_stay_apart_on_request_or_when_dmax_is_of_their_scale(counts):
    rough = shifted(counts, 1e-5)
    assert fitted(rough, merge_sites=False, se="none").n_sites == len(counts)
    assert fitted(rough, model="exponential", dmax=0.02, se="none").n_sites == len(counts)
    with pytest.raises(pg.DataError, match="merge_sites"):
        fitted(rough, merge_sites=0.5)


def test_houses_are_not_merged_and_their_lorelogram_reaches_past_the_village(monkeypatch):
    counts = survey(2, sites=30, sizes=(40, 120))[0]
    houses = households(counts, 2)
    # As in a survey whose villages have over 100 houses.
    monkeypatch.setattr("pygeesel.spatial.choice.default_reach", lambda sites: sites.reach(8))
    by_house, by_village = fitted(houses), fitted(counts)
    assert by_house.n_sites == houses["house"].nunique()
    assert by_house.dmax > 10
    assert_allclose(by_house.tidy()["std.error"], by_village.tidy()["std.error"], rtol=0.2)


def test_steps_whose_gain_is_lost_in_rounding_still_converge():
    assert fitted(survey(115, **TWO_SCALES)[0], model="exponential", se="none").converged


def test_hybrid_cycles_end_when_only_the_rounding_of_alpha_moves_them():
    fit = fitted(survey(91, spatial=0.1, nugget=0.1)[0], method="hybrid", se="none")
    assert fit.converged
    assert fit.iterations < hybrid._MOST_CYCLES


def test_the_summary_says_when_the_hybrid_would_gain_much(default):
    assert "method='hybrid' would cut" in said(default.summary())
    assert "would cut" not in said(default.update(method="hybrid").summary())
    x, y = np.indices((10, 10)).reshape(2, -1)
    even = {"x": x, "y": y, "ill": np.random.default_rng(0).binomial(10, 0.4, 100)}
    assert "would cut" not in said(pg.spatial_logit("cbind(ill, 10 - ill) ~ 1", even).summary())


def test_a_trend_left_in_the_residuals_gets_a_warning_and_errors_that_allow_for_it():
    x, y = np.indices((30, 8)).reshape(2, -1)
    ill = np.random.default_rng(0).binomial(10, 1 / (1 + np.exp((14.5 - x) / 8)))
    data = {"x": x, "y": y, "ill": ill}
    with pytest.warns(pg.PygeeselWarning, match="lorelogram does not reach zero"):
        assert pg.spatial_logit("cbind(ill, 10 - ill) ~ 1", data).vcov_type == "scales"
    with pytest.warns(pg.PygeeselWarning, match="Use se='scales'"):
        pg.spatial_logit("cbind(ill, 10 - ill) ~ 1", data, model="exponential")
    assert "reach zero" not in said(pg.spatial_logit("cbind(ill, 10 - ill) ~ x", data))


def test_last_bins_that_hold_few_pairs_are_not_trusted(default):
    survey, bins = default._solution.likelihood.survey, default._bins
    high = bins._replace(log_odds_ratio=np.full(14, 0.3))
    assert empirical.lingering(survey, high._replace(pairs=np.full(14, 1e8))) == pytest.approx(0.3)
    assert empirical.lingering(survey, high._replace(pairs=np.full(14, 1e4))) is None


def test_loa_loa_warns_of_its_regional_pattern(reference_dir):
    with pytest.warns(pg.PygeeselWarning, match="does not reach zero.*144 km"):
        fit = pg.spatial_logit(
            "cbind(NO_INF, NO_EXAM - NO_INF) ~ ELEVATION + MAX9901 + STDEV9901",
            pd.read_csv(reference_dir / "data" / "loaloa.csv"),
            coords=("LONGITUDE", "LATITUDE"),
            metric="great_circle",
        )
    assert fit.model == "exponential"


@pytest.mark.filterwarnings("ignore::pygeesel.PygeeselWarning")
def test_each_row_of_the_sensitivity_table_is_the_fit_that_it_names(default):
    found = default.sensitivity()
    labels = set(found.estimates.index.get_level_values("model"))
    plausible = default.lorelogram.compare().query("delta <= 7").index
    assert labels == {"as fitted", "exponential", "exponential + nugget", *plausible}
    for (label, method), rows in found.tidy().groupby(["model", "method"]):
        named = {"model": label.split()[0], "nugget": "nugget" in label}
        fit = default.update(method=method, **({} if label == "as fitted" else named))
        expected = fit.tidy(conf_int=True).drop(columns="term")
        assert_allclose(rows[expected.columns], expected, rtol=1e-3, atol=1e-6)
        assert_allclose(rows["dmax"], fit.dmax, rtol=1e-6)
        assert_allclose(found.errors.loc[label, method], expected["std.error"], rtol=1e-3)
    assert "greatest" in str(found)
    assert "<table" in found._repr_html_()


def test_sensitivity_keeps_a_given_dmax_and_aliased_terms_and_lists_failures(fit, monkeypatch):
    solve = sensitivity.solve_choice

    def pairwise_only(survey, choice, method, *rest):
        if method == "hybrid":
            raise pg.FitError("No valid covariance matrix.")
        return solve(survey, choice, method, *rest)

    monkeypatch.setattr(sensitivity, "solve_choice", pairwise_only)
    found = fit.update(". ~ . + I(2 * wet)", se="none").sensitivity()
    assert set(found.tidy()["dmax"]) <= {0, 30}
    assert found.estimates["I(2 * wet)"].isna().all()
    assert found.failures["exponential", "hybrid"] == "No valid covariance matrix."
    assert "exponential, hybrid: No valid covariance matrix." in str(found)
