"""A replicate of the selection study beside Patarini's R code, and the memory of a long study."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, peak_memory, reference_dir, require_agreement, run_r
from pygeesel.selection.definitions import NAMES
from pygeesel.studies.selection_design import TRUTHS, SelectionScenario, with_start

# gee's own tolerance, which the original leaves in force.
SETTING = {"truth": "exchangeable", "alpha": 0.4, "n": 100, "m": 6, "tol": 1e-3}
# The original defines PT, WR and RMR differently: they are timed, but not compared.
COMPARED = ("QIC", "CIC", "RJ", "Delta1", "Delta2", "SC", "G", "PAC", "GPC", "EAIC")
R_SAMPLES = 10

# The original takes its empirical likelihood solver from emplik, which Debian lacks. Plain Newton
# steps stand in; they do less work than emplik's, so they favour R.
R_REPLICATES = """
library(gee); library(mvtnorm)
n <- 100; k <- 6; p <- 2; id <- rep(1:n, each = k)
newton <- function(g, mu, gradtol) {
    lambda <- mu
    for (i in 1:50) {
        tilted <- g / c(1 + g %*% lambda)
        if (max(abs(colSums(tilted))) < gradtol) break
        step <- solve(crossprod(tilted), colSums(tilted))
        while (min(g %*% (lambda + step)) <= -1) step <- step / 2
        lambda <- lambda + step
    }
    list(`-2LLR` = 2 * sum(log1p(g %*% lambda)))
}
one_replicate <- function(sample) {
    genera.risp.gauss(gen.covariate.norm(1, n, k, p)[, , 1], c(1, 1), exch(0.4, k), n, k)
    x <- cbind(sample$binary, sample$normal); y <- sample$y  # Ours, so that the answers compare.
    structures <- c(indi = "independence", exch = "exchangeable", ar1 = "AR-M")
    fits <- lapply(structures, function(corstr) gee(y ~ x - 1, id = id, corstr = corstr))
    sapply(names(fits), function(cor) {
        fit <- fits[[cor]]; b <- coef(fit); phi <- fit$scale
        lags <- fit$working.correlation[1, -1]; a <- lags[1]
        gen.eigen(fit$robust.variance, fits$indi$naive.variance, p)
        c(criteri(b, a, phi, x, y, id, n, k, cor), sc(b, a, phi, x, y, id, n, k, cor),
          gosho(b, a, phi, x, y, id, n, k, cor), Pardo.Alonso(b, a, phi, x, y, id, n, k, cor),
          -2 * carey.wang(b, a, x, y, id, n, k, cor, phi),
          emp.lik(b, lags, x, y, n, k, p, newton) + 2 * (p + (cor != "indi")))
    })
}
each <- split(samples, samples$sample)
invisible(lapply(each[1:2], one_replicate))  # R compiles a function on its second call.
timed(function() unlist(lapply(each, one_replicate), use.names = FALSE))
"""


def cases(slow: bool) -> Iterator[Row]:
    def study(reps: int, family: str = "gaussian") -> pg.studies.Study:
        return pg.studies.selection(family=family, **SETTING, reps=reps, seed=1, workers=1)

    work = "Selection replicate: {}, n=100, m=6, 3 candidates, all criteria, one core"
    seconds = best_time(lambda: study(1000), 1)[0] / 1000
    if (folder := reference_dir()) is None:
        yield Row(work.format("Gaussian"), seconds)
    else:
        ours, samples = _our_criteria()
        original = json.dumps(str(folder / "original_r" / "patarini_criteria.R"))
        peer_seconds = np.inf
        for _ in range(3):  # In turns of like length, so that a slow spell strikes both alike.
            theirs = run_r(f"source({original})\n{R_REPLICATES}", samples=samples)
            peer_seconds = min(peer_seconds, theirs["seconds"] / R_SAMPLES)
            seconds = min(seconds, best_time(lambda: study(1000), 1)[0] / 1000)
        ratios = ours / np.array(theirs["value"])
        require_agreement("Selection replicate", ratios, np.ones_like(ratios), 1e-6)
        yield Row(work.format("Gaussian"), seconds, "Patarini's R code", peer_seconds, at_least=250)
    for family in ("poisson", "binomial"):
        yield Row(work.format(family), best_time(lambda f=family: study(500, f), 2)[0] / 500)

    few, many = 500, 20_000 if slow else 2_000
    peaks = [peak_memory(lambda reps=reps: study(reps)) for reps in (few, many)]
    yield Row(
        f"Selection study of {many:,} replicates",
        best_time(lambda: study(many), 1)[0],
        peak=peaks[1],
        target=f"memory as for {few} replicates ({peaks[0] / 1e6:.1f} MB)",
        met=peaks[1] < 1.1 * peaks[0] + 2e5,  # Python's free lists fill up to about this size.
    )


def _our_criteria() -> tuple[np.ndarray, pd.DataFrame]:
    scenario = SelectionScenario(
        family="gaussian",
        predictor="binary + normal",
        dispersion=1.0,
        latent=False,
        scale_fix=False,
        candidates=TRUTHS,
        criteria=NAMES,
        **SETTING,
    )
    source, rng = scenario.samples(scenario.n), np.random.default_rng(1)
    problems = [source.draw(rng) for _ in range(R_SAMPLES)]
    rows = [NAMES.index(name) for name in COMPARED]
    values = scenario.compare([with_start(problem) for problem in problems]).values[rows]
    frames = [
        pd.DataFrame({"sample": i, "binary": p.x[:, 0], "normal": p.x[:, 1], "y": p.y})
        for i, p in enumerate(problems)
    ]
    return values.reshape(len(rows), len(TRUTHS), -1).T.ravel(), pd.concat(frames)
