"""Simulated trials, and a plain dense GEE to check the fast one against."""

from types import SimpleNamespace

import numpy as np
import pandas as pd


def trial(seed=0, clusters=40, visits=4, dropout=0.0, missed=0.0, spread=0.5):
    """Return sorted rows with a normal, a binary, a count and a positive response."""
    rng = np.random.default_rng(seed)
    n = clusters * visits
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(clusters), visits),
            "visit": np.tile(np.arange(1, visits + 1), clusters),
            "arm": np.repeat(np.arange(clusters) % 2, visits),
            "x": rng.standard_normal(n),
            "g": rng.choice(["a", "b", "c"], n),
            "w": rng.uniform(0.5, 2, n),
        }
    )
    eta = 0.3 + 0.4 * data.x - 0.3 * data.arm + np.repeat(rng.normal(0, spread, clusters), visits)
    data["normal"] = eta + rng.standard_normal(n)
    data["binary"] = (rng.random(n) < 1 / (1 + np.exp(-eta))).astype(float)
    data["count"] = rng.poisson(2 * np.exp(eta)).astype(float)
    data["positive"] = rng.gamma(3, np.exp(eta))
    last = np.where(rng.random(clusters) < dropout, rng.integers(1, visits + 1, clusters), visits)
    kept = (data.visit <= np.repeat(last, visits)) & (rng.random(n) >= missed)
    return data[kept].reset_index(drop=True)


def dense_clusters(x, y, weights, offset, family, beta, rows, correlations):
    """Return D, V without the scale, and S of each cluster, as the textbook has them."""
    eta = x @ beta + offset
    mu = family.link.linkinv(eta)
    sd, slope = np.sqrt(family.variance(mu) / weights), family.link.mu_eta(eta)
    return [
        SimpleNamespace(D=slope[at, None] * x[at], V=np.outer(sd[at], sd[at]) * R, S=(y - mu)[at])
        for at, R in zip(rows, correlations, strict=True)
    ]


def dense_parts(fit, data, beta=None, correlation=None):
    """Return the dense clusters of a fit to a sorted ``trial``, with its visits as waves."""
    correlation = np.asarray(fit.working_correlation if correlation is None else correlation)
    rows = list(data.groupby("id").indices.values())
    visits = data.visit.to_numpy() - 1
    return dense_clusters(
        fit._model.design.x,
        fit._model.outcome.y,
        fit._model.weights,
        0 if fit._model.design.offset is None else fit._model.design.offset,
        fit.family,
        fit.coefficients.to_numpy() if beta is None else beta,
        rows,
        [correlation[np.ix_(visits[at], visits[at])] for at in rows],
    )


def information(parts):
    return sum(part.D.T @ np.linalg.solve(part.V, part.D) for part in parts)


def scores(parts):
    return np.array([part.D.T @ np.linalg.solve(part.V, part.S) for part in parts])


def without_call(printout):
    """Return the printed lines, less the call, which is spelled in each one's own language."""
    lines = printout if isinstance(printout, list) else str(printout).split("\n")
    start = lines.index("Call:")
    return lines[:start] + lines[lines.index("", start) :]


def naive_variance(solution):
    return solution.scale * solution.equations.root @ solution.equations.root.T


def robust_variance(solution):
    return solution.equations.root @ solution.equations.rotated_meat @ solution.equations.root.T
