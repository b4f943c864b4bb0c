"""Viti's (2022) simulations, with her samples and pooled factor but our likelihoods."""

import numpy as np
from scipy import stats

import pygeesel as pg

# Her call, and R code that takes the same random numbers.
DESIGNS = {
    "counts": (
        "sim.nbin(n, truth, null, theta, B)",
        "list(y = matrix(rnbinom(n * B, size = theta, mu = truth), n))",
    ),
    "proportions": (
        "simulazioni.betabin(n, truth, null, rep(10, n), 0.6, B)",
        "list(y = matrix(VGAM::rbetabinom(n * B, 10, truth, 0.6), n) / 10)",
    ),
    "regression": (
        "sim.reg.log(n, 3, truth, null, B)",
        "x <- runif(n, 1, 4); mu <- exp(1 + truth * x)\n"
        "list(x = x, y = replicate(B, rnbinom(n, 3, mu = mu)))",
    ),
}


def load(r, reference_dir):
    r.run("source(path, local = TRUE)", path=str(reference_dir / "original_r" / "viti_robust.R"))


def hers_and_ours(r, design, n, truth, null, theta, reps):
    """Both sets of her 13 numbers, from R's current random state, which moves on as hers did."""
    call, draw = DESIGNS[design]
    r.run("state <- .Random.seed", n=n, truth=truth, null=null, theta=theta, B=reps)
    hers = r(call)
    samples = r(f"assign('.Random.seed', state, globalenv()); {draw}")
    return hers, _pooled(design, samples, truth, null)


def _pooled(design, samples, truth, null):
    n = len(samples["y"])
    family = {"counts": pg.poisson("identity"), "proportions": pg.binomial("identity")}
    formula, term = ("y ~ x", "x") if design == "regression" else ("y ~ 1", "(Intercept)")
    # Her binomial likelihood leaves out the number of trials.
    trials = 10 if design == "proportions" else 1
    rows, residuals = [], []
    for y in samples["y"].T:
        data = samples | {"y": y * 1.0}
        fit = pg.glm(formula, family.get(design, "poisson"), data, weights=np.full(n, trials))
        robust = pg.robust_likelihood(fit, term, small_sample=False)
        a = robust.naive.std_error**-2 / n / trials
        deviances = -2 * robust.naive.loglik([null, truth]) / trials
        rows.append([robust.estimate, a, a / robust.factor / trials, *deviances])
        residuals.append(y - fit.fitted_values.to_numpy())
    estimate, a, b, at_null, at_truth = np.transpose(rows)
    a, b = a.mean(), b.mean()
    if design == "regression":  # Here she weights by the true means.
        x, mu = samples["x"], np.exp(1 + truth * samples["x"])
        spread = (x - np.average(x, weights=mu)) ** 2
        a, b = np.mean(spread * mu), np.mean(np.square(residuals) * spread)
    variances = b / a**2 / n, 1 / a / n

    def rejections(deviance, value):
        statistics = [a / b * deviance, deviance, *((estimate - value) ** 2 / v for v in variances)]
        return np.mean(np.array(statistics) >= stats.chi2.ppf(0.95, 1), axis=1)

    moments = estimate.mean(), np.median(estimate), estimate.var(ddof=1)
    return np.r_[moments, variances, rejections(at_null, null), 1 - rejections(at_truth, truth)]


def agree(hers, ours):
    """She rounds to three decimals."""
    return np.abs(hers - ours) <= 0.0005 + 1e-9
