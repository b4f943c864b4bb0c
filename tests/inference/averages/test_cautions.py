"""Covariances, what cannot be estimated, bad input and the printout."""

import numpy as np
import pandas as pd
import pytest

import pygeesel as pg
from tests.inference.averages.test_dense import DATA
from tests.traps.fitters import despite_few_clusters, fitters, said, study


def estimates(function, *arguments, **options):
    result, text = said(function, *arguments, **options)
    return result.tidy()["estimate"].to_numpy(), text


@fitters(lambda fitter: not fitter.has_categories)
@despite_few_clusters
def test_on_the_link_scale_every_kind_of_fit_gives_its_coefficients(fitter):
    fit, _ = said(fitter.call, "y ~ arm + x", study(), "binomial")
    table = pg.avg_slopes(fit, type="link", **fitter.sandwich).tidy()
    columns = ["estimate", "std.error", "p.value", "conf.low", "conf.high"]
    expected = fit.tidy(**fitter.sandwich)[columns[:3]].to_numpy()
    ends = fit.confint(type="wald", **fitter.sandwich)
    np.testing.assert_allclose(table[columns], np.hstack([expected, ends])[1:], rtol=1e-9)
    mean = pg.avg_predictions(fit).tidy()["estimate"][0]
    every_visit = fit.predict(study(), "response") if fitter.has_dropout else fit.fitted_values
    assert mean == pytest.approx(every_visit.mean())


def test_cr2_brings_its_degrees_of_freedom():
    fit = pg.geeglm("y ~ arm + x", data=study(clusters=9), id="id", family="binomial")
    table = pg.avg_comparisons(fit, type="link", vcov="CR2").tidy()
    np.testing.assert_allclose(table[["conf.low", "conf.high"]], fit.confint(type="CR2")[1:])
    expected = [fit.wald_test(name, vcov="CR2").df_residual for name in ("arm", "x")]
    np.testing.assert_allclose(table["df"], expected)
    assert "Pr(>|t|)" in str(pg.avg_predictions(fit, "arm", vcov="CR2"))


def test_a_degenerate_sandwich_warns_for_the_averages_that_need_it():
    data = study().assign(alone=lambda d: d.id == 0)
    fit = pg.glm("x ~ alone", data=data)
    with pytest.warns(pg.PygeeselWarning, match="degenerate for 1 of the average predictions"):
        pg.avg_predictions(fit, "alone", cluster="id")
    pg.avg_predictions(fit, {"alone": False}, cluster="id")


def test_the_covariance_may_be_a_matrix_or_left_out():
    fit = pg.glm("y ~ x", "poisson", DATA)
    plain, wide = (pg.avg_slopes(fit, vcov=v).tidy() for v in (True, 4 * fit.vcov()))
    assert wide["std.error"][0] == pytest.approx(2 * plain["std.error"][0])
    assert list(pg.avg_slopes(fit, vcov=False).tidy()) == ["term", "contrast", "estimate"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("origin", [0, 1e5])
@pytest.mark.parametrize("function", [pg.avg_comparisons, pg.avg_slopes])
def test_collinear_variables_have_no_effects_of_their_own(function, origin, family):
    data = DATA.assign(x=DATA.x + origin, twice=2 * (DATA.x + origin))
    fit, _ = said(pg.glm, "y ~ x + twice + z", family, data)
    values, text = estimates(function, fit)
    assert np.isnan(values[:2]).all() and "aliased" in text
    assert values[2] == pytest.approx(estimates(function, fit.update("y ~ x + z"))[0][1])


@pytest.mark.parametrize("terms", ["g * flag", "interaction(g, flag)", "paste(g, flag)"])
def test_an_empty_cell_is_nan_only_where_it_is_needed(terms):
    data = DATA[(DATA.g != "a") | ~DATA.flag]
    fit, _ = said(pg.glm, f"y ~ {terms}", "poisson", data, epsilon=1e-12)
    values, text = estimates(pg.avg_comparisons, fit, "flag", by="g")
    cells = data.groupby(["g", "flag"]).y.mean().unstack().loc[["a", "b", "C"]]
    np.testing.assert_allclose(values, cells[True] - cells[False])
    assert "NaN for 'flag: TRUE - FALSE'" in text
    assert np.isnan(estimates(pg.avg_predictions, fit, "g")[0]).tolist() == [True, False, False]


def test_a_linear_contrast_is_estimable_though_its_two_ends_are_not():
    fit, _ = said(pg.glm, "y ~ g + third", data=DATA.assign(third=1.0 * (DATA.g == "C")))
    means = DATA.groupby("g").y.mean()
    values, _ = estimates(pg.avg_comparisons, fit, "g")
    np.testing.assert_allclose(values, [means["b"] - means["a"], np.nan])


def test_new_rows_outside_the_span_of_the_fit_are_nan():
    fit, _ = said(pg.glm, "y ~ x + twice + z", "poisson", DATA.assign(twice=2 * DATA.x))
    new = {"x": [1, 1], "twice": [2, 3], "z": [0, 0]}
    for function, variables in ((pg.avg_predictions, None), (pg.avg_slopes, "z")):
        values, text = estimates(function, fit, variables, newdata=new, by="twice")
        assert np.isnan(values).tolist() == [False, True] and "aliased" in text


@pytest.mark.parametrize("terms", ["log(x - 0.9)", "z + offset(log(x - 0.9))"])
def test_rows_without_a_value_are_never_dropped_from_an_average(terms):
    fit = pg.glm(f"y ~ {terms}", "poisson", DATA)
    values, text = estimates(pg.avg_comparisons, fit, "x", by="x > 2")
    assert np.isnan(values).tolist() == [True, False] and "no value for some rows" in text
    assert np.isnan(estimates(pg.avg_predictions, fit, {"x": 0.9})[0]).all()


@pytest.mark.parametrize("terms", ["cut(x, 3)", "I(x > 2)", "floor(x)", "I(x %/% 2)", "own(x)"])
def test_a_step_function_has_no_slope(terms):
    fit = pg.glm(f"y ~ {terms}", "poisson", DATA, env={"own": np.floor})
    values, text = estimates(pg.avg_slopes, fit)
    assert np.isnan(values).all() and "in steps" in text


def test_a_slope_may_be_zero_in_new_rows():
    fit = pg.glm("y ~ pmax(x - 3, 0)", "poisson", DATA)
    assert pg.avg_slopes(fit, newdata={"x": [2]}).tidy()["estimate"][0] == 0


def test_a_row_whose_value_is_missing_has_no_change():
    data = DATA.assign(x=DATA.x.mask(DATA.flag))
    fit = pg.glm("y ~ ifelse(is.na(x), 0, x) + is.na(x)", data=data)
    expected = fit.coefficients.iloc[1] * data.x.notna().mean()
    for function in (pg.avg_slopes, pg.avg_comparisons):
        assert function(fit).tidy()["estimate"][0] == pytest.approx(expected)


def test_a_linear_model_uses_t_and_a_quasi_likelihood_the_normal():
    fit = pg.lm("y ~ x", DATA)
    ends = pg.avg_slopes(fit).tidy()[["conf.low", "conf.high"]]
    np.testing.assert_allclose(ends, fit.confint()[1:])
    assert "df" not in pg.avg_slopes(pg.glm("y ~ x", "quasipoisson", DATA)).tidy()


def test_a_slope_says_if_rounding_took_its_digits():
    fit = pg.glm("y ~ own(x) - 1", data=DATA, env={"own": lambda x: np.log(x) + 1e7})
    assert "fewer than seven digits" in estimates(pg.avg_slopes, fit)[1]


def test_a_slope_says_that_it_leaves_out_a_jump():
    fit = pg.glm("y ~ x + I(x > 2)", data=DATA)
    values, text = estimates(pg.avg_slopes, fit)
    assert values[0] == pytest.approx(fit.coefficients["x"]) and "jumps" in text


def test_a_slope_that_is_infinite_somewhere_is_nan():
    fit = pg.glm("y ~ sqrt(w)", "poisson", DATA)
    values, text = estimates(pg.avg_slopes, fit, by="w > 0")
    assert np.isnan(values).tolist() == [True, False] and "NaN" in text


@pytest.mark.parametrize(
    "terms", ["x + ave(x, g)", "cumsum(x)", "rank(x)", "centred(x)", "z + offset(ave(x, g))"]
)
@pytest.mark.parametrize("newdata", [None, DATA])
def test_a_term_that_mixes_rows_is_refused(terms, newdata):
    fit = pg.glm(f"y ~ {terms}", data=DATA, env={"centred": lambda x: x - x.mean()})
    with pytest.raises(pg.DataError, match=r"depends on other rows|Ranks among new rows"):
        pg.avg_comparisons(fit, "x", newdata=newdata)


def test_ratios_and_odds_need_averages_that_have_them():
    fit = pg.glm("z ~ I(z > 0) + x", data=DATA)
    values, text = estimates(pg.avg_comparisons, fit, {"z": [-1, 1]}, comparison="ratio")
    assert np.isnan(values).all() and "same sign" in text
    values, text = estimates(
        pg.avg_comparisons, pg.glm("y ~ x", "poisson", DATA), comparison="lnor"
    )
    assert np.isnan(values).all() and "between 0 and 1" in text


def test_means_that_the_family_cannot_have_are_pointed_out():
    fit = pg.glm("I(y + 2) ~ x", "poisson(link='identity')", DATA)
    with pytest.warns(pg.PygeeselWarning, match="outside the range of the poisson"):
        pg.avg_predictions(fit, {"x": -50})


def test_only_levels_and_variables_that_the_fit_used_are_compared():
    data = DATA.assign(o=DATA.o.cat.add_categories("never"))
    fit = pg.glm("y ~ o + I(x - mean(z)) + offset(w / 9)", "poisson", data, subset="o != 'lo'")
    table = pg.avg_comparisons(fit).tidy()
    assert table[["term", "contrast"]].to_numpy().tolist() == [["o", "hi - mid"], ["x", "+1"]]


def test_incomplete_new_rows_are_left_out_with_a_warning():
    fit = pg.glm("y ~ x", "poisson", DATA)
    values, text = estimates(pg.avg_predictions, fit, newdata={"x": [2, np.nan]})
    assert values[0] == pytest.approx(fit.predict({"x": [2]}, "response")[0]) and "1 row" in text


def test_arrays_may_have_the_rows_of_the_data_or_of_the_fit():
    fit, kept = pg.glm("y ~ x", "poisson", DATA, subset="z > 0"), DATA[DATA.z > 0]
    named = pg.avg_slopes(fit, by="g", wts="w").tidy()
    for rows in (DATA, kept):
        pd.testing.assert_frame_equal(pg.avg_slopes(fit, by=rows.g, wts=rows.w).tidy(), named)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "flagg"}, "Did you mean 'flag'"),
        ({"variables": "log(x)"}, "Unknown variable"),
        ({"variables": "z"}, "no predictor of the model"),
        ({"variables": []}, "no variable"),
        ({"variables": 3}, "a name, a list or a dict"),
        ({"variables": {"o": ["lo", "high"]}}, "Did you mean 'hi'"),
        ({"variables": {"o": ["lo", None]}}, "Unknown level"),
        ({"variables": {"o": "pairwse"}}, "Did you mean 'pairwise'"),
        ({"variables": {"o": 1}}, "Unknown contrast of o"),
        ({"variables": {"x": [1, 2, 3]}}, "two values"),
        ({"variables": {"x": [1, "a"]}}, "finite number"),
        ({"variables": {"x": np.inf}}, "finite number"),
        ({"by": "flagg"}, "Did you mean 'flag'"),
        ({"by": False}, "fit.predict"),
        ({"by": "ifelse(x > 2, 1, NA)"}, "is missing in"),
        ({"wts": "z"}, "none negative"),
        ({"wts": "g"}, "Numbers are needed"),
        ({"wts": True, "newdata": DATA}, "name a column"),
        ({"newdata": DATA[["x", "o"]]}, "lack the column 'flag'"),
        ({"newdata": DATA[:0]}, "no row"),
        ({"newdata": "mean"}, "data frame"),
        ({"comparison": "ratios"}, "Did you mean 'ratio'"),
        ({"comparison": "ratio", "hypothesis": 0}, "positive"),
        ({"hypothesis": "b1 = b2"}, "must be a number"),
        ({"type": "resp"}, "Did you mean 'response'"),
        ({"conf_level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input_names_the_way_out(options, message):
    with pytest.raises(pg.DataError, match=message):
        pg.avg_comparisons(pg.glm("y ~ log(x) + o + flag", "poisson", DATA), **options)


def test_a_grid_too_large_is_refused_before_it_is_built():
    fit = pg.glm("y ~ x + z + w + dose", "poisson", DATA)
    with pytest.raises(pg.DataError, match="memory"):
        pg.avg_predictions(fit, dict.fromkeys(["x", "z", "w", "dose"], range(1000)))
    with pytest.raises(pg.DataError, match="fivenum"):
        pg.avg_predictions(fit, "x")


def test_the_printout_has_the_headings_of_marginaleffects_and_escapes_labels():
    data = {"term": ["<a>", "b"], "events": [12, 30], "others": [88, 50]}
    fit = pg.glm("cbind(events, others) ~ term", "binomial", data)
    result = pg.avg_comparisons(fit, comparison="ratio", conf_level=0.9)
    head, row = (" ".join(line.split()) for line in str(result).splitlines()[:2])
    assert head == "Term Contrast Estimate Std. Error z Pr(>|z|) S 5 % 95 %"
    assert row.startswith("term b / <a> 3.1") and "<0.001" in row
    assert "<a>" not in result._repr_html_()
    assert list(pg.avg_comparisons(fit, by="term").tidy())[:3] == ["term.1", "term", "contrast"]
    assert " ".join(str(pg.avg_predictions(fit, vcov=False)).split()).startswith("Estimate 0.24")
