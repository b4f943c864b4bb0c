"""The bias and coverage of ``wglmgee``, and of a plain GEE, when dropout follows the response.

Run ``python -m benchmarks.dropout_weights [REPLICATES]``. It prints the table in docs/dropout.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import pygeesel as pg
from benchmarks.designs import TRUTH, panel

MEAN = "y ~ trt + t + x"
CLUSTERS, VISITS = 100, 4
# The log odds of staying at a previous response of zero, and their slope in that response.
STAYING = {"gaussian": (2.2, -0.6), "binomial": (2.7, -1.2), "poisson": (2.3, -0.2)}
COVARIANCES = ("robust", "mancl-derouen")


def with_dropout(rng: np.random.Generator, family: str, clusters: int = CLUSTERS) -> pd.DataFrame:
    """Return AR(1) visits, of which those after a high response are the likeliest to be missed."""
    data = panel(rng, clusters, VISITS, "ar1", 0.7, family)
    y, (base, slope) = data["y"].to_numpy().reshape(clusters, VISITS), STAYING[family]
    stays = rng.random((clusters, VISITS - 1)) < special.expit(base + slope * y[:, :-1])
    observed = np.column_stack([np.ones(clusters, bool), stays]).cumprod(axis=1) > 0
    return data.assign(y=np.where(observed, y, np.nan).ravel())


def measure(family: str, corstr: str, level: str | None, reps: int) -> list[str]:
    """Return the cells of one row. Without a ``level``, the fit is a plain GEE."""
    rng, errors, covered = np.random.default_rng(1), [], []
    for _ in range(reps):
        data = with_dropout(rng, family)
        try:
            if level is None:
                fit = pg.gee(MEAN, "id", data, family, corstr)
            else:
                fit = pg.wglmgee(f"{MEAN} | lag(y)", "id", data, family, corstr, level)
        except pg.FitError:
            continue
        errors.append(fit.coefficients["t"] - TRUTH[2])
        ends = np.array([fit.confint(type=type) for type in COVARIANCES])
        covered.append((ends[..., 0] < TRUTH) & (ends[..., 1] > TRUTH))
    spans = [f"{100 * s.min():.1f} to {100 * s.max():.1f}" for s in np.mean(covered, axis=0)]
    return [f"{np.mean(errors):.3f}", f"{np.std(errors):.3f}", *spans, str(reps - len(errors))]


def main(reps: int = 2000, corstr: str = "independence") -> None:
    warnings.simplefilter("ignore", pg.PygeeselWarning)
    print("| Response | Weights | Bias | SD | Coverage | With `mancl-derouen` | Failed |")
    print("|---" * 7 + "|")
    for family in STAYING:
        for level in (None, "observations", "clusters"):
            cells = [family, level or "none", *measure(family, corstr, level, reps)]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:])
