"""How often the 95% intervals of a nested fit cover, in a stepped wedge of 100 clusters.

Run ``python -m benchmarks.nested_coverage [REPLICATES] [FAMILY ...]``.

The generator uses nothing of pygeesel. A normal variable is the sum of a cluster's, a period's and
a row's own part. It is the error of a continuous response, and gives a binary response or a count
through its quantile, so that the marginal means are exactly the model's. Each of five periods has
from 1 to 8 rows.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import pygeesel as pg

CLUSTERS, PERIODS, LARGEST = 100, 5, 8
FORMULA, BETA = "y ~ treated + period + x", np.array([-0.4, 0.5, 0.1, 0.3])
WITHIN, BETWEEN = 0.3, 0.15
FAMILIES = ("gaussian", "binomial", "poisson")
ESTIMATORS = ("gee", "geepack", "pseudolikelihood")


def stepped_wedge(sizes: np.ndarray, family: str, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a trial with these numbers of rows, a line for each cluster."""
    id, period = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), sizes.shape[1])
    treated, x = 1.0 * (period > id % (sizes.shape[1] - 1)), rng.normal(size=len(id))
    z = BETWEEN**0.5 * rng.normal(size=len(sizes))[id]
    z += (WITHIN - BETWEEN) ** 0.5 * rng.normal(size=sizes.shape)[id, period]
    z += (1 - WITHIN) ** 0.5 * rng.normal(size=len(id))
    eta = BETA[0] + np.column_stack([treated, period, x]) @ BETA[1:]
    if family == "gaussian":
        y = eta + z
    elif family == "binomial":
        y = 1.0 * (special.ndtr(z) < special.expit(eta))
    else:
        y = stats.poisson.ppf(special.ndtr(z), np.exp(eta))
    return pd.DataFrame({"id": id, "period": period, "treated": treated, "x": x, "y": y})


def coverage(family: str, reps: int, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return each estimator's coverage of each coefficient, and its number of warnings."""
    rng = np.random.default_rng(seed)
    covered, warned = np.zeros((len(ESTIMATORS), len(BETA))), np.zeros(len(ESTIMATORS), int)
    nested = {"corstr": "nested", "subcluster": "period"}
    for _ in range(reps):
        data = stepped_wedge(rng.integers(1, LARGEST + 1, (CLUSTERS, PERIODS)), family, rng)
        for row, estimator in enumerate(ESTIMATORS):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", pg.PygeeselWarning)
                fit = pg.gee(FORMULA, "id", data, family, estimator=estimator, **nested)
            low, high = fit.confint().to_numpy().T
            covered[row] += (low < BETA) & (high > BETA)
            warned[row] += bool(caught)
    return covered / reps, warned


def main(reps: int, families: list[str]) -> None:
    print("| Family | Estimator | Coefficients | Fits with a warning |\n|---|---|---|---|")
    for family in families:
        for estimator, shares, warned in zip(ESTIMATORS, *coverage(family, reps), strict=True):
            cells = ", ".join(f"{100 * share:.1f}" for share in shares)
            print(f"| {family} | {estimator} | {cells} | {warned} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000, sys.argv[2:] or list(FAMILIES))
