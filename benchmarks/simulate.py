"""Latent correlations and draws, beside the plain R version of Emrich and Piedmonte's method."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import pygeesel as pg
from benchmarks.harness import Row, best_time, peak_memory, require_agreement, run_r
from pygeesel.simulate.distributions import bernoulli
from pygeesel.simulate.margins import Margins

_REFERENCE = Path(__file__).parents[1] / "r_reference" / "emrich_piedmonte.R"
_PAIRS_IN_R = 300


def _latent_pairs(rng: np.random.Generator) -> Iterator[Row]:
    """Every pair of 600 distinct margins, with targets up to 90% of the way to their bounds."""
    prob = rng.uniform(0.05, 0.95, 600)
    i, j = rng.permutation(np.tril_indices(len(prob), -1), axis=1)
    odds = prob / (1 - prob)
    corr = rng.uniform(0, 0.9, len(i)) * np.exp(-np.abs(np.log(odds[i] / odds[j])) / 2)
    peer = run_r(
        f'source("{_REFERENCE.as_posix()}"); latent_correlation(0.3, 0.4, 0.1)\n'
        "timed(function() with(d, mapply(latent_correlation, p1, p2, corr)), 3)",
        d=pd.DataFrame({"p1": prob[i], "p2": prob[j], "corr": corr})[:_PAIRS_IN_R],
    )
    before = pg.get_threads()
    for threads in sorted({1, before}):
        pg.set_threads(threads)
        seconds, latent = best_time(lambda: Margins(bernoulli(prob), 1).to_latent(i, j, corr)[0])
        require_agreement("latent correlations", latent[:_PAIRS_IN_R], peer["value"], 1e-9)
        yield Row(
            f"Latent correlation of a distinct binary pair, {threads} thread{'s' * (threads > 1)}",
            seconds / len(i),
            "uniroot over pmvnorm",
            peer["seconds"] / _PAIRS_IN_R,
            at_least=3000,
        )


def _spatial_field(rng: np.random.Generator) -> Row:
    coords, prob = rng.random((2000, 2)), expit(rng.normal(size=2000))

    def work() -> np.ndarray:
        return pg.simulate.spatial_binary(prob, coords, alpha=(1, 0.07), size=1000, seed=1)

    seconds, draws = best_time(work, 3)
    require_agreement("spatial means", draws.mean(axis=0), prob, 0.08)
    peak, matrix = peak_memory(work), 8 * len(prob) ** 2
    return Row(
        "1,000 draws of a field of 2,000 distinct rows",
        seconds,
        peak=peak,
        target=f"under 5 s and 3 matrices (holds {peak / matrix:.1f})",
        met=seconds < 5 and peak <= 3 * matrix,
    )


def _clusters(rng: np.random.Generator) -> Iterator[Row]:
    eta = rng.normal(0, 0.3, (100_000, 6))
    for name, draw, means in (
        ("binary", pg.simulate.binary, expit(eta)),
        ("Poisson", pg.simulate.counts, np.exp(eta)),
    ):
        seconds, draws = best_time(lambda f=draw, mu=means: f(mu, 0.2, seed=1), 2)
        require_agreement(f"{name} means", draws.mean(axis=0), means.mean(axis=0), 0.02)
        yield Row(f"100,000 {name} clusters of 6, all means distinct", seconds)


def cases(slow: bool) -> Iterator[Row]:
    rng = np.random.default_rng(1)
    yield from _latent_pairs(rng)
    yield _spatial_field(rng)
    yield from _clusters(rng)
