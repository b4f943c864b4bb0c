"""The nested correlation in a trial's analysis: its choice, its printout, and large clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.testing import assert_matches_r
from tests.marginal.test_nested import NESTED, as_zcor, trial


@pytest.mark.filterwarnings("ignore:The .* covariance is degenerate for 'I")
@pytest.mark.parametrize(
    ("terms", "effects"),
    [("x + treated", (0.6, 0.7)), ("x + I(clinic == 2)", (0.6, 0.7)), ("x + treated", (0.3, 0))],
)
def test_cr2_of_large_clusters_equals_that_from_their_matrices(terms, effects):
    d = trial(9, 4, 24, effects=effects)
    assert d.groupby("clinic").size().median() > 32
    options = {"weights": "w", "estimator": "pseudolikelihood", "tol": 1e-10}
    ours = pg.gee(f"count ~ {terms}", data=d, family="poisson", **options, **NESTED)
    zcor = as_zcor(d)["zcor"] @ ours.alpha
    plain = ours.update(corstr="fixed", zcor=zcor, subcluster=None, estimator="gee")
    found, expected = (fit.summary(vcov="CR2").coefficients for fit in (ours, plain))
    assert_allclose(found, expected, 1e-6)


def test_cr2_takes_clusters_too_large_for_a_matrix():
    """With a constant design, equal clusters and equal periods, it is the t test of their means."""
    rng, (clinic, row) = np.random.default_rng(0), np.divmod(np.arange(6 * 2400), 2400)
    y = rng.normal(size=len(row)) + rng.normal(size=(6, 4))[clinic, row % 4]
    fit = pg.gee(
        "y ~ 1", data=pd.DataFrame({"y": y, "clinic": clinic, "period": row % 4}), **NESTED
    )
    assert_allclose(fit.vcov("CR2"), y.reshape(6, -1).mean(axis=1).var(ddof=1) / 6, 1e-9)
    assert fit.simulate(seed=1).shape == (len(y), 1)


def test_the_printouts_of_gee_name_the_two_correlations():
    fit = pg.gee("y ~ x", data=trial(), **NESTED)
    for text in map(str, (fit, fit.summary())):
        lines = text.split("within and between subclusters\n")[1].splitlines()
        assert lines[0].split() == ["within", "between"]
        assert_allclose(np.array(lines[1].split(), float), fit.alpha, 1e-6)


def test_nested_joins_the_default_candidates_and_wins_where_it_is_true():
    d = trial(60)
    chosen = pg.select_corstr("y ~ x + treated", "clinic", d, subcluster="period")
    assert list(chosen.fits) == ["independence", "exchangeable", "ar1", "nested"]
    assert chosen.best == "nested"
    for fit in chosen.fits.values():
        assert_allclose(fit.update().coefficients, fit.coefficients)
    options = {"estimator": "pseudolikelihood", "tol": 1e-10}
    plain = pg.criteria(pg.gee("y ~ x + treated", data=d, **options, **as_zcor(d)))
    assert_allclose(pg.criteria(chosen.fits["nested"]), plain, 1e-5)


def test_clusters_that_are_divided_alike_have_the_criteria_of_one_matrix():
    d = trial(40).groupby("clinic").head(6).groupby("clinic").filter(lambda rows: len(rows) == 6)
    d["period"] = d.groupby("clinic").cumcount() // 2
    fit = pg.gee("y ~ x", data=d, tol=1e-10, **NESTED)
    fixed = fit.update(corstr="fixed", R=fit.working_correlation, subcluster=None)
    found, expected = (pg.criteria(each)[["G", "PAC"]] for each in (fit, fixed))
    assert_allclose(found, expected, 1e-7, equal_nan=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"candidates": ["exchangeable", "nested"]}, "needs subcluster"),
        ({"candidates": ["exchangeable"], "subcluster": "period"}, "No candidate uses subcluster"),
        ({"family": "ordinal", "subcluster": "period"}, "no use for subcluster"),
    ],
)
def test_a_selection_refuses_a_missing_or_needless_subcluster(options, message):
    with pytest.raises(pg.DataError, match=message):
        pg.select_corstr("y ~ x", "clinic", trial(), **options)


def test_the_r_script_spells_the_structure_out_as_a_zcor(tmp_path):
    d = trial()
    d = d.assign(half=(d.period // 2).mask(d.index % 9 == 4), odd=d.period % 2 == 1)
    fit = pg.geeglm("event ~ x", "binomial", d, **NESTED | {"subcluster": ["half", "odd"]})
    assert_matches_r(fit)
    with pytest.raises(pg.PygeeselError, match="the nested structure with gee's estimator"):
        fit.update(estimator="gee").to_r(tmp_path)
