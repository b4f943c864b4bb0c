"""Each fault of the data or the call gets the right fit with a caution, or an error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.odds_ratios.dense import dense_of, design_of, sample
from tests.traps.fitters import said

WHOLE = sample(clusters=62, kept=1).query("id > 1")


def with_second(rule):
    """Set each cluster's second response from its first two."""
    y = WHOLE.y.to_numpy().reshape(-1, 4).copy()
    y[:, 1] = rule(y[:, 0], y[:, 1])
    return WHOLE.assign(y=y.ravel())


@pytest.mark.parametrize(
    ("rule", "limit"),
    [
        (np.maximum, np.inf),
        (np.minimum, np.inf),
        (lambda a, b: b * (1 - a), -np.inf),
        (lambda a, b: np.maximum(b, 1 - a), -np.inf),
    ],
)
def test_an_empty_cell_makes_one_log_odds_ratio_infinite(rule, limit):
    data = with_second(rule)
    fit, text = said(pg.alr, "y ~ 0 + factor(visit)", "id", data, logor="fullclust", tol=1e-8)
    assert "'alpha.1:2' has an empty cell, so the log odds ratio is infinite" in text
    assert "infinite" in str(fit.summary())
    assert fit.converged
    table = fit.odds_ratios(exponentiate=False).set_index("term")
    assert table["estimate"].iloc[0] == limit
    assert table.iloc[0, 1:].isna().all()
    y = data.y.to_numpy().reshape(-1, 4)
    counts = np.bincount(2 * y[:, 2] + y[:, 3])
    expected = np.log(counts) @ [1, -1, -1, 1], np.sqrt(np.sum(1 / counts))
    assert_allclose(table.loc["alpha.3:4"].iloc[:2], expected, rtol=1e-6)
    assert_allclose(fit.fitted_values[:4], y.mean(axis=0))


@pytest.mark.parametrize("logor", ["fullclust", np.eye(6)])
def test_an_empty_cell_is_named_though_the_estimate_is_finite(logor):
    fit, text = said(pg.alr, "y ~ x", "id", with_second(np.maximum), logor=logor)
    assert np.isfinite(fit.alpha).all()
    assert "empty cell" in text


def test_a_matrix_whose_parameter_is_infinite_is_refused():
    with pytest.raises(pg.FitError, match=r"infinity.*Merge"):
        pg.alr("y ~ factor(visit)", "id", with_second(np.maximum), logor=np.eye(6))


def test_two_visits_that_always_agree_do_not_pin_a_slope_at_zero():
    data = with_second(lambda a, b: a)
    fit, text = said(pg.alr, "y ~ x", "id", data, logor="fullclust")
    assert "not positive definite" in text
    plain = pg.gee("y ~ x", "id", data, "binomial")
    assert_allclose(fit.tidy()["std.error"], plain.tidy()["std.error"], rtol=0.3)


def test_an_indefinite_covariance_is_shrunk_and_keeps_a_valid_sandwich():
    # Many pairs disagree, which no cluster of 12 can do throughout.
    data = sample(clusters=200, size=12, kept=1).query("visit < 2 or id == 5")
    data.loc[(data.visit == 1) & (data.id % 3 > 0), "y"] = 1 - data.y.shift(fill_value=0)
    fit, text = said(pg.alr, "y ~ x", "id", data, tol=1e-10)
    assert "not positive definite" in text
    assert "not positive definite" in str(fit)
    z = design_of(data, "exchangeable")
    assert np.linalg.eigvalsh(dense_of(fit, data, z).v)[0] < 0
    dense = dense_of(fit, data, z, share=fit._analysis.solution.structure.share)
    assert np.linalg.eigvalsh(dense.v)[0] > 0
    assert_allclose(dense.step, 0, atol=1e-8)
    assert_allclose(fit.vcov(), dense.covariance[:2, :2])
    assert_allclose(fit.alpha_variance, dense.covariance[2:, 2:])


def test_a_pair_of_visits_that_no_cluster_has_is_nan():
    data = sample(clusters=150).query("visit != 3 * arm")
    fit = pg.alr("y ~ x", "id", data, "visit", "fullclust", tol=1e-10)
    assert fit.alpha.isna().tolist() == [False, False, True, False, False, False]
    assert "No cluster has a pair of rows for 'alpha.1:4'" in str(fit.summary())
    others = fit.update(logor=np.delete(np.eye(6), 2, axis=1))
    assert_allclose(fit.odds_ratios().dropna().iloc[:, 1:], others.odds_ratios().iloc[:, 1:])


@pytest.mark.parametrize("logor", ["exchangeable", "toeplitz", "fullclust"])
def test_clusters_of_one_give_the_glm(logor):
    fit, text = said(pg.alr, "y ~ x", "id", WHOLE.assign(id=WHOLE.index), logor=logor)
    assert "Every cluster has one row" in text
    assert fit.alpha.isna().all()
    assert_allclose(fit.vcov(), pg.glm("y ~ x", "binomial", WHOLE).vcov("HC0"), rtol=1e-4)


def test_a_log_odds_ratio_from_one_cluster_has_no_standard_error():
    data = WHOLE.assign(id=np.maximum(WHOLE.index, 20))
    fit, text = said(pg.alr, "y ~ x", "id", data)
    assert "One cluster alone decides 'alpha'" in text
    assert fit.alpha_variance.isna().all(axis=None)


@pytest.mark.parametrize(
    ("data", "options", "caution"),
    [
        (WHOLE, {"maxiter": 1, "tol": 1e-9}, "did not converge in 1 iterations"),
        (WHOLE.assign(y=WHOLE.y * WHOLE.arm), {}, "Separation by 'arm'"),
        (WHOLE.assign(y=WHOLE.x > 0), {}, "Separation by 'x'"),
        (WHOLE, {"logor": "nested", "subcluster": "arm"}, "pair of rows for 'between'"),
        (WHOLE, {"logor": "toeplitz", "waves": "visit + id"}, "each value counts as a visit"),
        (WHOLE[:120], {"logor": "fullclust"}, "6 log odds ratios were estimated from only 30"),
    ],
)
def test_a_misleading_fit_warns(data, options, caution):
    assert caution in said(pg.alr, "y ~ x + arm", "id", data, **options)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logor": "ar1"}, "Choose from"),
        ({"logor": None}, "Choose from"),
        ({"logor": "nested"}, "needs subcluster"),
        ({"subcluster": "half"}, "only with logor='nested'"),
        ({"logor": np.ones(7)}, "6 pairs of visits, or for each of the 360 pairs"),
        ({"logor": np.ones((6, 2))}, "collinear"),
        ({"logor": np.full(6, np.nan)}, "without missing"),
        ({"logor": "toeplitz", "waves": "half"}, "twice.*logor='exchangeable'"),
        ({"logor": "fullclust", "waves": "x"}, "the limit is 5,000"),
        ({"formula": "I(y / 2) ~ x"}, "one yes or no"),
        ({"formula": "cbind(2 * y, 2 - 2 * y) ~ x"}, "one yes or no"),
        ({"formula": "visit ~ x"}, "from 0 to 1"),
        ({"id": None}, "id is missing"),
        ({"tol": 0}, "tol"),
    ],
)
def test_a_bad_call_names_the_way_out(options, message):
    with pytest.raises(pg.DataError, match=message):
        said(pg.alr, **{"formula": "y ~ x", "id": "id", "data": WHOLE, **options})


def test_a_cluster_beyond_memory_is_refused_before_it_is_factored(monkeypatch):
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", "1")
    rows = np.arange(60_000)
    data = pd.DataFrame({"id": rows // 20_000, "y": rows % 3 == 0})
    with pytest.raises(pg.DataError, match=r"pairs of rows would need.*use gee"):
        pg.alr("y ~ 1", "id", data)


def test_text_subclusters_and_responses_fit_as_numbers_do():
    data = WHOLE.assign(y=np.where(WHOLE.y, "yes", "no"), eye=np.where(WHOLE.half, "l", "r"))
    data.loc[data.index[3], "eye"] = None
    words = pg.alr("y ~ x", "id", data, logor="nested", subcluster=["arm", "eye"])
    numbers = pg.alr("y ~ x", "id", WHOLE.drop(data.index[3]), logor="nested", subcluster="half")
    assert (words.event, words.n_missing) == ("yes", 1)
    assert_allclose(words.alpha, numbers.alpha)


@pytest.mark.parametrize("logor", ["toeplitz", "fullclust", np.eye(6)])
@pytest.mark.parametrize("is_absent", [False, True])
@pytest.mark.parametrize("visit", [0, 1])
def test_missed_visits_without_waves_warn(logor, is_absent, visit):
    data = sample(clusters=200, kept=1).query("id > 1")
    data = data.assign(y=data.y.mask((data.visit == visit) & (data.id % 3 == 0)))
    fit, text = said(pg.alr, "y ~ x", "id", data.dropna() if is_absent else data, logor=logor)
    assert "mix different pairs of visits. Give waves=" in text
    fit.update(waves="visit")
    fit.update(logor="exchangeable")


def test_the_printout_says_when_lags_are_not_distances():
    even, uneven = (pg.alr("y ~ x", "id", WHOLE, w, "toeplitz") for w in ("visit", "visit^2"))
    assert_allclose(even.alpha, uneven.alpha)
    assert "by rank" in str(uneven)
    assert "by rank" not in str(even)


@pytest.mark.parametrize("data", [WHOLE[:100], WHOLE.query("id < 25 or visit == 0")])
def test_an_odds_ratio_from_few_clusters_warns(data):
    fit, few = pg.alr("y ~ x", "id", data), "Fewer than 30 clusters have pairs for 'alpha'"
    assert few in str(fit.summary(vcov="CR2"))
    with pytest.warns(pg.PygeeselWarning, match=few):
        fit.odds_ratios()
