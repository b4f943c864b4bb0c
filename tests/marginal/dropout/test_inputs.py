"""What wglmgee makes of awkward data: the right fit, or an error with the way out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.dropout.dense import FORMULA, MEAN, trial

pytestmark = pytest.mark.filterwarnings("ignore:With these weights and so few clusters")
levels = pytest.mark.parametrize("level", ["observations", "clusters"])


def completer(data):
    return int(data.dropna().query("t == 3").id.iloc[0])


def assert_same(ours, theirs, atol=1e-8):
    assert_allclose(ours.coefficients, theirs.coefficients, atol=atol)
    assert_allclose(ours.vcov(), theirs.vcov(), atol=atol)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("lag(y)", "one"),
        ("lag(y > 0)", "I(one > 0)"),
        ("lag(x > 0)", "I(earlier > 0)"),
        ("lag(y) + lag(y, 2, default = 0)", "one + two"),
        ("lag(y, 2, default = lag(y))", "ifelse(t < 2, one, two)"),
        ("lag(y > 0, 2, default = FALSE)", "I(two > 0)"),
        ("lag(sign, 2, default = 'low')", "I(two > 0)"),
        ("lag(factor(sign), 2, default = 'none')", "factor(sign(two))"),
        ("lag(factor(1 * (y > 0)), 2, default = 0)", "I(two > 0)"),
        ("I(lag(y)^2):trt + lag(x)", "I(one^2):trt + earlier"),
        ("lag(sign)", "factor(one > 0)"),
        ("lag(factor(sign))", "factor(one > 0)"),
        (
            "ns(lag(y), knots = 0, Boundary.knots = c(-2, 2))",
            "ns(one, knots = 0, Boundary.knots = c(-2, 2))",
        ),
    ],
)
def test_a_lag_equals_a_column_made_by_hand(term, by_hand):
    data = trial().assign(sign=lambda d: np.sign(d.y).map({-1: "low", 1: "high"}))
    groups = data.groupby("id")
    data = data.assign(one=groups.y.shift(), two=groups.y.shift(2, fill_value=0))
    data["earlier"] = groups.x.shift()
    assert_same(*(pg.wglmgee(f"{MEAN} | {each}", "id", data) for each in (term, by_hand)))


def test_without_a_bar_dropout_has_the_terms_of_the_mean_but_not_its_offset():
    data = trial()[["id", "t", "x", "y"]]
    fit = pg.wglmgee("y ~ . - id + offset(x)", "id", data)
    assert fit.dropout_model.formula == "!is.na(y) ~ t + x"
    assert_same(fit, pg.wglmgee("y ~ t + x + offset(x) | . - id", "id", data))


def test_each_part_takes_its_own_contrasts():
    coding = {"factor(trt)": "contr.sum", "factor(t)": "contr.sum"}
    fit = pg.wglmgee("y ~ factor(trt) | factor(t)", "id", trial(), contrasts=coding)
    assert list(fit.coefficients.index)[1:] == ["factor(trt)1"]
    assert list(fit.summary().dropout.index)[1:] == ["factor(t)1", "factor(t)2"]
    assert fit.add1("x").shape[0] == 1


@levels
def test_a_return_after_dropout_is_named_and_its_way_out_works(level):
    data = trial()
    data.loc[(data.id == (id := completer(data))) & (data.t == 1), "y"] = np.nan
    with pytest.raises(pg.DataError, match=f"return after dropout at visit 3 of .* id = {id}\\."):
        pg.wglmgee(FORMULA, "id", data, level=level)
    data["y"] = data.y.mask(data.y.isna().groupby(data.id).cummax())
    assert pg.wglmgee(FORMULA, "id", data, level=level).converged


@levels
@pytest.mark.parametrize("waves", [None, "t"])
def test_absent_rows_are_refused_and_the_way_out_works(level, waves):
    data, formula = trial(), "y ~ trt * t | lag(y)"
    responses = data.dropna()
    with pytest.raises(pg.DataError, match=r"lack a row.*how='cross'"):
        pg.wglmgee(formula, "id", responses, level=level, waves=waves)
    subjects, visits = (responses[names].drop_duplicates() for names in (["id", "trt"], ["t"]))
    whole = subjects.merge(visits, how="cross").merge(responses, how="left")
    assert_same(*(pg.wglmgee(formula, "id", each, level=level) for each in (whole, data)))


def test_covariates_after_dropout_are_needed_only_by_observation():
    data = trial()
    lost = data.assign(x=data.x.where(data.y.notna()))
    with pytest.raises(pg.DataError, match=r"'x' is missing at .*level='clusters'"):
        pg.wglmgee(FORMULA, "id", lost)
    fit = pg.wglmgee(FORMULA, "id", lost, level="clusters")
    assert_same(fit, fit.update(data=data))
    with pytest.warns(pg.PygeeselWarning, match="lean towards those who stayed"):
        pg.avg_predictions(fit)
    for term in ("x", "y"):
        with pytest.raises(pg.DataError, match=rf"dropout model, '{term}' is missing.*lag\(x\)"):
            fit.update(f". ~ . | {term}")


@pytest.mark.parametrize("column", ["y", "trt"])
def test_a_cluster_with_no_complete_row_is_left_out(column):
    data = trial()
    with pytest.warns(pg.PygeeselWarning, match="2 cluster.* The first is id = 3"):
        fit = pg.wglmgee(
            FORMULA, "id", data.assign(**{column: data[column].mask(data.id.isin([3, 8]))})
        )
    assert_same(fit, pg.wglmgee(FORMULA, "id", data, subset="!id %in% c(3, 8)"))
    assert_same(fit, pg.wglmgee(FORMULA, "id", data[~data.id.isin([3, 8])]))


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("x", "one & t == 3", np.nan, "'x' is missing at visit 4 .* response was observed"),
        ("y", "one & t == 0", np.nan, "observed at its first visit"),
        ("y", "t == 3", np.nan, "No cluster was observed at visit 4"),
        ("t", "one & t == 3", 2, "twice"),
        ("t", "one & t == 3", 7, "planned visit, not its actual time"),
    ],
)
def test_a_schedule_that_is_not_one_of_dropout_is_refused(column, rows, value, message):
    data = trial().assign(one=lambda d: d.id == completer(d))
    data.loc[data.eval(rows), column] = value
    with pytest.raises(pg.DataError, match=message):
        pg.wglmgee(FORMULA, "id", data, waves="t")


@pytest.mark.parametrize("term", ["g", "factor(t) * arm"])
def test_a_cell_that_everyone_has_left_is_refused(term):
    data = trial().assign(arm=lambda d: d.trt == 1)
    gone = data.arm & (data.t == 3)
    data = data.assign(y=data.y.mask(gone), g=np.where(gone, "late", np.where(data.arm, "a", "b")))
    with pytest.raises(pg.DataError, match="needed only at visits after dropout"):
        pg.wglmgee(f"y ~ {term} | 1", "id", data)


def test_aliased_columns_are_dropped_from_both_parts():
    fit = pg.wglmgee(f"{MEAN} + I(2 * x) | trt + lag(y) + I(1 - trt)", "id", trial())
    assert np.isnan(fit.coefficients.iloc[-1])
    assert_allclose(fit.vcov().iloc[:4, :4], pg.wglmgee(FORMULA, "id", trial()).vcov())


@levels
def test_without_dropout_it_is_a_plain_gee(level):
    data = trial().assign(y=lambda d: d.full)
    fit = pg.wglmgee(FORMULA, "id", data, corstr="Exchangeable", level=level, toler=1e-10)
    plain = pg.gee(MEAN, "id", data, corstr="exchangeable", tol=1e-10)
    assert_same(fit, plain)
    for type in ("md", "kc", "fg", "morel"):
        assert_allclose(fit.vcov(type), plain.vcov(type), atol=1e-9)
    assert_allclose(fit.cooks_distance(), plain.cooks_distance(), atol=1e-9)
    assert fit.dropout_model is None
    assert "every weight is 1" in str(fit.summary())
    with pytest.raises(pg.FormulaError, match="Unknown column"):
        fit.update(". ~ . | age")


@levels
def test_a_visit_at_which_nobody_leaves_has_the_limiting_fit(level):
    data = trial().assign(y=lambda d: d.y.where(d.t != 1, d.full))
    with pytest.warns(pg.PygeeselWarning, match="Separation in the dropout model.* 120 of the"):
        fit = pg.wglmgee(f"{MEAN} | factor(t) + lag(y)", "id", data, level=level)
    later = "I(1 * (t == 2)) + I(1 * (t == 3)) + I(lag(y) * (t > 1))"
    limit = f"{MEAN} | 0 + {later} + offset(25 * (t == 1))"
    assert_same(fit, pg.wglmgee(limit, "id", data, level=level), 1e-7)


def test_dropout_that_is_certain_is_refused():
    data = trial()
    high = (data.full > 1.5).groupby(data.id).shift(fill_value=False).groupby(data.id).cummax()
    with pytest.raises(pg.FitError, match=r"predicts some dropouts perfectly.*lag\(y\)"):
        pg.wglmgee(FORMULA, "id", data.assign(y=data.full.mask(high)))


@levels
def test_extreme_weights_are_named(level):
    data = trial(clusters=400)
    data.loc[data.id == (id := completer(data)), "y"] = 9.0
    with pytest.warns(pg.PygeeselWarning, match=f"weights are extreme.* id = {id}\\."):
        fit = pg.wglmgee(FORMULA, "id", data, level=level)
    assert "extreme" in str(fit.summary())
    assert fit.cooks_distance().idxmax() == id


def test_a_fit_that_did_not_converge_says_so():
    with pytest.warns(pg.PygeeselWarning, match="did not converge in 1 iterations. Raise maxit"):
        fit = pg.wglmgee(FORMULA, "id", trial(), corstr="Exchangeable", maxit=1)
    assert not fit.converged
    assert "did not converge" in str(fit)
    assert "did not converge" in str(fit.summary())


def test_a_correlation_that_cannot_be_estimated_is_refused():
    data = trial().assign(y=lambda d: (d.y + 9 * np.sin(d.id)) * 3.0**d.t)
    with pytest.raises(pg.FitError, match=r"not positive definite.*'exchangeable'"):
        pg.wglmgee(f"{MEAN} | 1", "id", data, corstr="Unstructured")
    data = trial()
    data.loc[(data.t == 3) & (data.id != completer(data)), "y"] = np.nan
    with pytest.raises(pg.FitError, match="rests on 1 observed pair"):
        pg.wglmgee(f"{MEAN} | 1", "id", data, corstr="Unstructured")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"id": None}, "id is missing"),
        ({"data": None}, "data is missing"),
        ({"level": "visits"}, "Unknown level"),
        ({"corstr": "Exchangable"}, "Did you mean"),
        ({"corstr": "Exchangeable(2)"}, "takes no order"),
        ({"corstr": "AR-M-dependent(0)"}, "order in corstr"),
        ({"corstr": "AR-M-dependent(4)"}, "longest lag is 3"),
        ({"corstr": "User-defined"}, "go together"),
        ({"corstr": "User-defined", "corr": np.eye(5)}, "5 rows, but there are 4 visits"),
        ({"corstr": "User-defined", "corr": np.ones((4, 3))}, "corr must be a square"),
        ({"toler": 0}, "toler"),
        ({"subset": np.r_[:480, :4]}, "repeats rows"),
        ({"subset": "t == 0"}, "one row"),
        ({"formula": "y ~ x | t | trt"}, "two parts"),
        ({"formula": "y ~ lag(y) | t"}, "after the bar"),
        ({"formula": "y ~ x | lag(y, 0)"}, "n must be"),
        ({"formula": 3}, "must be a string"),
    ],
)
def test_a_bad_argument_is_named(changes, message):
    arguments = {"formula": FORMULA, "id": "id", "data": trial(), **changes}
    with pytest.raises(pg.PygeeselError, match=message):
        pg.wglmgee(**arguments)


def test_other_frames_and_responses_give_the_same_fit():
    data = trial(family="binomial")
    words = data.assign(y=pd.Categorical(data.y.map({0: "no", 1: "yes"})))
    expected = pg.wglmgee(FORMULA, "id", data, "binomial")
    for other in (
        words,
        data.convert_dtypes(),
        data.astype({"y": "boolean"}),
        data.to_dict("list"),
    ):
        assert_same(pg.wglmgee(FORMULA, "id", other, "binomial"), expected)


def test_a_response_that_hides_dropout_is_named_and_the_way_out_works():
    data = trial(family="poisson")
    with pytest.warns(pg.PygeeselWarning, match="does not count as dropout") as caught:
        pg.wglmgee("y %in% c(0, 1) ~ t | lag(y)", "id", data, "binomial")
    mended = str(caught[0].message).partition("write ")[2].rstrip(".")
    fits = (pg.wglmgee(f"{y} ~ t | lag(y)", "id", data, "binomial") for y in (mended, "y < 2"))
    assert_same(*fits)


def test_rows_without_an_id_are_counted():
    data = trial()
    with pytest.warns(pg.PygeeselWarning, match="4 row.s. have no id"):
        fit = pg.wglmgee(FORMULA, "id", data.assign(id=data.id.mask(data.id == 0)))
    assert_same(fit, pg.wglmgee(FORMULA, "id", data[4:]))


@pytest.mark.parametrize(
    "term", ["lag(y, k = 1)", "lag()", "lag(y, 2, 'a')", "lag(ifelse(y > 0, 'a', 'b'), 2, 0)"]
)
def test_a_bad_lag_shows_how_to_write_it(term):
    with pytest.raises(pg.DataError, match=r"lag\(x, n, default\)|same kind as x"):
        pg.wglmgee(f"{MEAN} | {term}", "id", trial())
