"""Robust covariances and leverage, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg


@pytest.mark.parametrize("cluster", [None, "subject"])
def test_hc3_is_the_jackknife_in_a_linear_model(epilepsy, cluster):
    data = epilepsy[epilepsy["subject"] % 5 == 0].iloc[:-2]
    fit = pg.glm("y ~ lbase + period", data=data)
    groups = data.index if cluster is None else data[cluster]
    shifts = [fit.update(subset=groups != g).coefficients - fit.coefficients for g in set(groups)]
    assert_allclose(fit.vcov("HC3", cluster=cluster), np.transpose(shifts) @ shifts, rtol=1e-9)


def test_every_spelling_of_the_clusters_gives_one_covariance(epilepsy):
    data = epilepsy.assign(
        tens=epilepsy["subject"] // 10,
        units=epilepsy["subject"] % 10,
        text="p" + epilepsy["subject"].astype(str),
        huge=epilepsy["subject"].astype("int64") + 2**60,
    )
    fit = pg.glm("y ~ lbase", "poisson", data)
    spellings = ["text", "huge", "~ subject", "~ tens:units", ["tens", "units"], data["subject"]]
    for cluster in spellings:
        assert_allclose(fit.vcov(cluster=cluster), fit.vcov("HC0", cluster="subject"))


def test_a_row_or_cluster_of_full_leverage_is_named(epilepsy):
    fit = pg.glm("y ~ lbase + I(subject == 2 & period == 1)", "poisson", epilepsy)
    label = epilepsy.index[4]
    assert fit.hatvalues()[label] == 1
    assert np.isnan(fit.cooks_distance()[label])
    with pytest.raises(pg.DataError, match=f"the row labelled {label} alone"):
        fit.vcov("HC3")
    with pytest.raises(pg.DataError, match=f"cluster of the row labelled {label} alone"):
        fit.vcov("HC2", cluster="subject")


def test_a_saturated_model_has_no_robust_covariance():
    with pytest.raises(pg.DataError, match="as many coefficients as rows"):
        pg.glm("y ~ x", "poisson", {"y": [1, 3], "x": [0, 1]}).vcov("HC0")


def test_a_negative_two_way_variance_is_a_warning():
    data = {"y": [1.0, -1, -1, 1], "a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}
    with pytest.warns(pg.PygeeselWarning, match="negative variance"):
        pg.glm("y ~ 1", data=data).vcov(cluster="~ a + b")


def test_many_rows_give_the_dense_answer_on_any_thread_count():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=50_000), "y": rng.poisson(2, 50_000)})
    results = []
    try:
        for threads in (1, 3):
            pg.set_threads(threads)
            fit = pg.glm("y ~ x", "poisson", data)
            results.append((fit.hatvalues(), fit.vcov("HC2")))
    finally:
        pg.set_threads(None)
    x, weights = np.column_stack([np.ones(len(data)), data.x]), fit.working_weights.to_numpy()
    spread = x @ np.linalg.inv((x.T * weights) @ x)
    hat = weights * np.sum(spread * x, axis=1)
    squares = (weights * fit.residuals("working").to_numpy()) ** 2 / (1 - hat)
    for one, three, dense in zip(*results, (hat, (spread.T * squares) @ spread), strict=True):
        assert_array_equal(one, three)
        assert_allclose(one, dense, rtol=1e-9)
