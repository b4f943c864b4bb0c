"""Alternating logistic regressions written plainly, a pair and a cluster at a time."""

from itertools import combinations

import numpy as np
import pandas as pd


def sample(seed=0, clusters=40, size=4, kept=0.8):
    """Sorted clusters with missed visits, some of them with a single row."""
    rng, n = np.random.default_rng(seed), clusters * size
    id, visit = np.divmod(np.arange(n), size)
    data = pd.DataFrame({"id": id, "visit": visit, "arm": id % 2, "x": rng.normal(size=n)})
    data["half"], data["shift"] = visit % 2, rng.uniform(-0.3, 0.3, n)
    eta = 0.6 * data.x + 0.4 * data.arm + rng.normal(size=clusters)[id]
    data["y"] = 1 * (rng.logistic(size=n) < eta)
    return data[(rng.random(n) < kept) & ((id > 1) | (visit == 1))].reset_index(drop=True)


def both(a, b, psi):
    s = 1 + (a + b) * (psi - 1)
    return 2 * psi * a * b / (s + np.sqrt(s * s - 4 * psi * (psi - 1) * a * b))


def pairs_of(id):
    """Return the pairs of rows, with clusters and their rows in order of appearance."""
    id = np.asarray(id)
    rows = (np.flatnonzero(id == label) for label in pd.unique(id))
    return np.array([pair for own in rows for pair in combinations(own, 2)]).T


def design_of(data, logor):
    first, second = pairs_of(data.id)
    j, k = np.sort(data.visit.to_numpy()[[first, second]], axis=0)
    half, visits = data.half.to_numpy(), range(data.visit.max() + 1)
    columns = {
        "exchangeable": lambda: [j >= 0],
        "toeplitz": lambda: [k - j == lag for lag in visits[1:]],
        "fullclust": lambda: [(j == s) & (k == t) for s, t in combinations(visits, 2)],
        "nested": lambda: [half[first] == half[second], half[first] != half[second]],
    }
    return np.column_stack(columns[logor]()) * 1.0


class Dense:
    """The stacked equations at ``theta``, with SAS's bread from complex-step derivatives."""

    def __init__(self, x, y, id, z, theta, offset=0.0, share=1.0):
        x, y, p = np.asarray(x), np.asarray(y), np.shape(x)[1]
        (j, k), owner = pairs_of(id), pd.factorize(np.asarray(id))[0]

        def conditional(theta, j, k):
            mu = expit(x @ theta[:p] + offset)
            p11 = both(mu[j], mu[k], np.exp(z @ theta[p:]))
            return np.where(y[k] == 1, p11 / mu[k], (mu[j] - p11) / (1 - mu[k]))

        self.mu = mu = expit(x @ theta[:p] + offset)
        self.v = v = np.diag(mu * (1 - mu))
        v[j, k] = v[k, j] = share * (both(mu[j], mu[k], np.exp(z @ theta[p:])) - mu[j] * mu[k])
        self.d = d = x * (mu * (1 - mu))[:, None]
        weighted = np.linalg.solve(v, d)
        bread, scores = np.zeros((len(theta),) * 2), np.zeros((owner.max() + 1, len(theta)))
        bread[:p, :p] = d.T @ weighted
        np.add.at(scores[:, :p], owner, weighted * (y - mu)[:, None])
        for a, b in ((j, k), (k, j)):
            zeta = conditional(theta, a, b)
            steps = theta + 1e-30j * np.eye(len(theta))
            slopes = np.column_stack([conditional(at, a, b).imag * 1e30 for at in steps])
            lean = slopes[:, p:] / (2 * zeta * (1 - zeta))[:, None]
            bread[p:] += lean.T @ slopes
            np.add.at(scores[:, p:], owner[a], lean * (y[a] - zeta)[:, None])
        pulls = np.linalg.solve(bread, scores.T)
        self.step, self.covariance = pulls.sum(axis=1), pulls @ pulls.T
        self.naive, self.scores = np.linalg.inv(bread[:p, :p]), scores[:, :p]


def expit(eta):
    return 1 / (1 + np.exp(-eta))


def dense_of(fit, data, z, **options):
    theta = np.r_[fit.coefficients, fit.alpha]
    return Dense(fit.model_matrix(), data.y, data.id, z, theta, **options)
