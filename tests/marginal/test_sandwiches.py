"""The shared sandwiches, on equations that no fitter of the package made."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import pygeesel as pg
from pygeesel.marginal.sandwiches import Equation, Sandwiches, sandwich_name


def equation_of(design, residuals, sizes, scale=1.0):
    """Describe whitened rows, with a root that is not triangular."""
    values, vectors = np.linalg.eigh(design.T @ design)
    starts = np.r_[0, np.cumsum(sizes)]
    return Equation(vectors / np.sqrt(values), None, starts, scale, lambda: (design, residuals))


def random_rows(sizes, p=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(sum(sizes), p)), rng.normal(size=sum(sizes))


def dense_scores(design, residuals, sizes, power):
    bread, edges, scores = np.linalg.inv(design.T @ design), np.cumsum(sizes)[:-1], []
    for x, e in zip(np.split(design, edges), np.split(residuals, edges), strict=True):
        values, vectors = np.linalg.eigh(np.eye(len(x)) - x @ bread @ x.T)
        scores.append(x.T @ (vectors * values**power) @ vectors.T @ e)
    return bread, np.array(scores)


SIZES = [1, 2, 3, 5, 8, 2, 2, 13, 4, 4, 3, 1]
POWERS = {"robust": 0.0, "kauermann-carroll": -0.5, "mancl-derouen": -1.0}


@pytest.mark.parametrize("name", POWERS)
def test_adjustments_enter_after_the_correction(name):
    design, residuals = random_rows(SIZES)
    equation = equation_of(design, residuals, SIZES)
    bread, scores = dense_scores(design, residuals, SIZES, POWERS[name])
    other = np.random.default_rng(1).normal(size=scores.shape)

    def regressed(scores):
        return scores - other @ np.linalg.lstsq(other, scores, rcond=None)[0]

    for adjustment, left in [
        (None, scores),
        (other @ equation.root, scores - other),
        (regressed, regressed(scores)),
    ]:
        found = Sandwiches(replace(equation, adjustment=adjustment)).covariance(name)
        assert_allclose(found.matrix, bread @ left.T @ left @ bread, rtol=1e-11)
        assert found.df == (np.inf if name == "robust" else len(SIZES) - 3)


def test_shifts_and_cooks_distance_are_those_of_deleting_a_cluster():
    design, y = random_rows(SIZES)
    owner, beta = np.repeat(np.arange(len(SIZES)), SIZES), linalg.lstsq(design, y)[0]
    changes = [beta - linalg.lstsq(design[owner != k], y[owner != k])[0] for k in set(owner)]
    sandwiches = Sandwiches(equation_of(design, y - design @ beta, SIZES, scale=2.0))
    assert_allclose(sandwiches.shifts(-1.0) @ sandwiches.equation.root.T, changes, rtol=1e-9)
    assert_allclose(sandwiches.cooks_distance(), np.square(changes @ design.T).sum(axis=1) / 6)
    hat = np.diag(design @ np.linalg.pinv(design))
    assert_allclose(sandwiches.leverage(), np.bincount(owner, hat))


def test_morels_covariance_equals_geessbins_at_its_estimates(reference_dir):
    for case in json.loads((reference_dir / "extensions/firth.json").read_text()):
        data = pd.read_csv(reference_dir / "data/wheeze.csv")
        if case["change"] != "none":
            data.loc[data["Smoke"] == 2, "Wheeze"] = 0
        x = np.asarray(pg.lm(case["formula"], data).model_matrix())
        mu, sizes = special.expit(x @ case["coefficients"]), data.groupby("ID").size()
        sd = np.sqrt(mu * (1 - mu))
        blocks = [np.where(np.eye(size), 1, case["alpha"]) for size in sizes]
        whiten = np.linalg.inv(np.linalg.cholesky(linalg.block_diag(*blocks)))
        rows = whiten @ (x * sd[:, None]), whiten @ ((data["Wheeze"] - mu) / sd)
        found = Sandwiches(equation_of(*rows, sizes, case["scale"])).covariance("morel")
        assert_allclose(found.errors(found.root), case["morel_se"], rtol=1e-9)


@pytest.mark.parametrize("subset", ["subject > 0", "subject %% 8 == 0"])
def test_morels_covariance_follows_from_the_robust_and_naive_ones(subset):
    data = pg.datasets.epilepsy()
    fit = pg.gee("y ~ lbase + trt", "subject", data, "poisson", "ar1", subset=subset, tol=1e-12)
    robust, naive = (np.asarray(fit.vcov(name)) for name in ("robust", "naive"))
    n, k = fit.nobs, fit.n_clusters
    robust = robust * (n - 1) / (n - 3) * k / (k - 1)
    effect = max(1, np.trace(np.linalg.solve(naive, robust)) / 3)
    assert_allclose(fit.vcov("Morel"), robust + min(0.5, 3 / (k - 3)) * effect * naive)


def test_morels_covariance_ignores_the_units_of_weights_and_clusters_without_any():
    data = pg.datasets.epilepsy().assign(w=lambda d: 40.0 * (d["subject"] > 9))
    model = {"formula": "y ~ lbase", "id": "subject", "data": data, "family": "gaussian"}
    weighted, subset = pg.geeglm(**model, weights="w"), pg.geeglm(**model, subset="subject > 9")
    assert_allclose(weighted.vcov("morel"), subset.vcov("morel"))


def test_a_covariance_that_is_not_offered_is_refused():
    with pytest.raises(pg.DataError, match="morel"):
        sandwich_name("CR2")
