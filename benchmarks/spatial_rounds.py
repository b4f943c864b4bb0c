"""Coverage for the change between two rounds of a survey, when that change differs by village.

Run ``python -m benchmarks.spatial_rounds [REPLICATES]``. It prints a table of
docs/spatial-errors.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import pygeesel as pg

FORMULA = "cbind(pos, n - pos) ~ after"


def two_rounds(rng: np.random.Generator, share: float, sites: int = 60) -> pd.DataFrame:
    """Return a survey with no average change. ``share`` is the variance of a village's round."""
    x, y = np.tile(rng.uniform(0, 200, (2, sites)), 2)
    latent = np.tile(rng.normal(0, 0.1**0.5, sites), 2) + rng.normal(0, share**0.5, 2 * sites)
    n = rng.integers(50, 200, 2 * sites)
    pos = rng.binomial(n, ndtr((ndtri(0.3) + latent) / np.sqrt(0.9 - share)))
    return pd.DataFrame({"x": x, "y": y, "after": np.repeat([0, 1], sites), "n": n, "pos": pos})


def judge(data: pd.DataFrame, method: str) -> list[bool]:
    """Tell whether the default interval covers, whether the fit warns, and whether HAC's covers."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = pg.spatial_logit(FORMULA, data, method=method)
        covers = [bool(fit.confint(type=type).loc["after"].prod() < 0) for type in ("wald", "hac")]
    return [covers[0], any("differs between" in str(each.message) for each in caught), covers[1]]


def main(reps: int = 300) -> None:
    print('| Variance by village and round | Default covers | Warned | `"hac"` covers |')
    print("|---" * 4 + "|")
    for share in (0.0, 0.01, 0.03):
        samples = [two_rounds(np.random.default_rng(seed), share) for seed in range(reps)]
        found = [[judge(data, method) for method in ("pairwise", "hybrid")] for data in samples]
        cells = ("{:.0f} / {:.0f}".format(*pair) for pair in 100 * np.mean(found, axis=0).T)
        print(f"| {share} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
