"""How often intervals cover when an unstructured correlation has many parameters for the clusters.

Run ``python -m benchmarks.rich_structures [REPLICATES]``. It prints a table of docs/gee.md.
"""

import sys
import warnings

import numpy as np

import pygeesel as pg
from benchmarks.designs import TRUTH, panel

SHAPES = ((60, 5), (40, 6), (20, 7))


def covered(rng: np.random.Generator, clusters: int, visits: int) -> list[float]:
    """Return the share of the coefficients that each kind of interval covers, in one sample."""
    data = panel(rng, clusters, visits, alpha=0.7, dropout=0.05)
    simple = pg.gee("y ~ trt + t + x", "id", data, corstr="ar1", estimator="pseudolikelihood")
    rich, shares = simple.update(corstr="unstructured"), []
    for fit, type in ((rich, "robust"), (rich, "CR2"), (rich, "fij"), (simple, "CR2")):
        try:
            low, high = fit.confint(type=type).to_numpy().T
            shares.append(np.mean((low < TRUTH) & (high > TRUTH)))
        except pg.FitError:
            shares.append(np.nan)
    return shares


def main(reps: int = 200) -> None:
    warnings.simplefilter("ignore", pg.PygeeselWarning)
    print(
        "| Clusters | Correlations | `robust` | `CR2` | `fij` | AR(1) with `CR2` | `fij` failed |"
    )
    print("|--:" * 7 + "|")
    for clusters, visits in SHAPES:
        rng = np.random.default_rng(clusters)
        shares = np.array([covered(rng, clusters, visits) for _ in range(reps)])
        cells = " | ".join(f"{100 * share:.0f}" for share in np.nanmean(shares, axis=0))
        failed, pairs = np.isnan(shares[:, 2]).mean(), visits * (visits - 1) // 2
        print(f"| {clusters} | {pairs} | {cells} | {failed:.0%} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
