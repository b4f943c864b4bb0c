"""Criteria and selection for ordinal and nominal responses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pygeesel as pg
from tests.marginal.multinomial.samples import cluster_terms, fit, trial


def select(data, family="ordinal", **options):
    return pg.select_corstr("y ~ x + arm", "id", data, family, waves="visit", **options)


@pytest.mark.parametrize(("link", "parameters"), [("acl", 3), ("bcl", 3)])
def test_the_gaussian_criteria_are_those_of_the_indicators(link, parameters):
    data = trial(0, 50, missed=0.1)
    fitted = fit(link, data)
    terms, found = list(cluster_terms(fitted, link, data)), pg.criteria(fitted, constant=True)
    deviance = -2 * sum(stats.multivariate_normal(cov=v).logpdf(r) for _, v, r in terms)
    size = len(fitted.coefficients) + parameters
    assert found["GBIC"] == pytest.approx(deviance + np.log(fitted.n_clusters) * size)
    assert found["SC"] == pytest.approx(sum(r @ np.linalg.solve(v, r) for _, v, r in terms))
    assert (
        {*found.index[found.isna()]} == {*found.attrs["undefined"]} == {"G", "PAC", "EAIC", "EBIC"}
    )


def test_no_criterion_depends_on_the_baseline():
    data = trial()
    first, second = (pg.criteria(fit("bcl", own)) for own in (data, data.assign(y=data.y % 4)))
    assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "options", "best", "count"),
    [("ordinal", {"link": "probit"}, "uniform", 5), ("nominal", {"add": 0.5}, "time.exch", 3)],
)
def test_a_random_intercept_gives_all_pairs_one_association(family, options, best, count):
    chosen = select(trial(1, 300), family, **options)
    assert (chosen.best, chosen.table.shape[1]) == (best, count)
    for label, fitted in chosen.fits.items():
        assert fitted.corstr == label
        assert_allclose(pg.criteria(fitted.update()), chosen.table[label])
    assert "Local odds ratios for y ~ x + arm" in str(chosen)
    assert str(chosen).count("No G, ") == 1
    assert chosen.plot().axes[0].lines


def test_stability_repeats_the_selection_on_resampled_clusters():
    data, names = trial(2, 60), ["GBIC", "CIC", "RJ"]
    options = {"candidates": ["independence", "uniform", "category.exch"]}
    found, rng = (
        select(data, **options).stability(4, seed=3, criterion=names),
        np.random.default_rng(3),
    )
    wanted = 0 * found
    for _ in range(4):
        parts = [
            data[data.id == old].assign(id=new) for new, old in enumerate(rng.integers(60, size=60))
        ]
        choices = select(pd.concat(parts), **options).choices
        for name in names:
            wanted.loc[name, choices[name]] += 0.25
    assert_allclose(found, wanted)


def test_a_candidate_that_fails_leaves_the_others():
    data = trial()
    data["y"] = np.where(data.visit == 2, np.roll(data.y, 1), data.y)
    with pytest.warns(pg.PygeeselWarning, match="category.exch: The local odds ratios"):
        chosen = select(data, candidates=["category.exch", "uniform", "fixed"], LORterm=np.ones(16))
    assert (chosen.best, list(chosen.failures)) == ("uniform", ["category.exch"])


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("ordinal", {"weights": "x"}, "no use for weights"),
        ("ordinal", {"candidates": ["ar1"]}, "Unknown LORstr"),
        ("ordinal", {"candidates": ["RC", "RC"]}, "each candidate once"),
        ("ordinal", {"candidates": "RC", "LORterm": np.ones(16)}, "No candidate uses"),
        ("ordinal", {"candidates": "uniform", "criterion": "EBIC"}, "No candidate has a finite"),
        ("nominal", {"link": "probit"}, "Leave out link"),
        ("nominal", {"candidates": "uniform"}, "by their order"),
        ("poisson", {"link": "log"}, "Write it in the family"),
    ],
)
def test_refusals(family, options, message):
    with pytest.raises(pg.PygeeselError, match=message):
        select(trial(), family, **options)
