"""What a finished fit is asked next, and what happens to its inputs meanwhile."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.samples import trial

COLUMNS = ["normal", "x", "w", "id"]
FRAMES = {
    "pandas": lambda a: pd.DataFrame(a, columns=COLUMNS, copy=False),
    "dict": lambda a: dict(zip(COLUMNS, a.T, strict=True)),
    "polars": lambda a: pytest.importorskip("polars").DataFrame(FRAMES["dict"](a)),
    "arrow": lambda a: pytest.importorskip("pyarrow").table(FRAMES["dict"](a)),
    "polars columns": lambda a: FRAMES["polars"](a).to_dict(),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_overwriting_the_array_under_a_frame_changes_no_later_result(kind):
    data = trial()
    array = np.array(data[COLUMNS], order="F")
    fit = pg.glm("normal ~ x", data=FRAMES[kind](array))
    array[:50] = 3
    x = np.column_stack([np.ones(len(data)), data.x, data.w])
    assert_allclose(fit.update(". ~ . + w").coefficients, np.linalg.lstsq(x, data.normal)[0])
    assert_allclose(fit.vcov(cluster="id"), fit.vcov(cluster=data.id.to_numpy()))


@pytest.mark.parametrize("container", [list, tuple])
def test_arrays_inside_an_argument_are_kept_as_they_were(container):
    data = trial()
    ids = container([data.arm.to_numpy(copy=True), data.id.to_numpy(copy=True)])
    weights = pd.array(np.ones(len(data)), "Float64")
    fit = pg.geeglm("normal ~ 1", data=data, id=ids, weights=weights)
    ids[1][:], weights[:9] = np.arange(len(data)), 50.0
    assert fit.update().n_clusters == 40
    assert_allclose(fit.update().coefficients, data.normal.mean())


def test_renaming_the_index_of_a_result_leaves_the_fit_alone():
    fit = pg.glm("normal ~ x", data=trial())
    for result in (fit.fitted_values, fit.predict(), fit.simulate()):
        result.index.name = "row"
    assert fit.residuals().index.name is None


def test_a_scope_formula_needs_no_second_look_at_the_data():
    data = trial().assign(w=lambda d: d.w.where(d.id > 0, 0))
    fit = pg.glm("normal ~ poly(x, k) + log(w)", data=data, subset="w > 0", env={"k": 2})
    assert fit.drop1("~ .")["Df"].tolist()[1:] == [2, 1]


@pytest.mark.parametrize(("spelling", "df"), [("poly(x,2)", 2), ("g : poly( x,2 )", 4)])
def test_a_term_is_found_however_it_is_spaced_or_ordered(spelling, df):
    fit = pg.glm("normal ~ poly(x,2) * g", data=trial())
    assert fit.drop1(spelling)["Df"].iloc[1] == df
    assert fit.wald_test(spelling).df == df


def test_the_score_test_without_an_intercept_is_the_fall_in_squares():
    fit = pg.glm("normal ~ 0 + x + w", data=trial())
    table = fit.drop1(test="Rao")
    fall = (table["Deviance"].iloc[1:] - fit.deviance) / fit.dispersion
    assert_allclose(table["scaled Rao sc."].iloc[1:], fall)


def test_an_offset_in_the_formula_is_not_counted_twice():
    data = trial()
    fit = pg.glm("count ~ x + offset(log(w))", "poisson", data)
    with pytest.raises(pg.DataError, match=r"offset\(log\(w\)\).*twice"):
        fit.predict(data, offset="log(w)")


@pytest.mark.parametrize(("response", "family"), [("0 * x", "poisson"), ("w > 0", "binomial")])
def test_a_response_that_never_varies_is_not_blamed_on_a_term(response, family):
    with pytest.warns(pg.PygeeselWarning) as caught:
        fit = pg.glm(f"I({response}) ~ x + g", family, trial())
    assert "Check the response" in str(caught[0].message)
    assert fit.separated == ("(Intercept)",)


def test_weighted_quasibinomial_counts_are_simulated_with_the_fitted_variance():
    data = trial().assign(s=lambda d: np.minimum(d["count"], 10), w=lambda d: 2 + d.arm)
    fit = pg.glm("cbind(s, 10 - s) ~ x", "quasibinomial", data, weights="w")
    mu = fit.fitted_values
    expected = fit.dispersion * mu * (1 - mu) / (10 * data.w)
    assert_allclose((fit.simulate(1000, seed=1).var(axis=1) / expected).mean(), 1, atol=0.02)


def test_simulation_arguments_with_labels_in_different_orders_are_refused():
    mean = pd.Series({"a": 0.4, "b": 0.5, "c": 0.6})
    corr = pd.DataFrame(np.eye(3), mean.index, mean.index)
    assert pg.simulate.normal(mean, corr, sd=mean).shape == (1, 3)
    for draw in (pg.simulate.binary, pg.simulate.counts, pg.simulate.normal):
        with pytest.raises(pg.DataError, match=r"corr has the labels .* another order"):
            draw(mean, corr.iloc[::-1, ::-1])
    with pytest.raises(pg.DataError, match="rho has the labels"):
        pg.simulate.beta_binomial(mean, 5, mean.iloc[::-1])
