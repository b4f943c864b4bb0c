"""Awkward data get the right fit, a warning, or an error with the way out."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.multinomial.samples import LINKS, assert_solves, fit, trial

WORDS = ["none", "mild", "bad", "worst"]


def worded(data):
    return data.assign(y=np.array(WORDS)[data.y - 1])


def test_text_needs_a_stated_order_unless_it_is_nominal():
    data, wanted = worded(trial()), fit("logit", trial()).coefficients
    with pytest.raises(pg.DataError, match=r"no order.*levels = c\("):
        fit("logit", data)
    with pytest.warns(pg.PygeeselWarning, match="alphabetical order"):
        fit("logit", data.astype({"y": "category"}), LORstr="independence")
    stated = fit("logit", data, f"factor(y, levels = c{tuple(WORDS)}) ~ x + arm")
    assert_allclose(stated.coefficients, wanted)
    assert pg.emmeans(stated, "y").tidy()["y"].tolist() == WORDS
    ordered = data.assign(y=pd.Categorical(data.y, WORDS, ordered=True))
    assert_allclose(fit("logit", ordered).coefficients, wanted)
    assert_allclose(fit("bcl", data).fitted_values[WORDS], fit("bcl", trial()).fitted_values)


@pytest.mark.parametrize(
    "response",
    [
        "factor(y)",
        "ordered(y)",
        "as.ordered(y)",
        "factor(ordered = TRUE, x = y)",
        "factor(y, labels = 1:4)",
        "relevel(factor(y), 'none')",
    ],
)
def test_making_a_factor_of_text_states_no_order(response):
    with pytest.warns(pg.PygeeselWarning, match=r"alphabetical order.*in factor\(y, levels"):
        fit("logit", worded(trial()), f"{response} ~ x", LORstr="independence")


def test_nor_does_an_arrow_dictionary():
    data = worded(trial())
    table = pa.table({"y": pa.array(list(data.y)).dictionary_encode(), "id": data.id})
    with pytest.warns(pg.PygeeselWarning, match="the order of their first rows"):
        fit("logit", table, "y ~ 1", repeated=None, LORstr="independence")


@pytest.mark.parametrize(
    "response", ["ordered(y)", "factor(paste(y))", "droplevels(cut(y, 0:4))", "ordered(w, words)"]
)
def test_an_order_that_is_plain_needs_no_warning(response):
    data = trial().assign(w=worded(trial()).y)
    found = fit("logit", data, f"{response} ~ x + arm", env={"words": WORDS})
    assert_allclose(found.coefficients, fit("logit", data).coefficients)


def test_numbers_that_are_written_alike_are_one_category():
    data = trial()
    found = fit("logit", data.assign(y=np.where(data.id % 2, data.y * 0.1, data.y / 10)))
    assert found.categories == ["0.1", "0.2", "0.3", "0.4"]
    assert_allclose(found.coefficients, fit("logit", data).coefficients)
    assert_allclose(np.unique(found.simulate(seed=0)), [0.1, 0.2, 0.3, 0.4])


def test_a_column_cannot_have_the_name_of_an_intercept():
    with pytest.raises(pg.DataError, match="beta20 is the name of an intercept"):
        fit("logit", trial().eval("beta20 = x"), "y ~ beta20")


def test_a_scope_whose_missing_values_take_a_category_says_so():
    data = trial().assign(z=lambda d: d.visit.mask(d.y == 4))
    with pytest.warns(pg.PygeeselWarning) as caught:
        fit("logit", data).add1("z")
    assert "None of those rows has y = '4'" in str(caught[-1].message)


def test_days_in_place_of_visits_leave_the_tables_too_thin():
    data = trial(0, 150)
    data["visit"] = 30 * data.visit + np.random.default_rng(0).integers(8, size=len(data))
    with pytest.warns(pg.PygeeselWarning, match="can be far off.*number of the visit"):
        fit("logit", data, LORstr="uniform")
    with pytest.raises(pg.FitError, match="number of the visit"):
        fit("logit", data)


def test_an_empty_category_is_left_out_with_a_warning():
    data = trial()
    declared = data.assign(y=pd.Categorical(data.y, [1, 2, 9, 3, 4], ordered=True))
    with pytest.warns(pg.PygeeselWarning, match="No row used has y = '9'"):
        found = fit("logit", declared)
    assert_allclose(found.coefficients, fit("logit", data).coefficients)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "I(y > 2) ~ x"}, "two categories.*binomial"),
        ({"subset": "y == 1"}, "same in every row"),
        ({"formula": "x ~ arm"}, r"cut\(\)"),
        ({"formula": "cbind(y, y) ~ x"}, "has counts"),
        ({"formula": "y ~ 0 + arm"}, "needs its intercept"),
        ({"id": None}, "id is missing"),
        ({"id": "arm"}, "has the visit visit = 1 twice"),
        ({"repeated": ["visit", "x"]}, "repeated must be one column"),
        ({"LORstr": "exchangeable"}, "category.exch"),
        ({"LORstr": "fixed"}, "go together"),
        ({"LORterm": np.ones(16)}, "go together"),
        ({"LORstr": "fixed", "LORterm": np.ones((2, 16))}, "each of the 3 pairs"),
        ({"LORstr": "fixed", "LORterm": np.zeros(16)}, "positive"),
        ({"add": -1}, "add must be zero or a positive"),
        ({"homogeneous": "FALSE"}, "True or False"),
        ({"weights": "x"}, "no argument 'weights'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pg.DataError, match=message):
        fit("logit", trial(), **options)


def test_a_nominal_response_has_no_linear_association():
    with pytest.raises(pg.DataError, match="by their order"):
        fit("bcl", trial(), LORstr="uniform")


def test_visits_that_always_agree_have_no_finite_odds_ratio():
    data = trial()
    data["y"] = np.where(data.visit == 2, np.roll(data.y, 1), data.y)
    with pytest.raises(pg.FitError, match=r"infinite, as the table of visits 1-2.*add=0.5"):
        fit("logit", data)
    with pytest.warns(pg.PygeeselWarning, match="'1-2' have too many empty cells"):
        assert pg.intrinsic_pars("y", data, "id", "visit").isna().tolist() == [True, False, False]
    assert fit("logit", data, add=0.5).converged
    assert fit("logit", data, LORstr="uniform").converged


def test_a_category_that_a_visit_lacks_has_no_score_of_its_own():
    data = trial(0, 200)
    data["y"] = data.y.mask((data.visit == 1) & (data.y == 4), 3)
    with pytest.raises(pg.FitError, match=r"undetermined.*1-2 has empty categories.*time.exch"):
        fit("bcl", data, LORstr="RC", homogeneous=False)
    assert fit("bcl", data, LORstr="RC", homogeneous=False, add=0.5).converged


def test_a_pair_of_visits_that_no_cluster_has_plays_no_part():
    data = trial(0, 200).query("visit != 1 + 2 * (id % 2)")
    ratios = fit("logit", data).local_odds_ratios
    assert ratios.loc["1", "3"].isna().all(axis=None)
    assert ratios.loc["1", "2"].gt(1).all(axis=None)


def test_add_is_used_only_if_a_cell_is_empty():
    data = trial(0, 400, levels=3)
    assert fit("logit", data, add=5).coefficients.equals(fit("logit", data).coefficients)


def test_homogeneous_scores_warn_of_a_negative_association():
    data = trial(0, 300, 2, 3)
    data["y"] = data.y.mask(data.visit == 2, 4 - data.y)
    with pytest.warns(pg.PygeeselWarning, match="negatively associated.*homogeneous=False"):
        fit("bcl", data)
    with pytest.warns(pg.PygeeselWarning, match="'1-2' are negatively associated"):
        pg.intrinsic_pars("y", data, "id", "visit", "nominal")
    assert fit("bcl", data, homogeneous=False).local_odds_ratios.loc["1", "2"].lt(1).all(axis=None)


def test_odds_ratios_that_contradict_each_other():
    term = np.exp(np.outer([3, 3, -3], np.outer(range(4), range(4))))
    with pytest.raises(pg.FitError, match=r"cluster id = 0.*not positive definite"):
        fit("logit", trial(), LORstr="fixed", LORterm=term)


def test_estimated_odds_ratios_that_contradict_each_other_are_weakened():
    data = trial(7, 36, 5, 3, missed=0.4)
    estimated = pg.intrinsic_pars("y", data, "id", "visit")
    with pytest.warns(pg.PygeeselWarning, match="uses 75% of their logs"):
        found = fit("logit", data)
    assert_allclose(np.log(found.local_odds_ratios.loc["1", "2"]), 0.75 * estimated["1-2"])
    assert_solves(found, "logit", data)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("structure", ["independence", "time.exch"])
def test_separation_is_named(link, structure):
    data = trial()
    data["y"] = data.y.mask(data.g == "w", 1)
    with pytest.warns(pg.PygeeselWarning) as caught:
        found = fit(link, data, "y ~ x + g", LORstr=structure, maxiter=15)
    assert str(caught[0].message).startswith("Separation by 'gw")
    assert "Separation by" in str(found.summary())


def test_an_empty_cell_separates_a_nominal_model_alone():
    data = trial()
    data["y"] = data.y.mask((data.arm == "b") & (data.y == 2), 3)
    with pytest.warns(pg.PygeeselWarning) as caught:
        fit("bcl", data, LORstr="independence", maxiter=15)
    assert str(caught[0].message).startswith("Separation by 'armb:2':")
    assert fit("logit", data).converged


def test_a_fit_that_did_not_converge_says_so():
    with pytest.warns(pg.PygeeselWarning, match="did not converge in 1 iterations. Raise maxiter"):
        found = fit("logit", trial(), maxiter=1)
    assert not found.converged
    assert "did not converge" in str(found)


def test_visits_are_the_rows_in_their_order_unless_named():
    data = trial()
    assert fit("logit", data, repeated=None).coefficients.equals(fit("logit", data).coefficients)
    with pytest.warns(pg.PygeeselWarning, match="not all next to each other"):
        fit("logit", data.sort_values("visit"), repeated=None)
    with pytest.warns(pg.PygeeselWarning, match="Every cluster has one row"):
        fit("logit", data, id=np.arange(len(data)))


def test_few_clusters_are_pointed_to_a_covariance_that_exists():
    text = str(fit("logit", trial(0, 20), LORstr="uniform").summary())
    assert "only 20 clusters" in text
    assert "CR2" not in text


def test_large_clusters_are_refused_before_memory_is_taken(monkeypatch):
    monkeypatch.setenv("PYGEESEL_MEMORY_GB", "0.2")
    data = trial(0, 3, 2000)
    with pytest.raises(pg.DataError, match="LORstr='independence'"):
        fit("logit", data, "y ~ x")
    assert fit("logit", data, "y ~ x", LORstr="independence").converged
