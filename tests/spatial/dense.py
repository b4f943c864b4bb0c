"""The spatial methods in their plainest form: a row per person, and N x N matrices."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import pygeesel as pg

SHAPES = {
    "exponential": lambda x: np.exp(-x),
    "gaussian": lambda x: np.exp(-(x**2)),
    "spherical": lambda x: (1 - 1.5 * x + 0.5 * x**3) * (x < 1),
    "wave": lambda x: np.sinc(x / np.pi),
}
MODELS = [(name, nugget) for name in SHAPES for nugget in (False, True)] + [("nonspatial", True)]


def log_odds_ratio(distance, model, alpha):
    nugget, sill, scale = alpha
    spatial = 0 if model == "nonspatial" else sill * SHAPES[model](distance / scale)
    return nugget * (distance == 0) + spatial


def both_cases(first, second, psi):
    s = 1 + (first + second) * (psi - 1)
    return 2 * psi * first * second / (s + np.sqrt(s**2 - 4 * psi * (psi - 1) * first * second))


def cells(first, second, gamma):
    """The probabilities of 11, 10, 01 and 00."""
    p11 = both_cases(first, second, np.exp(gamma))
    return np.array([p11, first - p11, second - p11, 1 - first - second + p11])


def derivative(function, at, step=1e-6):
    """Central differences, with the parameter along the last axis."""
    steps = np.eye(len(at)) * step
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in steps], axis=-1)


class Dense:
    """``theta`` is (nugget, sill, range, beta)."""

    def __init__(self, x, y, points, model, dmax, p00_offset=0.0):
        self.x, self.y, self.model, self.p00_offset = x, np.asarray(y, float), model, p00_offset
        self.distance = cdist(points, points)
        self.i, self.j = np.nonzero(np.triu(self.distance <= dmax, 1))

    @classmethod
    def of(cls, fit, frame):
        x = pg.model_matrix(fit.formula, frame).matrix.to_numpy()
        return cls(x, frame["ill"], frame[["x", "y"]].to_numpy(), fit.model, fit.dmax)

    def cells(self, theta):
        prob = expit(self.x @ theta[3:])
        gamma = log_odds_ratio(self.distance[self.i, self.j], self.model, theta[:3])
        return cells(prob[self.i], prob[self.j], gamma)

    def terms(self, theta):
        table = self.cells(theta)
        table[3] += self.p00_offset
        seen = (3 - 2 * self.y[self.i] - self.y[self.j]).astype(int)
        return np.log(table[seen, np.arange(len(seen))])

    def loglik(self, theta):
        return self.terms(theta).sum()

    def information(self, theta):
        slopes = derivative(self.cells, theta)
        return np.einsum("cpa,cpb,cp->ab", slopes, slopes, 1 / self.cells(theta))

    def covariance(self, theta):
        prob = expit(self.x @ theta[3:])
        psi = np.exp(log_odds_ratio(self.distance, self.model, theta[:3]))
        matrix = both_cases(prob[:, None], prob, psi) - np.outer(prob, prob)
        np.fill_diagonal(matrix, prob * (1 - prob))
        return matrix

    def jacobian(self, theta):
        prob = expit(self.x @ theta[3:])
        return (prob * (1 - prob))[:, None] * self.x

    def beta_weights(self, theta):
        """B in the score B'(y - prob): each pair adds its own 2 x 2 V^-1 D."""
        ends = np.column_stack([self.i, self.j])
        blocks = self.covariance(theta)[ends[:, :, None], ends[:, None, :]]
        weights = np.zeros(self.x.shape)
        np.add.at(weights, ends, np.linalg.solve(blocks, self.jacobian(theta)[ends]))
        return weights


def theta_of(fit):
    return np.append(fit.alpha, fit.coefficients)


def villages(seed=0, sites=40, people=6, alpha=(1.2, 10.0), model="exponential"):
    """A row per person. ``net`` has two values, so that many rows collapse."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (sites, 2)).repeat(people, axis=0)
    frame = pd.DataFrame(points, columns=["x", "y"])
    frame["wet"] = rng.standard_normal(sites).repeat(people)
    frame["net"] = rng.integers(0, 2, len(frame))
    prob = expit(-0.3 + 0.5 * frame["wet"] - 0.6 * frame["net"])
    frame["ill"] = pg.simulate.spatial_binary(prob, points, model, alpha=alpha, seed=rng)[0]
    return frame
