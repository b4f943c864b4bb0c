"""Data with dropout, and the weighted GEE written out with one matrix for each cluster."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import linalg, special

MEAN = "y ~ trt + t + x"
FORMULA = f"{MEAN} | trt + lag(y)"
# The mean, its slope in the linear predictor, and the variance.
FAMILIES = {
    "gaussian": (lambda eta: eta, np.ones_like, np.ones_like),
    "binomial": (special.expit, lambda mu: mu * (1 - mu), lambda mu: mu * (1 - mu)),
    "poisson": (np.exp, lambda mu: mu, lambda mu: mu),
}


def trial(seed=0, clusters=120, visits=4, family="gaussian"):
    """Those with a high response tend to leave. ``full`` has the response at every visit."""
    rng, shape = np.random.default_rng(seed), (clusters, visits)
    id, t = np.indices(shape)
    x = rng.normal(size=shape)
    eta = 0.4 * (id % 2) - 0.1 * t + 0.3 * x + 0.6 * rng.normal(size=(clusters, 1))
    full = {
        "gaussian": eta + rng.normal(size=shape),
        "binomial": 1.0 * (rng.logistic(size=shape) < eta),
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
    }[family]
    stays = rng.logistic(size=shape) < 2 - 0.5 * np.roll(np.minimum(full, 3), 1, axis=1)
    y = np.where(np.cumprod(stays | (t == 0), axis=1), full, np.nan)
    columns = {"id": id, "t": t, "trt": id % 2, "x": x, "y": y, "full": full}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def correlation(corstr, e, seen, p):
    visits, scale = e.shape[1], np.sum(e**2) / (seen.sum() - p)
    lags = np.abs(np.subtract.outer(range(visits), range(visits)))
    sums, counts = e.T @ e, 1.0 * seen.T @ seen

    def moment(cells):
        cells = np.triu(cells, 1)
        return sums[cells].sum() / (scale * (counts[cells].sum() - p))

    one, two = moment(lags == 1), moment(lags == 2)
    if corstr == "AR-M-dependent(2)":
        by_lag, phi = [1, one, two], np.linalg.solve([[1, one], [one, 1]], [one, two])
        while len(by_lag) < visits:
            by_lag.append(phi[0] * by_lag[-1] + phi[1] * by_lag[-2])
        return linalg.toeplitz(by_lag)
    free = sums / (scale * (counts - p))
    off = {
        "Independence": 0,
        "Exchangeable": moment(lags > 0),
        "AR-M-dependent(1)": one**lags,
        "Stationary-M-dependent(2)": one * (lags == 1) + two * (lags == 2),
        "Non-Stationary-M-dependent(1)": free * (lags == 1),
        "Unstructured": free,
    }[corstr]
    return np.where(lags == 0, 1.0, off)


def dropout(data):
    """Return each visit's chance of staying, and each cluster's score, for ``trt + lag(y)``."""
    y, trt = (data[name].to_numpy().reshape(data.id.nunique(), -1) for name in ("y", "trt"))
    seen, before = ~np.isnan(y), np.roll(y, 1, axis=1)
    risk = ~np.isnan(before) & (np.arange(y.shape[1]) > 0)
    z, gamma = np.dstack([np.ones_like(y), trt, np.nan_to_num(before)]) * risk[..., None], [0] * 3
    for _ in range(12):
        stays = special.expit(z @ gamma)
        scores = np.einsum("ktj,kt->kj", z, seen - stays)
        information = np.einsum("kti,kt,ktj->ij", z, stays * (1 - stays), z)
        gamma = gamma + np.linalg.solve(information, scores.sum(axis=0))
    return np.where(risk, stays, 1), risk, scores


def dense(data, family, corstr, level, terms=("trt", "t", "x"), held=None):
    """Solve the equations; or only evaluate them, at the coefficients and matrix ``held``."""
    count, (mean, slope, variance) = data.id.nunique(), FAMILIES[family]
    y = data.y.to_numpy().reshape(count, -1)
    x = np.c_[np.ones(y.size), data[list(terms)]].reshape(*y.shape, -1)
    (stays, risk, s), seen, p = dropout(data), ~np.isnan(y), x.shape[2]
    w = seen / stays.cumprod(axis=1)
    if level == "clusters":
        w = seen / np.where(risk & ~seen, 1 - stays, stays).prod(axis=1, keepdims=True)
    beta, r = held or (np.zeros(p), np.eye(y.shape[1]))
    for iteration in range(60):
        mu = mean(x @ beta)
        sd, raw = np.sqrt(variance(mu)), np.nan_to_num(y - mu)
        if iteration > 4:
            r = correlation(corstr, raw / sd * (np.sqrt(w) if level == "clusters" else 1), seen, p)
        u, h = np.zeros((count, p)), np.zeros((count, p, p))
        for k in range(count):
            rows = seen[k] if level == "clusters" else np.ones_like(seen[k])
            d = (x[k] * slope(mu[k])[:, None])[rows]
            left = d.T @ np.linalg.inv((r * np.outer(sd[k], sd[k]))[np.ix_(rows, rows)])
            u[k] = left @ (w[k] * raw[k])[rows]
            h[k] = left @ d * (w[k, 0] if level == "clusters" else 1)
        bread = np.linalg.inv(h.sum(axis=0))
        step = bread @ u.sum(axis=0)
        if held or (iteration > 4 and np.abs(step).max() < 1e-11):
            break
        beta = beta + step
    e = u - s @ np.linalg.lstsq(s, u)[0]
    vcov = bread @ e.T @ e @ bread
    return SimpleNamespace(beta=beta, r=r, w=w[seen], u=u, h=h, s=s, step=step, vcov=vcov)
