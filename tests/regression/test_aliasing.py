"""Aliased columns beside a large factor, and among columns that nearly cancel."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.regression.least_squares import WorkingProblem


def sites(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"site": np.arange(n) % 40, "x": rng.normal(size=n)})
    return data.assign(
        height=rng.normal(size=40)[data.site],
        y=rng.poisson(np.exp(1 + 0.2 * data.x)),
        w=rng.integers(3, size=n),
    )


@pytest.fixture
def no_qr(monkeypatch):
    monkeypatch.delattr(WorkingProblem, "_solve_by_triangle")


@pytest.mark.parametrize(
    "terms",
    [
        "x + factor(site) + height",
        "height + factor(site %% 7) + factor(site) + x + I(2 * x)",
        "x + factor(site) + I(site > 30):I(site < 5)",
    ],
)
def test_aliases_beside_a_large_factor_are_rs_without_a_qr(r, no_qr, terms):
    data = sites(2400)
    fit = pg.glm(f"y ~ {terms}", "poisson", data, weights="w")
    r.run(f"fit <- glm(y ~ {terms}, poisson, d, weights = w)", d=data)
    assert fit.coefficients.isna().any()
    assert_allclose(fit.coefficients, r("coef(fit)"), atol=1e-9)
    assert_allclose(fit.vcov(), r("vcov(fit)"), atol=1e-9)
    assert fit.iter == r("fit$iter")


def test_a_column_that_is_only_nearly_aliased_is_kept():
    data = sites(2400)
    fit = pg.glm("y ~ factor(site) + I(height + 1e-6 * x)", "poisson", data)
    plain = pg.glm("y ~ factor(site) + x", "poisson", data)
    assert_allclose(fit.coefficients.iloc[-1] * 1e-6, plain.coefficients["x"], rtol=1e-6)


@pytest.mark.parametrize("site", [0, 17])
def test_a_separated_level_of_a_large_factor_is_named(site):
    data = sites(2400).assign(y=lambda d: d.y * (d.site != site))
    cause = "'factor\\(site\\)17':" if site else "reference level"
    with pytest.warns(pg.PygeeselWarning, match=cause):
        assert pg.glm("y ~ x + factor(site)", "poisson", data)._analysis.separated.rows == 60


@pytest.mark.parametrize("seed", range(3))
def test_an_alias_hidden_by_cancellation_is_found(seed):
    data = sites(600, seed)
    fit = pg.glm("y ~ x + I(height + 1e5) + factor(site)", "poisson", data)
    plain = pg.glm("y ~ x + factor(site)", "poisson", data)
    assert fit.coefficients.index[fit.coefficients.isna()].tolist() == ["factor(site)39"]
    assert_allclose(fit.fitted_values, plain.fitted_values, rtol=1e-7)
