import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pygeesel as pg
from tests.regression.recorded_models import MODELS, refit

TYPES = ("lr", "n", "kl", "v")


@pytest.fixture
def fit(epilepsy):
    return pg.glm("y ~ lbase + trt", "poisson", epilepsy)


@pytest.mark.parametrize("number", MODELS)
@pytest.mark.parametrize(("part", "reduced"), [("rsq", None), ("partial", ". ~ . - period")])
def test_every_type_equals_its_definition_in_r(recorded, number, part, reduced):
    case = recorded("robust")[number]
    fit, theirs = refit(case), case[part]
    for name in (*TYPES, "v_weighted"):
        options = {"type": name.partition("_")[0], "weighted": "_" in name, "reduced": reduced}
        expected = [theirs[name], 1 - (1 - theirs[name]) * theirs["df_ratio"]]
        ours = [pg.rsq(fit, adj=adj, **options) for adj in (False, True)]
        assert ours == pytest.approx(expected, abs=1e-7), name


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_a_gaussian_model_has_the_ordinary_r_squared(seed, intercept, weighted):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(3, 1, (2, 15))
    w = rng.uniform(0.5, 2, 15) if weighted else np.ones(15)
    fit = pg.glm("y ~ x" if intercept else "y ~ 0 + x", data={"x": x, "y": y}, weights=w)
    centre = np.average(y, weights=w) * intercept
    left = w @ (y - fit.fitted_values) ** 2 / (w @ (y - centre) ** 2)
    for type in ("kl", "v", "lr"):
        assert pg.rsq(fit, type, weighted=True) == pytest.approx(1 - left)
        adjusted = 1 - left * (15 - intercept) / (14 - intercept)
        assert pg.rsq(fit, type, adj=True, weighted=True) == pytest.approx(adjusted)


def test_the_gaussian_partial_r_squared_is_a_function_of_t(epilepsy):
    fit = pg.glm("log(y + 1) ~ lbase + trt", data=epilepsy)
    t = fit.tidy()["statistic"].iloc[-1]
    assert pg.rsq(fit, reduced=fit.update(". ~ lbase")) == pytest.approx(t**2 / (t**2 + 233))


def test_rows_of_zero_weight_do_not_count(epilepsy):
    weighted = pg.glm("y ~ lbase", "poisson", epilepsy, weights="1 * (subject != 49)")
    cut = pg.glm("y ~ lbase", "poisson", epilepsy, subset="subject != 49")
    np.testing.assert_allclose(pg.rsq_table(weighted), pg.rsq_table(cut))


def test_a_quasi_family_has_type_v_alone(fit):
    quasi = fit.update(family="quasipoisson")
    assert pg.rsq(quasi) == pg.rsq(fit)
    for type in ("lr", "n", "kl"):
        with pytest.raises(pg.DataError, match=r"quasipoisson.*Use type='v'"):
            pg.rsq(quasi, type)
    table = pg.rsq_table(fit, quasi)
    assert table.index.tolist() == ["y ~ lbase + trt [poisson]", "y ~ lbase + trt [quasipoisson]"]
    assert table.iloc[1].dropna().index.tolist() == ["df", "v", "v_adj"]


@pytest.mark.parametrize("function", ["gee", "geeglm"])
def test_a_gee_fit_is_measured_by_its_marginal_means(epilepsy, function):
    fit = getattr(pg, function)(
        "y ~ lage + trt + offset(log(base))",
        id="subject",
        data=epilepsy[::-1],
        family="poisson",
        corstr="exchangeable",
    )
    y, base = epilepsy["y"], epilepsy["base"]
    left = np.sum((y - fit.fitted_values) ** 2)
    share = left / np.sum((y - base * y.sum() / base.sum()) ** 2)
    assert pg.rsq(fit, adj=True) == pytest.approx(1 - share * 235 / 233)
    smaller = np.sum((y - fit.update(". ~ . - trt").fitted_values) ** 2)
    assert pg.rsq(fit, reduced=". ~ . - trt") == pytest.approx(1 - left / smaller)
    assert pg.rsq_table(fit)["v"].iloc[0] == pytest.approx(1 - share)
    with pytest.raises(pg.DataError, match="Use type='v'"):
        pg.rsq(fit, "kl")


def test_a_reduced_model_may_be_nested_through_other_columns_or_an_offset(epilepsy):
    fit = pg.glm("y ~ poly(lbase, 2)", "poisson", epilepsy)
    for formula in ("y ~ lbase", "y ~ offset(lbase)"):
        expected = 1 - fit.deviance / pg.glm(formula, "poisson", epilepsy).deviance
        assert pg.rsq(fit, "kl", reduced=formula) == pytest.approx(expected)


def test_models_of_different_rows_are_refused(epilepsy):
    data = epilepsy.assign(lage=epilepsy["lage"].mask(epilepsy["subject"] == 1))
    large, small = (pg.glm(f, "poisson", data) for f in ("y ~ lbase + lage", "y ~ lbase"))
    for call in (lambda: pg.rsq_table(large, small), lambda: pg.rsq(large, reduced="y ~ lbase")):
        with pytest.raises(pg.DataError, match=r"different rows.*refit"):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: pg.rsq(fit, "KL"), "Did you mean 'kl'"),
        (lambda fit: pg.rsq(fit, adj="no"), "True or False"),
        (lambda fit: pg.rsq(fit.summary()), "Expected a fit"),
        (lambda fit: pg.rsq_table(), "at least one fit"),
        (lambda fit: pg.rsq(fit, reduced=". ~ lage"), "not nested"),
        (lambda fit: pg.rsq(fit, reduced=fit.update(family="gaussian")), "same kind, family"),
        (lambda fit: pg.rsq(fit.update("I(0 * y + 2) ~ .")), "does not vary"),
        (lambda fit: pg.rsq(fit.update("I(y + 1) ~ 0 + trt", family="Gamma")), "Add an intercept"),
        (
            lambda fit: pg.rsq(fit.update(". ~ V4", subset="subject == 4 & period > 2"), adj=True),
            "adj=False",
        ),
    ],
)
def test_bad_input_is_named_with_what_works(fit, call, message):
    with pytest.raises(pg.DataError, match=message):
        call(fit)


def test_nagelkerke_needs_whole_counts(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pg.PygeeselWarning)
        halves = fit.update("I(y / 2) ~ .")
    with pytest.raises(pg.DataError, match="not whole"):
        pg.rsq(halves, "n")
    row = pg.rsq_table(halves).iloc[0]
    assert np.isnan(row["n"])
    assert row["kl"] == pytest.approx(pg.rsq(fit, "kl"))


def test_nagelkerke_warns_where_a_density_takes_it_out_of_range(epilepsy):
    with pytest.warns(pg.PygeeselWarning, match="unit of measurement"):
        assert pg.rsq(pg.glm("I(y / 1000) ~ lbase", data=epilepsy), "n") < 0


def test_a_table_warns_of_different_null_models(fit):
    with pytest.warns(pg.PygeeselWarning, match="without an intercept"):
        pg.rsq_table(fit, fit.update(". ~ . - 1"))
