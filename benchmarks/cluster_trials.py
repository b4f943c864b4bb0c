"""How often 95% intervals cover the effect in trials of a few clusters, of very unequal sizes.

Run ``python -m benchmarks.cluster_trials [REPLICATES]``. It prints the table in docs/gee.md.
"""

import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.designs import EFFECT, cluster_trial

ARMS = ((3, 3), (4, 4), (6, 6), (3, 6), (3, 9))
COLUMNS = ("`robust`", "`kc`", "`CR2`", "`CR2`, pseudo-likelihood", "`CR2`, `glm`")


def covers(fit: pg.Fit, **covariance: str) -> bool:
    low, high = fit.confint(**covariance).loc["trt"]
    return bool(low < EFFECT < high)


def judge(data: pd.DataFrame, family: str) -> np.ndarray:
    """Tell whether each column's interval covers; NaN where its fit failed."""
    covered, model = np.full(len(COLUMNS), np.nan), ("y ~ trt", "id", data, family, "exchangeable")
    with suppress(pg.FitError):
        if (fit := pg.gee(*model)).converged:
            covered[:3] = [covers(fit, type=type) for type in ("robust", "kc", "CR2")]
    with suppress(pg.FitError):
        if (fit := pg.gee(*model, estimator="pseudolikelihood")).converged:
            covered[3] = covers(fit, type="CR2")
    covered[4] = covers(pg.glm("y ~ trt", family, data), type="CR2", cluster="id")
    return covered


def main(reps: int = 2000, seed: int = 1) -> None:
    warnings.simplefilter("ignore", pg.PygeeselWarning)
    print(f"| Family | Arms | {' | '.join(COLUMNS)} | Failed: moments, pseudo-likelihood |")
    print("|---" + "|--:" * (len(COLUMNS) + 2) + "|")
    for family in ("gaussian", "binomial"):
        for treated, others in ARMS:
            rng = np.random.default_rng([seed, treated, others])
            covered = np.array(
                [
                    judge(cluster_trial(rng, treated + others, treated, family=family), family)
                    for _ in range(reps)
                ]
            )
            cells = " | ".join(f"{100 * share:.1f}" for share in np.nanmean(covered, axis=0))
            failed = "{:.1%}, {:.1%}".format(*np.isnan(covered[:, 2:4]).mean(axis=0))
            print(f"| {family} | {treated} + {others} | {cells} | {failed} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
