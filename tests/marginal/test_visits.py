"""Visits that no row has, or that differ only by rounding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from tests.marginal.samples import trial

AR1_IN_R = """geepack::geeglm(normal ~ x, data = na.omit(d), id = id, waves = visit, corstr = "ar1",
                              control = geepack::geese.control(epsilon = 1e-10))"""


def ar1(data, formula="normal ~ x"):
    return pg.geeglm(formula, data=data, id="id", waves="visit", corstr="ar1", epsilon=1e-10)


def without_visit(missed):
    data = trial(visits=5, spread=1)
    return data.assign(visit=pd.Categorical(data.visit), x=data.x.where(data.visit != missed))


@pytest.mark.parametrize("missed", [1, 3, 5])
def test_a_declared_visit_that_no_row_has_keeps_its_place_as_in_geepack(r, missed):
    data = without_visit(missed)
    assert_allclose(ar1(data).alpha, r(f"{AR1_IN_R}$geese$alpha", d=data), rtol=1e-7)


@pytest.mark.parametrize("function", [pg.gee, pg.geeglm])
@pytest.mark.parametrize("corstr", ["exchangeable", "unstructured"])
def test_an_empty_visit_changes_no_structure_that_ignores_lags(function, corstr):
    options = {"data": without_visit(3), "id": "id", "corstr": corstr}
    fit = function("normal ~ x", waves="visit", **options)
    closed = function("normal ~ x", waves="as.numeric(visit)", **options)
    assert_allclose(fit.coefficients, closed.coefficients, rtol=1e-9)
    assert_allclose(fit.summary().coefficients, closed.summary().coefficients, rtol=1e-8)
    assert_allclose(pg.criteria(fit)["GBIC"], pg.criteria(closed)["GBIC"])
    assert "Coefficients" in str(fit.summary())
    assert np.isfinite(fit.simulate(seed=1).to_numpy()).all()


def test_times_that_differ_by_rounding_are_one_visit(r):
    data = trial()
    data["visit"] = np.where(data.arm, data.visit * 0.1, data.visit / 10)
    assert data.visit.nunique() == 5
    assert_allclose(ar1(data).alpha, r(f"{AR1_IN_R}$geese$alpha", d=data), rtol=1e-7)


def test_the_smaller_models_of_anova_keep_the_waves(r):
    data = trial(missed=0.2)
    wald = r(f"coef(summary({AR1_IN_R}))$Wald[2]", d=data)
    assert_allclose(ar1(data, "normal ~ x + g").anova().loc["x", "X2"], wald, rtol=1e-7)


def test_a_fixed_matrix_with_visits_to_spare_is_refused_with_waves():
    fit = pg.gee("normal ~ x", "id", trial(), corstr="fixed", R=np.eye(4), waves="visit")
    with pytest.raises(pg.DataError, match="Cut R down"):
        fit.update(subset="visit > 1")


def test_an_empty_id_gets_a_warning():
    data = trial().assign(id=lambda d: d.id.astype(str).where(d.id > 2, ""))
    with pytest.warns(pg.PygeeselWarning, match="id is empty text"):
        assert pg.gee("normal ~ x", "id", data).n_clusters == 38
