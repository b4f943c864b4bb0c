"""Variables that all come from ``env``, and new data given as single values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose

import pygeesel as pg


@pytest.fixture
def env(epilepsy):
    return {**dict(epilepsy.items()), "cuts": [-0.5, 0.5], "k": 2, "half": lambda x: x / 2}


@pytest.mark.parametrize(
    "fitter",
    [
        pg.lm,
        pg.glm_nb,
        lambda formula, **rest: pg.glm(formula, "poisson", weights="period", **rest),
        lambda formula, **rest: pg.geeglm(formula, "poisson", id="subject", **rest),
        lambda formula, **rest: pg.gee(formula, "subject", subset="period > 1", **rest),
    ],
)
def test_a_model_without_data_equals_one_with(fitter, epilepsy, env):
    formula = "y ~ ns(lbase, knots = cuts) + I(half(lage)^k) + trt"
    ours, theirs = (fitter(formula, data=data, env=env) for data in (None, epilepsy))
    assert str(ours.summary()).partition("Coef")[2] == str(theirs.summary()).partition("Coef")[2]
    assert "formula = " in str(ours)
    assert_allclose(ours.predict(epilepsy[:3]), theirs.predict(epilepsy[:3]))
    assert_allclose(*(fit.update(". ~ . + period").coefficients for fit in (ours, theirs)))


def test_a_refit_reads_a_new_env_and_otherwise_the_old_one():
    y, x = np.array([1.0, 3, 2, 5]), [1, 2, 3, 4]
    fit = pickle.loads(pickle.dumps(pg.lm("y ~ x", env={"y": y, "x": x, "g": list("abcc")})))
    y[0] = 100
    assert_allclose(fit.update().coefficients, [0, 1.1], atol=1e-12)
    assert fit.vcov(cluster="g").shape == (2, 2)
    assert_allclose(fit.update(env={"y": [0, 2, 1], "x": x[:3]}).coefficients, [0, 0.5], atol=1e-12)


def test_frames_matrices_and_labels_come_from_env(epilepsy):
    data = epilepsy.set_axis(epilepsy.index + 100)
    expected = pg.lm("y ~ lbase + lage", data).fitted_values
    for formula, env in [
        ("d$y ~ d$lbase + d$lage", {"d": data}),
        ("y ~ X", {"y": data.y, "X": data[["lbase", "lage"]].to_numpy(), "other": epilepsy.y}),
        (Formula("y ~ lbase + lage"), dict(data.items())),
    ]:
        pd.testing.assert_series_equal(pg.lm(formula, env=env).update().fitted_values, expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ .", "name the terms"),
        ("y ~ cuts", "2 values"),
        ("y ~ lbas", "lbase"),
        ("a ~ k", "env="),
    ],
)
def test_a_mistake_is_named(env, formula, message):
    with pytest.raises(pg.PygeeselError, match=message):
        pg.lm(formula, env=env)


def test_a_single_value_stands_for_every_new_row(epilepsy):
    data = epilepsy.assign(day=pd.date_range("2020-01-01", periods=236), late=epilepsy.period > 2)
    fit, row = pg.glm("y ~ poly(lbase, 2) + trt + day + late", "poisson", data), data.iloc[5]
    assert_allclose(fit.predict(dict(row)), fit.predict(data[5:6]))
    mixed = {**row, "lbase": pd.Series([0.0, 1.0], ["a", "b"]), "trt": np.str_("placebo")}
    pd.testing.assert_series_equal(fit.predict(mixed), fit.predict(pd.DataFrame(mixed)))
    assert fit.predict({**row, "trt": None}).isna().all()
    with pytest.raises(pg.DataError, match="has 2 values"):
        fit.predict({**row, "lbase": [1, 2, 3], "late": [True, False]})
