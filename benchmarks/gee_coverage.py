"""How often each covariance's 95% interval covers a treatment effect, with few clusters.

Run ``python -m benchmarks.gee_coverage [REPLICATES]``. It prints the table in docs/gee.md.

Half the clusters are treated. Their sizes run evenly from 2 to 10, a second covariate varies
within them, and the responses have an exchangeable correlation of 0.2.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pygeesel as pg

COUNTS = (10, 20, 50)
TYPES = ("robust", "kauermann-carroll", "fay-graubard", "mancl-derouen", "jack")
EFFECT = 0.5
CORRELATION = 0.2


def trial(family: str, count: int, reps: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a design, and a row of responses for each replicate."""
    rng = np.random.default_rng([seed, count])
    sizes = np.linspace(2, 10, count).round().astype(int)
    ids = np.repeat(np.arange(count), sizes)
    data = pd.DataFrame({"id": ids, "treated": ids % 2, "x": rng.uniform(-1, 1, len(ids))})
    eta = (EFFECT * (data.treated - 0.5) + 0.3 * data.x).to_numpy()
    corr = np.where(ids[:, None] == ids, CORRELATION, 0.0)
    np.fill_diagonal(corr, 1)
    if family == "binomial":
        return data, pg.simulate.binary(1 / (1 + np.exp(-eta)), corr=corr, size=reps, seed=rng)
    if family == "poisson":
        return data, pg.simulate.counts(np.exp(1 + eta), corr=corr, size=reps, seed=rng)
    return data, pg.simulate.normal(eta, corr=corr, size=reps, seed=rng)


def coverage(family: str, count: int, reps: int, seed: int = 1) -> tuple[np.ndarray, int]:
    """Return the share of intervals of each type that cover, and how many fits failed."""
    data, responses = trial(family, count, reps, seed)
    covered = []
    for y in responses:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pg.PygeeselWarning)
            try:
                fit = pg.gee("y ~ treated + x", "id", data.assign(y=y), family, "exchangeable")
                ends = np.array([fit.confint(type=type).to_numpy()[1] for type in TYPES])
            except (pg.FitError, pg.PygeeselWarning):
                continue
        covered.append((ends[:, 0] < EFFECT) & (ends[:, 1] > EFFECT))
    return np.mean(covered, axis=0), reps - len(covered)


def main(reps: int = 2000) -> None:
    print(f"| Family | Clusters | {' | '.join(f'`{type}`' for type in TYPES)} | Failed fits |")
    print("|---" + "|--:" * (len(TYPES) + 2) + "|")
    for family in ("gaussian", "binomial", "poisson"):
        for count in COUNTS:
            shares, failed = coverage(family, count, reps)
            cells = " | ".join(f"{100 * share:.1f}" for share in shares)
            print(f"| {family} | {count} | {cells} | {100 * failed / reps:.1f}% |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
