"""How often ``select_corstr`` finds the true structure when visits are missing.

Run ``python -m benchmarks.dropout [REPLICATES]``. It prints the table in docs/which-criterion.md.
"""

import sys
import time
import warnings

import numpy as np

import pygeesel as pg
from benchmarks.designs import panel

FAMILIES = ("gaussian", "poisson", "binomial")
ESTIMATORS = ("auto", "gee")
# The truth, alpha, the number of clusters and of visits, and the chances of dropout and of a gap.
DESIGNS = (
    ("ar1", 0.9, 60, 5, 0.2, 0.0),
    ("ar1", 0.9, 60, 5, 0.0, 0.25),
    ("ar1", 0.95, 30, 8, 0.15, 0.1),
    ("exchangeable", 0.9, 60, 5, 0.2, 0.0),
    ("ar1", 0.5, 60, 5, 0.2, 0.0),
    ("exchangeable", 0.5, 60, 5, 0.2, 0.1),
    ("ar1", 0.2, 60, 5, 0.2, 0.0),
    ("exchangeable", 0.2, 60, 5, 0.2, 0.0),
    ("independence", 0.0, 60, 5, 0.2, 0.0),
)


def measure(design: tuple, family: str, reps: int, seed: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return each estimator's share of right choices, and its processor time."""
    truth, alpha, clusters, visits, dropout, gaps = design
    rng, (right, seconds) = np.random.default_rng(seed), np.zeros((2, len(ESTIMATORS)))
    for _ in range(reps):
        data = panel(rng, clusters, visits, truth, alpha, family, dropout, gaps)
        for place, estimator in enumerate(ESTIMATORS):
            began = time.process_time()
            found = pg.select_corstr(
                "y ~ trt + t + x", "id", data, family, waves="t", estimator=estimator
            )
            seconds[place] += time.process_time() - began
            right[place] += found.best == truth
    return right / reps, seconds


def main(reps: int = 500) -> None:
    warnings.simplefilter("ignore", pg.PygeeselWarning)
    print("| Truth | Clusters, visits | Dropout, gaps | Gaussian | Counts | Binary | Time |")
    print("|---" * 7 + "|")
    for design in DESIGNS:
        shares, seconds = zip(*(measure(design, family, reps) for family in FAMILIES), strict=True)
        cells = " | ".join(f"{100 * new:.0f} ({100 * old:.0f})" for new, old in shares)
        setting = "{}, {} | {}, {} | {:.0%}, {:.0%}".format(*design)
        print(f"| {setting} | {cells} | {np.divide(*np.sum(seconds, axis=0)):.1f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
