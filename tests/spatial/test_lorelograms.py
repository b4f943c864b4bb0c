import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize_scalar

import pygeesel as pg
from pygeesel.simulate.lorelogram_models import lorelogram_model
from pygeesel.spatial.empirical import Bins
from pygeesel.spatial.least_squares import fit_curve
from tests.spatial.dense import MODELS, cells, log_odds_ratio, villages

FORMULA = "ill ~ wet + net"


@pytest.fixture(scope="module")
def empirical(frame):
    return pg.lorelogram(FORMULA, frame, dmax=40, bins=8)


def test_each_bin_maximises_the_likelihood_of_its_pairs(frame, empirical):
    prob, y = pg.glm(FORMULA, "binomial", frame).fitted_values.to_numpy(), frame["ill"].to_numpy()
    i, j = np.triu_indices(len(frame), 1)
    distance = np.hypot(*(frame[["x", "y"]].to_numpy()[i] - frame[["x", "y"]].to_numpy()[j]).T)
    for middle, estimate, pairs in empirical.table.itertuples(index=False):
        inside = np.abs(distance - middle) <= (5 if middle else 0)
        a, b = i[inside], j[inside]

        def deviance(gamma, a=a, b=b):
            return -np.log(cells(prob[a], prob[b], gamma)[3 - 2 * y[a] - y[b], range(len(a))]).sum()

        assert pairs == len(a)
        assert estimate == pytest.approx(minimize_scalar(deviance, (0, 1)).x, abs=1e-6)


@given(choice=st.sampled_from(MODELS), sill=st.floats(0.1, 3), scale=st.floats(2.5, 12))
def test_an_exact_curve_is_recovered(choice, sill, scale):
    name, nugget = choice
    model, distance = lorelogram_model(name), np.arange(14.0)
    alpha = np.array([0.4, sill, scale]) * model.free(nugget)
    bins = Bins(distance, log_odds_ratio(distance, name, alpha), 100 + 10 * distance)
    assert_allclose(fit_curve(bins, model, nugget).alpha, alpha, rtol=1e-4)


@pytest.mark.parametrize(("model", "nugget"), MODELS[:-1])
def test_no_optimiser_finds_a_better_curve(empirical, model, nugget):
    distance, value, pairs = empirical.table.to_numpy().T

    def residuals(alpha):
        return np.sqrt(pairs) * (value - log_odds_ratio(distance, model, alpha * [nugget, 1, 1]))

    best = min(least_squares(residuals, [0.1, 1, r], bounds=(0, 200)).cost for r in (3, 10, 30))
    alpha = empirical.fit(model, nugget).alpha.to_numpy()
    assert (alpha >= 0).all()
    assert 0.5 * (residuals(alpha) ** 2).sum() <= best * (1 + 1e-8)


def test_aicc_is_rs_aic_with_the_small_sample_term(r, empirical):
    aic = r(
        """AIC(nls(log_odds_ratio ~ sill * exp(-distance / range), d, weights = pairs,
                   start = list(sill = 1, range = 10)))""",
        d=empirical.table,
    )
    assert empirical.fit("exponential").aicc == pytest.approx(aic + 2 * 3 * 4 / (9 - 3 - 1))


def test_comparison_ranks_nine_models_with_akaike_weights(empirical):
    table = empirical.compare()
    evidence = np.exp(-table["aicc"] / 2)
    assert len(table) == 9
    assert table["aicc"].round(8).is_monotonic_increasing
    assert_allclose(table["weight"], evidence / evidence.sum())


def test_curve_falls_to_five_hundredths_at_its_practical_range(empirical):
    curve = empirical.fit("gaussian", nugget=True)
    assert curve.predict(curve.practical_range) == pytest.approx(0.05)
    assert "gaussian + nugget" in str(curve)


def test_empty_and_unbounded_bins_are_shown_and_left_out_of_fits():
    frame = villages(1, sites=30, people=1)
    doubled = pg.lorelogram("ill ~ 1", pd.concat([frame] * 2), dmax=300, bins=20)
    values = doubled.table["log_odds_ratio"]
    assert values.iloc[0] == np.inf
    assert np.isnan(values.iloc[-1])
    assert np.isfinite(doubled.fit().alpha).all()


def test_without_shared_sites_no_model_has_a_nugget():
    empirical = pg.lorelogram("ill ~ 1", villages(2, sites=120, people=1))
    assert sorted(empirical.compare().index) == ["exponential", "gaussian", "spherical", "wave"]
    with pytest.raises(pg.DataError, match="nugget needs an estimate at distance zero"):
        empirical.fit("exponential", nugget=True)


def test_too_few_bins_are_refused(frame):
    empirical = pg.lorelogram(FORMULA, frame, bins=1)
    with pytest.raises(pg.DataError, match="more bins"):
        empirical.compare()
    with pytest.raises(pg.DataError, match="3 parameters"):
        empirical.fit("wave", nugget=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bins": 0}, "bins must be"),
        ({"bins": 2.5}, "bins must be"),
        ({"radius": -1}, "radius must be a positive"),
        ({"dmax": float("nan")}, "dmax must be a positive"),
        ({"dmax": 1e-3}, "No pair of sites lies within dmax"),
    ],
)
def test_bad_arguments_are_named(frame, arguments, message):
    with pytest.raises(pg.DataError, match=message):
        pg.lorelogram(FORMULA, frame, **arguments)


def test_plot_draws_the_bins_and_the_curves_asked_for(empirical):
    (axes,) = empirical.plot(["exponential", "wave + nugget"]).axes
    assert_allclose(axes.collections[0].get_offsets(), empirical.table.iloc[:, :2])
    curves = {line.get_label(): line.get_xydata() for line in axes.lines}
    distance, drawn = curves["wave + nugget"].T
    assert_allclose(drawn, empirical.fit("wave", True).predict(distance))
    assert sum(len(line.get_xdata()) > 2 for line in empirical.plot().axes[0].lines) == 3
    bins, *keys = axes.collections
    area_of_a_pair = bins.get_sizes().max() / empirical.table.iloc[:, 2].max()
    for key in keys:
        pairs = int(key.get_label().split()[2].replace(",", ""))
        assert_allclose(key.get_sizes(), max(area_of_a_pair * pairs, 6))
    assert axes.get_legend().get_texts()[-1].get_text() == keys[-1].get_label()
