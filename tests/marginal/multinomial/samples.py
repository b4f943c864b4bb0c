"""Data with correlated categories, and a plain dense version of the estimating equations."""

from itertools import combinations

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import pygeesel as pg

LINKS = ("logit", "probit", "cloglog", "cauchit", "acl", "bcl")
_DISTRIBUTIONS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "cauchit": stats.cauchy,
}


def trial(seed=0, clusters=80, visits=3, levels=4, missed=0.0):
    rng, n = np.random.default_rng(seed), clusters * visits
    id, visit = np.arange(n) // visits, np.arange(n) % visits + 1
    x, arm = rng.normal(size=n).round(2), np.array(["a", "b"])[id % 2]
    g = np.array(list("uvw"))[rng.integers(3, size=n)]
    latent = 0.7 * x + 0.5 * (arm == "b") + 1.2 * rng.normal(size=clusters)[id]
    latent += rng.logistic(size=n)
    y = 1 + np.digitize(latent, np.quantile(latent, np.arange(1, levels) / levels))
    data = pd.DataFrame({"id": id, "visit": visit, "x": x, "arm": arm, "g": g, "y": y})
    return data[rng.random(n) >= missed]


def fit(link, data, formula="y ~ x + arm", **options):
    options = {"id": "id", "repeated": "visit", "tolerance": 1e-10, "maxiter": 200, **options}
    if link == "bcl":
        return pg.nomLORgee(formula, data, **options)
    return pg.ordLORgee(formula, data, link=link, **options)


def probabilities(link, eta):
    if link in _DISTRIBUTIONS:
        return np.diff(np.r_[0, _DISTRIBUTIONS[link].cdf(eta), 1])
    odds = np.exp(np.r_[eta[::-1].cumsum()[::-1] if link == "acl" else eta, 0])
    return odds / odds.sum()


def joint_table(ratios, first, second):
    table = np.exp(np.pad(np.log(ratios).cumsum(axis=0).cumsum(axis=1), (1, 0)))
    while np.abs(table.sum(axis=1) - first).max() > 1e-14:
        table *= (first / table.sum(axis=1))[:, None]
        table *= second / table.sum(axis=0)
    return table


def cluster_terms(fitted, link, data, beta=None, x=None, shared=None):
    """Yield each cluster's D, V and residuals, for the indicators of all categories but the last.

    By default they are those of the fit's own columns and coefficients.
    """
    m, ratios = len(fitted.categories) - 1, fitted.local_odds_ratios
    x = fitted.model_matrix() if x is None else x
    beta = fitted.coefficients.to_numpy() if beta is None else beta
    shared = link != "bcl" if shared is None else shared
    for _, own in data.sort_values("visit").groupby("id"):
        prob, slopes = [], []
        for label, row in zip(own.index, x.loc[own.index].to_numpy(), strict=True):
            lines = np.kron(np.eye(m), row)
            if shared:
                lines = np.column_stack([np.eye(m), np.tile(row[1:], (m, 1))])
            eta = lines @ beta + (0 if fitted.offset is None else fitted.offset[label])
            prob.append(probabilities(link, eta))
            moved = [
                probabilities(link, eta + h) - probabilities(link, eta - h)
                for h in 1e-5 * np.eye(m)
            ]
            slopes.append(np.transpose(moved)[:m] / 2e-5 @ lines)
        v = np.zeros((len(own), m, len(own), m))
        for s, p in enumerate(prob):
            v[s, :, s] = (np.diag(p) - np.outer(p, p))[:m, :m]
        for s, t in combinations(range(len(own)), 2):
            block = ratios.loc[str(own.visit.iloc[s]), str(own.visit.iloc[t])].to_numpy()
            gaps = joint_table(block, prob[s], prob[t]) - np.outer(prob[s], prob[t])
            v[s, :, t], v[t, :, s] = gaps[:m, :m], gaps[:m, :m].T
        residuals = (np.eye(m + 1)[own.y - 1] - prob)[:, :m]
        yield np.vstack(slopes), v.reshape(len(own) * m, -1), residuals.ravel()


def information_and_scores(terms):
    terms = list(terms)
    information = sum(d.T @ np.linalg.solve(v, d) for d, v, _ in terms)
    return information, np.array([d.T @ np.linalg.solve(v, r) for d, v, r in terms])


def assert_solves(found, link, data):
    information, scores = information_and_scores(cluster_terms(found, link, data))
    naive = np.linalg.inv(information)
    assert_allclose(naive @ scores.sum(axis=0), 0, atol=1e-7)
    assert_allclose(found.vcov("naive"), naive, atol=1e-7)
    assert_allclose(found.vcov(), naive @ scores.T @ scores @ naive, atol=1e-7)
